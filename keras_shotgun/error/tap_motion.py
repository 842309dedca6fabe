"""How the profiles' variables move, from which the chain rule gives P's residual without noise.

The shots move the variables alone, in float64 and in whole frames.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.profiles import Basis, root_time_left
from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.paths.shots import frame_size, frames, rotate_shots, turn_shots
from keras_shotgun.problem import State, gradient_of

# In units of the noise: the bias, its square, balances float64's rounding over its square.
_SPACING = 3e-4
# Of the largest variance: two frames that differ by less differ only by the rounding of sigma.
_ROUNDING = 3e-5
# A tap that needs more shots than this is most likely to feel all the noises.
_LARGEST_LOCAL_FRAME = 8


class Motion(NamedTuple):
    """A linear operator on B(p, own, m), as what it does to those variables."""

    means: Tensor  # its value on each column of `Basis.variables`
    variance: Tensor = 0.0  # |sigma^T grad p|², (n, taps)
    covariance: Tensor = 0.0  # sigma^T grad p . sigma^T grad m


def wide(tensor: Tensor) -> Tensor:
    """Returns the tensor in float64."""
    return tf.cast(tensor, "float64")


def by_noise(basis: Basis, state: State, stream: Stream, count: int) -> Motion:
    """Returns the operator 1/2 Tr(sigma sigma^T Hess), from a frame of `count` shots."""
    equation, (t, x) = basis.inputs.equation, map(wide, state[:2])
    step = _SPACING * basis.inputs.plan.time_scale**0.5 * root_time_left(basis.inputs, t)
    centre = basis.variables(t, x)
    directions, plan = frames(stream, count, equation.noise_dim, equation.dtype), basis.inputs.plan
    if plan.taps == 1:  # one shot along its gradient then gives its variance
        slope = gradient_of(lambda x: basis.variables(state.t, x)[:, :1], state.x)[1]
    if plan.aligned_tap_shots:
        directions = rotate_shots(directions, basis.inputs.findings.rotation)
    elif plan.taps == 1:
        directions = turn_shots(equation, state, directions, slope)
    directions = tf.reshape(directions, (count, -1, equation.noise_dim))

    def differences(direction: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the first derivative along a shot, and half of the second."""
        shot = step * wide(equation.diffusion(state, direction))
        ahead, behind = basis.variables(t, x + shot), basis.variables(t, x - shot)
        return (ahead - behind) / (2 * step), ((ahead - centre) + (behind - centre)) / (2 * step**2)

    def add(total: Motion, direction: Tensor) -> Motion:
        first, second = differences(direction)
        p, _, m = basis.split(first)
        return Motion(*map(tf.add, total, Motion(second / count, p * p / count, p * m / count)))

    zeros = tf.zeros_like(centre[:, : plan.taps])
    total = Motion(tf.zeros_like(centre), zeros, zeros)
    total = tf.foldl(add, directions, total, parallel_iterations=1)
    if not (plan.aligned_tap_shots and plan.taps == 1):
        return total
    z = equation.transposed_diffusion(state, slope)
    steepest = tf.math.divide_no_nan(z, tf.norm(z, axis=1, keepdims=True))
    return _with_exact_variance(basis, total, *differences(steepest))


def _with_exact_variance(basis: Basis, motion: Motion, first: Tensor, second: Tensor) -> Motion:
    """Returns a lone tap's `motion`, corrected by the differences along its steepest direction.

    For a sum over the coordinates, one shot along their axes gives all but the variance.
    """
    (p, own, m), (bend, own_bend, _) = basis.split(first), basis.split(second)
    # The curve's second derivative in the tap, times half of the tap's variance.
    of_variance = own_bend - tf.math.divide_no_nan(own, p) * bend
    missed = (1 - tf.math.divide_no_nan(motion.variance, p * p)) * of_variance
    means = motion.means + missed * np.eye(motion.means.shape[1])[1]
    return Motion(means, p * p, p * m)


def along(basis: Basis, t: Tensor, x: Tensor, by_time: Tensor, direction: Tensor) -> Tensor:
    """Returns by_time d/dt + direction . grad, of each column of `Basis.variables`."""
    inputs = basis.inputs
    root = root_time_left(inputs, t)
    speed = tf.abs(by_time) / (inputs.plan.time_scale * root**2)
    units = wide(inputs.scales.units(tf.cast(x, inputs.equation.dtype)))
    speed += tf.reduce_max(tf.abs(direction) / (tf.abs(units) + 1e-30), 1, keepdims=True) / root
    step = _SPACING / 10 / (speed + 1e-30)
    ahead, behind = (basis.variables(t + s * by_time, x + s * direction) for s in (step, -step))
    return (ahead - behind) / (2 * step)


def applied(basis: Basis, columns: Tensor, level: Tensor, motion: Motion) -> list[Tensor]:
    """Returns (level + the operator) B_s for each s, where the variables are `columns`."""
    (p, own, m), (of_p, of_own, of_m) = basis.split(columns, 1.0), basis.split(motion.means)
    step = _SPACING * tf.sqrt(1 + tf.square(p))
    slope = (m * of_p + motion.covariance) / (2 * step)
    bend = m * motion.variance / (2 * step**2)
    weights = bend - slope, level * m + of_m - 2 * bend, bend + slope
    stencils = zip(*(basis.curves(p + k * step) for k in (-1, 0, 1)), strict=True)
    sums = [weights[0] * low + weights[1] * mid + weights[2] * high for low, mid, high in stencils]
    return [level * own + of_own, *sums]


def curvature(basis: Basis, weights: Tensor, state: State, stream: Stream) -> Tensor:
    """Returns 1/2 Tr(sigma sigma^T Hess P): (n, 1)."""
    t, motion = wide(state.t), by_noise(basis, state, stream, basis.inputs.plan.tap_shots)
    rows = applied(basis, basis.variables(t, wide(state.x)), 0.0, motion)
    sums = tf.add_n([b @ w for b, w in zip(rows, tf.unstack(wide(weights)), strict=True)])
    return tf.cast(tf.reduce_sum(sums * basis.clock(t), axis=1, keepdims=True), state.x.dtype)


def fewest_shots(basis: Basis, state: State, most: int) -> int:
    """Returns the smallest frame whose `by_noise` has no noise, or 0 if that is over `most`.

    A tap that feels few neighbouring noises needs a frame of only as many shots.
    """
    whole, count = frame_size(basis.inputs.equation.noise_dim), 1
    while count < whole:
        if count > most:
            return 0
        streams = (Stream.start(0, k, tf.range(len(state.x))) for k in (0, 1))
        first, second = (by_noise(basis, state, stream, count) for stream in streams)
        gaps = [np.abs(a - b).max() for a, b in zip(first, second, strict=True)]
        if max(gaps) <= _ROUNDING * np.abs(first.variance).max():
            return count
        count = 2 * count if count < _LARGEST_LOCAL_FRAME else whole
    return whole * (whole <= most)
