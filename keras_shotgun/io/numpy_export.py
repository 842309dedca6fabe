"""A Python module and its arrays, which answer queries with NumPy and SciPy alone."""

import contextlib
import hashlib
import inspect
import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz import answers
from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.basics import Tensor, column_names, files, traced
from keras_shotgun.io import numpy_runtime
from keras_shotgun.io.numpy_source import NumpySource, UnknownOperation
from keras_shotgun.io.serving import answers_at, for_each_unknown, hessian_rows_at

_QUERIES = (
    "predict",
    "predict_gradient",
    "value_and_gradient",
    "predict_hessian",
    "predict_control",
    "predict_exercise",
)
_VALUE_AND_GRADIENT = "u", "grad_u", "outside", "far"
# Every intermediate value of a batch is kept, so a batch holds about so many coordinates.
_BATCH_ENTRIES = 2**17


def checked_paths(name: str, path: Any) -> tuple[str, str]:
    """Returns those of the module and of its arrays. Only an earlier export may be there."""
    module = files.writable(name, path, ".py")
    arrays = files.writable(name, module.removesuffix(".py") + ".npz")
    foreign = arrays if tf.io.gfile.exists(arrays) else None
    if tf.io.gfile.exists(module):
        with files.local_copy(module) as copy:
            foreign = None if b"exported by keras-shotgun" in copy.read_bytes()[:80] else module
    if foreign:
        raise ValueError(f"`{name}` would replace {foreign}, which is no export. Choose another.")
    return module, arrays


def export(
    solution: Solution,
    is_far: Callable[[Tensor, Tensor], Tensor],
    columns: Sequence[str] | None,
    path: Any,
) -> None:
    """Writes a module that computes the solution in NumPy, and the file of its arrays."""
    equation, (module, arrays) = solution.inputs.equation, checked_paths("directory", path)
    stated, width = equation.stated, equation.stated.dim + len(equation.ranges)
    source = NumpySource()
    written = _functions(source, solution, is_far)
    functions = "\n\n".join(written.values())
    facts = {
        "dtype": equation.dtype,
        "horizon": stated.horizon,
        "start": float(equation.users_time(0.0)),
        "ranges": equation.ranges,
        "columns": columns,
        "noiseless": np.flatnonzero(answers.still_coordinates(solution)).tolist(),
        "outside": equation.outside_in_words,
        "batch": max(_BATCH_ENTRIES // (equation.rows_per_point * (width + 50)), 1),
        "constants": len(source.constants),
    }
    content = [
        functions.encode(),
        json.dumps(facts).encode(),
        *(c.tobytes() for c in source.constants),
    ]
    digest = hashlib.sha256(b"".join(content)).hexdigest()
    table = ", ".join(f"{name!r}: _{name}" for name in written)
    parts = [
        inspect.getsource(numpy_runtime),
        inspect.getsource(column_names),
        "from scipy import special\n" * ("special." in functions),
        functions,
        f"_exported = Exported(__file__, {digest!r}, {{{table}}}, check_names)",
        "".join(f"{name} = _exported.{name}\n" for name in _QUERIES),
    ]
    with files.replacing_together([module, arrays]) as (text, numbers):
        text.write_text("\n\n".join(parts), encoding="utf-8")
        np.savez(numbers, *source.constants, digest=digest, facts=json.dumps(facts), x0=stated.x0)


def _functions(
    source: NumpySource, solution: Solution, is_far: Callable[[Tensor, Tensor], Tensor]
) -> dict[str, str]:
    """Returns the source of each of the module's functions, by its name."""
    equation, dim = solution.inputs.equation, solution.inputs.equation.stated.dim
    width = dim + len(equation.ranges)

    def written(function: Any, rows: int | None, columns: int) -> dict[str, str]:
        specs = (tf.TensorSpec((rows, n), equation.dtype) for n in (1, columns))
        concrete = traced(function).get_concrete_function(*specs)
        outputs = concrete.structured_outputs
        return {name: source.function(f"_{name}", concrete, outputs[name]) for name in outputs}

    def at_one_point(t: Tensor, x: Tensor) -> dict[str, list[Tensor]]:
        found = answers_at(solution, is_far, t, x)
        return {"at_one_point": [found[name] for name in _VALUE_AND_GRADIENT]}

    def hessian(t: Tensor, x: Tensor) -> dict[str, list[Tensor]]:
        return {"hessian": [hessian_rows_at(solution, t, x[:, :width], x[:, width:])]}

    functions = written(lambda t, x: _outputs(solution, is_far, t, x), None, width)
    # With every shape known, half of a gradient's operations fall away.
    functions |= written(at_one_point, 1, width)
    # A user's operation may have no second derivative, or one that NumPy lacks.
    with contextlib.suppress(LookupError, UnknownOperation):
        functions |= written(hessian, None, width + dim)
    return functions


def _outputs(
    solution: Solution, is_far: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor
) -> dict[str, list[Tensor]]:
    """Returns the outputs of each of the module's functions."""
    equation, found = solution.inputs.equation, answers_at(solution, is_far, t, x)
    outputs = {name: [found[name]] for name in ("u", *equation.output_widths)}
    outputs["gradient"] = [found["grad_u"], *(found[f"du_d{name}"] for name in equation.ranges)]
    outputs["value_and_gradient"] = [found[name] for name in _VALUE_AND_GRADIENT]
    outputs["flags"] = [found["outside"], found["far"]]
    if equation.timed:
        t, x, by_point = for_each_unknown(equation, t, x)
        slope = answers.output(solution, "by_time", t, x)
        slope = answers.where_known(solution, "by_time", slope, equation.excludes(x))
        outputs["by_time"] = [by_point(slope[:, 0])]
    return outputs
