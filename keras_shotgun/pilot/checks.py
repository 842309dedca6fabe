"""Refuses an equation whose coefficients give faulty values at the pilot's points."""

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.problem import PDEAdapter, State, evaluate

# This relative gap is far above float32's rounding in a long sum, and far below any real fault.
_AGREEMENT = 2e-4


def check_values(equation: PDEAdapter, t: Array, x: Array, edge: Array) -> None:
    """Checks finiteness, independent rows and linearity in dw, at pilot points.

    `edge` holds as many points as `x`, where the boundary values apply.
    """
    equation.pde._check_points(t, x, edge)
    inside, outside = plausible_arguments(equation, t, x), plausible_arguments(equation, t, edge)
    for name in equation.defined():
        label = equation.parts[name].label
        # g need only hold where paths end, which is then what `edge` holds.
        is_at_ends = name == "terminal" and equation.has_paths
        given = outside if equation.parts[name].on_surface or is_at_ends else inside
        values = equation.call(name, **given).numpy()
        if not np.isfinite(values).all():
            raise ValueError(not_finite_message(label))
        rows = [len(x) - 1, len(x) // 2 + 1, len(x) - 4]
        subset = {key: tf.gather(value, rows) for key, value in given.items()}
        if not _agree(equation.call(name, **subset).numpy(), values[rows], values):
            raise ValueError(
                f"A row of `{label}` depends on the other rows of the batch, or on chance. Each "
                "row is one point: reduce over `axis=-1` only, give a per-row value the shape "
                "(n, 1) with `keepdims=True`, and draw no random numbers."
            )
    check_linearity(equation, inside)


def not_finite_message(name: str) -> str:
    """Returns the message for a coefficient that gives NaN or infinity."""
    return (
        f"`{name}` returns NaN or infinity on the pilot paths. Make it finite wherever paths "
        "can go: guard a root, a logarithm or a division, for example with `ops.maximum(x, 0)`, "
        "and check `x0` and `spread`, and the bounds of any control."
    )


def plausible_arguments(equation: PDEAdapter, t: Array, x: Array) -> dict[str, Tensor]:
    """Plausible values of everything that a coefficient can name."""
    rng, dtype = np.random.default_rng(0), equation.dtype
    dt = np.full_like(t, (equation.horizon or 1.0) / 16, float)
    given = {
        "t": t,
        "x": x,
        "dt": dt,
        "dw": np.sqrt(dt) * rng.standard_normal((len(x), equation.noise_dim)),
        "noise": rng.standard_normal((len(x), equation.term_noise_dim)),
    }
    given = {name: tf.constant(np.asarray(value, dtype)) for name, value in given.items()}
    state = evaluate(equation.initial_guess, given["t"], given["x"], gradient=True)
    if equation.region.guesses_terminal:  # at the guess itself, the source is nothing but rounding
        state = state._replace(u=state.u / 2)
    return with_state(equation, given, state.finite(1.0))


def with_state(equation: PDEAdapter, given: dict[str, Tensor], state: State) -> dict[str, Tensor]:
    """Returns `given` with the arguments that `state` holds, those that terms add, and z."""
    given = given | {name: part for name, part in state._asdict().items() if part is not None}
    given["normal"] = tf.ones_like(state.x) / equation.stated.dim**0.5
    for effect in equation.effects:
        given |= effect.probe_arguments(given)
    state = state._replace(control=given.get("control"))
    return given | {"z": equation.transposed_diffusion(state, state.grad_u)}


def check_linearity(equation: PDEAdapter, given: dict[str, Tensor]) -> None:
    """Raises unless the diffusion is linear in `dw`."""

    def noise(dw: Tensor) -> Array:
        return equation.call("diffusion", **{**given, "dw": dw}).numpy()

    first, second = given["dw"], given["dw"][::-1]
    expected = 2 * noise(first) - 3 * noise(second)
    if not _agree(noise(2 * first - 3 * second), expected, expected):
        raise ValueError(
            "`diffusion` is not linear in `dw`. It must return sigma times dw and nothing else: "
            "move any other term into `drift`."
        )


def _agree(first: Array, second: Array, reference: Array) -> bool:
    return not np.any(np.abs(first - second) > _AGREEMENT * np.abs(reference).max(axis=0))
