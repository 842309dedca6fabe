"""Refuses an equation whose coefficients are missing, do not trace, or have wrong shapes."""

import warnings
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Tensor, traced
from keras_shotgun.problem import PDEAdapter
from keras_shotgun.problem.parameters import middles
from keras_shotgun.problem.term import Steering


def check_definition(equation: PDEAdapter) -> None:
    """Traces each of the user's functions once, and raises if one is missing or misshapen."""
    if equation.users is not equation:
        check_definition(equation.users)
    elif equation.stated is not equation.pde:
        check_definition(PDEAdapter(equation.stated, equation.dtype))
    else:
        _check_presence(equation)
        if (written := equation.pde._as_written()) is not None:
            check_definition(PDEAdapter(written, equation.dtype))
    # A batch size that no other axis shares, so that no broadcast passes by coincidence.
    widths = {name: equation.argument_widths(name) for name in equation.defined()}
    taken = {width for each in widths.values() for width in each.values()}
    taken.add(len(equation.pde._unknown_names))
    rows = min(set(range(5, 6 + len(taken))) - taken)
    x = tf.constant(np.tile(equation.pde.x0, (rows, 1)), equation.dtype)
    for name in equation.defined():
        probe = {key: tf.ones((rows, n), equation.dtype) for key, n in widths[name].items()}
        if count := len(equation.pde._unknown_names):
            probe |= {k: tf.tile(probe[k], (1, count)) for k in probe.keys() & {"u", "u_y"}}
            probe |= {k: tf.stack([probe[k]] * count, axis=1) for k in ("grad_u", "z")}
        probe |= {k: probe["t"] * value for k, value in middles(equation.pde._ranges).items()}
        control = equation.control(x)
        probe |= {"x": x} | ({} if control is None else {"control": control})
        output = _traced(equation, name, probe)
        # As many columns as rows may be chance, or else a faulty broadcast.
        if equation.parts[name].returns == "columns" and np.shape(output) == (rows, rows):
            fewer = {key: part[1:] for key, part in probe.items()}
            _check_output(equation, name, rows - 1, equation.raw(name, **fewer))
        else:
            _check_output(equation, name, rows, output)


def _check_presence(equation: PDEAdapter) -> None:
    """Raises unless the equation has just the parts that its horizon, domain and terms need."""
    if not equation.has("diffusion"):
        raise TypeError("The equation has no `diffusion`. Define one, such as `lambda dw: dw`.")
    if equation.timed and not equation.has("terminal"):
        label, time = equation.parts["terminal"].label, equation.users_time(equation.horizon)
        raise TypeError(
            f"The equation has no `{label}`. Define u({'horizon' if time else 0}, x), a function "
            "of x."
        )
    if not equation.timed and equation.has("terminal"):
        raise ValueError("`terminal` needs a `horizon`. Set one, or remove `terminal`.")
    naming_t = [name for name, names in equation.names.items() if "t" in names]
    if naming_t and not equation.timed:
        raise ValueError(f"`{naming_t[0]}` names `t`, but `horizon` is None. Remove one of them.")
    has_conditions = equation.has("boundary") or equation.conditions
    if equation.has_surface and not has_conditions:
        raise ValueError("The `domain` has no values. Define `boundary`: u on its surface.")
    if has_conditions and not equation.has_surface:
        raise ValueError(
            "`boundary` needs a `domain` with a surface. Pass a Ball, or a Box with a side that is "
            "not periodic; or remove `boundary`."
        )
    if equation.constrains_control and not equation.playing(Steering):
        raise ValueError(
            "A `StateConstraint` limits a control, and `terms` has no `Control`. Add one; or for a "
            "side that reflects, use `Flux(0)`."
        )
    if equation.has_flux and not (equation.domain and equation.domain.knows_its_normals):
        raise ValueError("A `Flux` needs the surface's normals. Give `Sampled` a `normal`.")
    if equation.has("transition") and equation.coupled:
        raise ValueError(
            "`transition` cannot describe a drift or diffusion that depends on u. Remove it."
        )
    if equation.pde.exact is not None and not callable(equation.pde.exact):
        raise TypeError(f"`exact` must be a function of (t, x), got {equation.pde.exact!r}.")


def _traced(equation: PDEAdapter, name: str, probe: dict[str, Tensor]) -> Any:
    """The coefficient's output on the probe, once it is known to trace for any batch size."""
    specs = {key: tf.TensorSpec((None, *part.shape[1:]), part.dtype) for key, part in probe.items()}

    def trace(given: dict[str, Tensor]) -> None:
        equation.raw(name, **given)

    try:
        graph = traced(trace).get_concrete_function(specs).graph
        if any("PyFunc" in operation.type for operation in graph.get_operations()):
            raise TypeError("XLA cannot compile a call back into Python")
        return equation.raw(name, **probe)
    except Exception as error:
        shapes = ", ".join(f"{key} {_text(probe[key].shape[1:])}" for key in equation.names[name])
        cause = str(error).strip().split("\n")[0][:300]
        raise TypeError(
            f"`{equation.parts[name].label}` failed on {equation.dtype} tensors [{shapes}]: "
            f"{type(error).__name__}: {cause}\n"
            "A coefficient is compiled for any batch size n. Use `keras.ops` in place of NumPy "
            "or `math`, and `ops.where` or `ops.maximum` in place of `if`, `max` and `min`. "
            "Give constant arrays the tensors' dtype: `ops.convert_to_tensor(array, x.dtype)`."
        ) from error


def _text(shape: Any) -> str:
    return f"({', '.join(map(str, ('n', *shape)))})"


def _check_unknowns(equation: PDEAdapter, name: str, rows: int, output: Any) -> None:
    """A function must have a column for each unknown, unless it is a term's and reads none."""
    part, count = equation.parts[name], len(equation.pde._unknown_names)
    each = (count, count) if part.returns == "matrix" else (count,)
    allowed = [(rows, *each)] * bool(equation.names[name])
    if part.returns == "matrix" or not (tf.is_tensor(output) and equation.names[name]):
        allowed += [each] + [()] * (part.returns != "matrix")
    is_shared = name.startswith("terms") and not {"u", "u_y"} & {*equation.names[name]}
    if part.returns != "matrix" and (is_shared or part.returns == "number" or count == 1):
        allowed += [(rows,), (rows, 1)]
    if (shape := tuple(np.shape(output))) not in allowed:
        what = "a row and a column" if part.returns == "matrix" else "a column"
        raise ValueError(
            f"`{part.label}` must return shape {_text(each)}, {what} for each of the {count} "
            f"unknowns, but returned {shape} for n = {rows}. Take an unknown as `u[:, 0]`, and "
            "join columns with `ops.stack([...], axis=1)`."
        )


def _check_output(equation: PDEAdapter, name: str, rows: int, output: Any) -> None:
    """Raises, with the likely cure, if a function's output for so many rows has a wrong shape."""
    label, returns = equation.parts[name].label, equation.parts[name].returns
    width = equation.dim if equation.parts[name].is_wide else 1
    if output is None or isinstance(output, str | dict):
        raise TypeError(f"`{label}` returned {output!r}. It must return a tensor.")
    if equation.pde._unknown_names and returns in ("value", "slope", "number", "matrix"):
        _check_unknowns(equation, name, rows, output)
        return
    if returns == "columns" and np.ndim(output) == 2 and np.shape(output)[1] != rows:
        width = np.shape(output)[1]
    constant = not (tf.is_tensor(output) and equation.names[name])
    shape = tuple(np.shape(output))
    allowed = [(), (1,), (width,)] if constant else [(rows, width)] + [(rows,)] * (width == 1)
    if shape not in allowed:
        if shape == (rows, rows):
            cure = (
                "An (n,) and an (n, 1) tensor were broadcast together. `t` and `u` are (n, 1), "
                "so reduce with `axis=-1, keepdims=True` and take columns as `x[:, :1]`."
            )
        elif shape[:1] != (rows,):
            cure = (
                "The batch axis is gone: reduce over `axis=-1` only, and spread a constant over "
                "the batch with `ops.ones_like`."
            )
        elif width == 1:
            cure = "Reduce over the coordinates, for example with `ops.sum(..., axis=-1)`."
        else:
            cure = (
                "Return one column for each coordinate; multiply by `ops.ones_like(x)` to repeat."
            )
        expected = f"(n, {width})" if equation.parts[name].is_wide else "(n,) or (n, 1)"
        raise ValueError(
            f"`{label}` must return shape {expected}, but returned {shape} for n = {rows}. {cure}"
        )
    if not constant and equation.dtype == "float64" and output.dtype == tf.float32:
        warnings.warn(
            f"`{label}` returns float32 in a float64 fit, which may limit the accuracy. "
            "Cast to `x.dtype` instead.",
            RuntimeWarning,
            stacklevel=2,
        )
