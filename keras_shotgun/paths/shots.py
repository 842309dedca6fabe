"""Shots and the antithetic residual: Algorithm 1 of Xu and Zhang."""

import numpy as np
import tensorflow as tf
from scipy import linalg

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.paths.zero import shots_above_zero
from keras_shotgun.problem import (
    Field,
    PDEAdapter,
    State,
    gradient_of,
    operator,
)


def draw_shots(
    equation: PDEAdapter, stream: Stream, shots: int, distribution: str, rotation: Tensor = None
) -> Tensor:
    """Directions with mean zero and identity covariance, shape (shots * n, noise_dim)."""
    streams = stream.tile(shots)
    draw = streams.signs if distribution == "signs" else streams.normal
    directions = draw(equation.noise_dim, equation.dtype)
    return rotate_shots(directions, rotation)


def frame_size(width: int) -> int:
    """How many of the `frames`' directions give a trace without noise."""
    return 1 << (width - 1).bit_length()


def frames(stream: Stream, count: int, width: int, dtype: str) -> Tensor:
    """`count` directions of ±1 for each row, as orthogonal as they can be."""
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
    # As a sum of products, XLA would fuse it into each of its uses, and take ten times as long.
    along = tf.reshape(shots * normal, (-1, equation.noise_dim)) @ tf.ones_like(tf.transpose(z[:1]))
    shots -= 2 * normal * tf.reshape(along, (-1, tf.shape(z)[0], 1))
    return tf.reshape(shots, tf.shape(directions))


def shot_generator(
    equation: PDEAdapter,
    field: Field,
    centre: Tensor,
    state: State,
    directions: Tensor,
    dt: float,
    zero_limits: Tensor = None,
) -> Tensor:
    """One estimate of L u for each shot and point, shape (shots, n, 1):

        (u(t + dt, m + s) + u(t + dt, m - s) - 2 u(t, x)) / (2 dt),

    with m = x + drift dt and s = sigma sqrt(dt) direction. `field` may be u less a constant,
    which keeps digits; `centre` is its value at the points of `state`. With `zero_limits`, shots
    stay above zero.
    """
    count = tf.shape(state.x)[0]
    shots = tf.shape(directions)[0] // count
    repeated = state.tiled(shots)
    shot = equation.diffusion(repeated, dt**0.5 * directions)
    middle = state.x + dt * equation.drift(state) if equation.has("drift") else state.x
    signs = tf.constant([1.0, -1.0], equation.dtype)[:, None, None, None]
    shot, factor = tf.reshape(shot, (shots, count, equation.dim)), None
    if zero_limits is not None:
        shot, factor = shots_above_zero(zero_limits, middle, shot)
    ends = tf.reshape(middle + signs * shot, (-1, equation.dim))
    if factor is not None:  # a shortened shot needs the middle, to tell curvature from drift
        ends = tf.concat([ends, middle], axis=0)
    values = field(tf.tile(state.t + dt, (2 * shots + (factor is not None), 1)), ends)
    changes = tf.reshape(values, (-1, count, 1)) - centre
    # As a sum of two slices, XLA can take a minute to compile this.
    change = tf.reduce_mean(tf.reshape(changes[: 2 * shots], (2, shots, count, 1)), axis=0)
    if factor is not None:
        change = changes[-1] + (change - changes[-1]) / tf.square(factor)
    return change / dt


def shot_residuals(
    equation: PDEAdapter,
    field: Field,
    centre: Tensor,
    state: State,
    directions: Tensor,
    dt: float,
    zero_limits: Tensor = None,
) -> Tensor:
    """Returns `shot_generator` less the source, (shots, n), for a function that has no terms."""
    generator = shot_generator(equation, field, centre, state, directions, dt, zero_limits)
    return operator.residual(equation, state, generator)[..., 0]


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
