"""Shots and the antithetic residual: Algorithm 1 of Xu and Zhang."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf
from scipy import linalg

from keras_shotgun.basics import Stream, Tensor, arguments
from keras_shotgun.problem import (
    PDE,
    Field,
    PDEAdapter,
    State,
    adapted,
    evaluate,
    gradient_of,
    jumps,
    operator,
)
from keras_shotgun.sampling.jump_term import PRECISE, JumpTerm
from keras_shotgun.sampling.zero import shots_above_zero
from keras_shotgun.settings import DISTRIBUTIONS


def draw_shots(
    equation: PDEAdapter, stream: Stream, shots: int, distribution: str, rotation: Tensor = None
) -> Tensor:
    """Directions with mean zero and identity covariance, shape (shots * n, noise_dim)."""
    streams = stream.tile(shots)
    draw = streams.signs if distribution == "signs" else streams.normal
    directions = draw(equation.noise_dim, equation.dtype)
    return rotate_shots(directions, rotation)


def frames(stream: Stream, count: int, width: int, dtype: str) -> Tensor:
    """`count` directions of ±1 for each row. `width` of them give a trace without noise."""
    pattern = linalg.hadamard(count)[:, np.arange(width) % count].astype(dtype)
    return tf.reshape(pattern[:, None] * stream.signs(width, dtype), (-1, width))


def rotate_shots(directions: Tensor, rotation: Tensor) -> Tensor:
    """`rotation` holds the factors (A, B) of an orthogonal matrix I - A B^T, or is None."""
    if rotation is None:
        return directions
    return directions - tf.matmul(directions @ rotation[1], rotation[0], transpose_b=True)


def turn_shots(
    equation: PDEAdapter, state: State, directions: Tensor, slope: Tensor = None
) -> Tensor:
    """Reflects each point's directions so that their first axis lies along sigma^T `slope`.

    The Hessian of a radial function is diagonal in those axes, so sign shots have no noise.
    The default `slope` is grad g.
    """
    slope = gradient_of(equation.terminal, state.x)[1] if slope is None else slope
    z = equation.transposed_diffusion(state, slope)
    z = tf.math.divide_no_nan(z, tf.norm(z, axis=1, keepdims=True))
    # Of the two mirrors, this one has a normal that cannot vanish.
    normal = tf.one_hot(0, equation.noise_dim, dtype=z.dtype) + tf.where(z[:, :1] > 0, z, -z)
    normal = tf.stop_gradient(tf.math.l2_normalize(normal, axis=1))
    shots = tf.reshape(directions, (-1, tf.shape(z)[0], equation.noise_dim))
    shots -= 2 * normal * tf.reduce_sum(shots * normal, axis=2, keepdims=True)
    return tf.reshape(shots, tf.shape(directions))


def shot_residuals(
    equation: PDEAdapter,
    field: Field,
    centre: Tensor,
    state: State,
    directions: Tensor,
    dt: float,
    descent: Tensor = None,
) -> Tensor:
    """One estimate of the residual for each shot and point, shape (shots, n):

        (u(t + dt, m + s) + u(t + dt, m - s) - 2 u(t, x)) / (2 dt) - source,

    with m = x + drift dt and s = sigma sqrt(dt) direction. `field` may be u less a constant,
    which keeps digits; `centre` is its value at the points of `state`. With `descent`, shots stay
    above zero.
    """
    count = tf.shape(state.x)[0]
    shots = tf.shape(directions)[0] // count
    repeated = state.map(lambda part: tf.tile(part, (shots, 1)))
    shot = equation.diffusion(repeated, dt**0.5 * directions)
    middle = state.x + dt * equation.drift(state) if equation.has("drift") else state.x
    signs = tf.constant([1.0, -1.0], equation.dtype)[:, None, None, None]
    shot, factor = tf.reshape(shot, (shots, count, equation.dim)), None
    if descent is not None:
        shot, factor = shots_above_zero(descent, middle, shot)
    ends = tf.reshape(middle + signs * shot, (-1, equation.dim))
    if factor is not None:  # a shortened shot needs the middle, to tell curvature from drift
        ends = tf.concat([ends, middle], axis=0)
    values = field(tf.tile(state.t + dt, (2 * shots + (factor is not None), 1)), ends)
    changes = tf.reshape(values, (-1, count, 1)) - centre
    # As a sum of two slices, XLA can take a minute to compile this.
    change = tf.reduce_mean(tf.reshape(changes[: 2 * shots], (2, shots, count, 1)), axis=0)
    if factor is not None:
        change = changes[-1] + (change - changes[-1]) / tf.square(factor)
    return operator.residual(equation, state, change / dt)[..., 0]


def squared_mean(residuals: Tensor) -> Tensor:
    """The paper's loss at each point: residual^2 + variance / shots, on average."""
    return tf.square(tf.reduce_mean(residuals, axis=0))


def pair_products(residuals: Tensor) -> Tensor:
    """The mean of r_i r_j over pairs i != j at each point: residual^2, on average.

    Park and Tu (2025) describe the bias of the squared mean, and Un-EM-BSDE (ICML 2026)
    removes it with a product of independent estimates.
    """
    shots = tf.cast(tf.shape(residuals)[0], residuals.dtype)
    return squared_mean(residuals) - tf.math.reduce_variance(residuals, axis=0) / (shots - 1)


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
    if equation.control is not None:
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
    if equation.jumps:

        def landed(t: Tensor, x: Tensor) -> Tensor:
            return jumps.extended(equation, t, x, field(t, x), 0.0)

        residuals += JumpTerm(equation, stream, rule=PRECISE)(landed, state, state.u, shots)
    return residuals
