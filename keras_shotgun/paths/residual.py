"""The antithetic residual of any function, for users' own training loops."""

from typing import Any

import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor, arguments
from keras_shotgun.paths.shots import draw_shots, shot_residuals
from keras_shotgun.problem import PDE, Field, adapted, evaluate
from keras_shotgun.settings import DISTRIBUTIONS


def shotgun_residual(
    pde: PDE,
    function: Field,
    t: Any,
    x: Any,
    *,
    seed: Any,
    shots: int = 4,
    shot_dt: float = 4.0**-5,
    shot_distribution: str = "signs",
) -> Tensor:
    """Estimates of the residual of `function` in `pde`, without a Hessian.

    Their mean over the shots has bias O(shot_dt) and variance O(1 / shots). The result is
    differentiable in whatever `function` depends on, and works under `tf.function` and XLA. With a
    `Barrier` or `EarlyExercise`, it is the residual of the equation that holds until one stops.

    Args:
        pde: The equation.
        function: Maps `t` (n, 1) and `x` (n, dim) to n values. It is also called at t + shot_dt,
            or for an `InitialValueProblem` at t - shot_dt.
        t: A number, or one time for each point.
        x: The points, (n, dim), with a further column for each of any `parameters`. Their dtype is
            the working precision.
        seed: An integer or an integer tensor. Pass a new one, such as the step, at every call.
        shots: The number of antithetic pairs (M in the paper).
        shot_dt: The length of a shot, in the equation's time units (Δt).
        shot_distribution: "signs" for entries of ±1, or "gaussian" as in the paper.

    Returns:
        One estimate for each shot and point, shape (shots, n).
    """
    arguments.whole_number("shots", shots)
    arguments.positive_number("shot_dt", shot_dt)
    arguments.one_of("shot_distribution", shot_distribution, DISTRIBUTIONS)
    x = tf.convert_to_tensor(x, dtype_hint=None if hasattr(x, "dtype") else tf.float32)
    equation = adapted(pde, x.dtype.name)
    if equation.unknowns:
        raise ValueError(
            "`pde` has `unknowns`, and `function` gives one value a point. Use `ShotgunSolver`."
        )
    if equation.argument_widths("source")["control"]:
        raise ValueError(
            "`pde` has a `Control`, and a residual needs its value. Write your own policy into the "
            "coefficients, or use `ShotgunSolver`."
        )
    if x.shape.rank != 2 or x.shape[1] != equation.dim or x.dtype not in (tf.float32, tf.float64):
        raise ValueError(
            f"`x` must be float32 or float64 with shape (n, {equation.dim}), "
            f"got {x.dtype.name} with shape {x.shape}."
        )
    t = tf.cast(tf.convert_to_tensor(t, dtype_hint=x.dtype), x.dtype)
    t = tf.broadcast_to(tf.reshape(equation.users_time(t), (-1, 1)), tf.shape(x[:, :1]))

    def field(t: Tensor, x: Tensor) -> Tensor:
        return tf.reshape(function(equation.users_time(t), x), tf.shape(t))

    state = evaluate(field, t, x, equation.needs_gradient)
    stream = Stream.start(seed, 0, tf.range(tf.shape(x)[0]))
    directions = draw_shots(equation, stream, shots, shot_distribution)
    residuals = shot_residuals(equation, field, state.u, state, directions, shot_dt)
    return residuals + equation.generator(
        equation.extended(field), state, state.u, stream, shots, True
    )
