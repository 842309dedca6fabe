"""Steps and shots for coordinates that can touch zero, such as a square-root variance."""

import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.findings import TINY
from keras_shotgun.problem import PDEAdapter, State

# A shorter shot would lose too many digits.
_SHORTEST_SHOT = 1 / 8
# The share of the way to a floor that one step may go. The rest keeps a utility finite.
_MOST_OF_THE_WAY = 0.75


def step_above_zero(
    equation: PDEAdapter, zero_limits: Tensor, state: State, mean: Tensor, dw: Tensor
) -> Tensor:
    """mean + sigma dw, where noise that could cross zero keeps its mean and its covariance.

    Reflecting or clipping it would push the coordinate up. Instead it falls as far as it may,
    or, if it was to rise, rises so far and so seldom that both moments are right.
    """
    share, floor = tf.unstack(zero_limits)
    mean = tf.where(share > 0, tf.maximum(mean, floor), mean)
    fall = share * mean + TINY
    chance = Stream.keyed_by(dw[:, :1]).uniform(equation.dim, equation.dtype)

    def kept_above(noise: Tensor) -> tuple[Tensor, Tensor]:
        ratio = tf.where(share > 0, tf.square(noise / fall), tf.zeros_like(noise))
        rises = (noise > 0) & (chance * (1 + ratio) < 2)
        return tf.where(ratio > 1, tf.where(rises, fall * ratio, -fall), noise), ratio

    noise = equation.diffusion(state, dw)
    changed, ratio = kept_above(noise)
    # What is correlated with the coordinate closest to zero must share the change in its noise.
    closest = tf.one_hot(tf.argmax(ratio, axis=1), equation.dim, dtype=equation.dtype)
    row = equation.transposed_diffusion(state, closest)
    change = tf.reduce_sum(closest * (changed - noise), axis=1, keepdims=True)
    dw += row * tf.math.divide_no_nan(change, tf.reduce_sum(tf.square(row), 1, keepdims=True))
    noise = tf.where(closest > 0, changed, kept_above(equation.diffusion(state, dw))[0])
    return tf.where(share > 0, tf.maximum(mean + noise, floor), mean + noise)


def step_short_of_floor(
    equation: PDEAdapter, marks: Tensor, state: State, mean: Tensor, dt: Tensor, dw: Tensor
) -> Tensor:
    """mean + sigma dw, but at most three quarters of the way to where the noise itself vanishes.

    No true path crosses such a floor by its noise, and a utility is often singular there.
    """
    noise, later = equation.diffusion(state, dw), state._replace(t=state.t + dt)
    before, after = (equation.diffusion(later._replace(x=x), dw) for x in (mean, mean + noise))
    lost = tf.stop_gradient(tf.where(marks > 0, tf.math.divide_no_nan(before - after, before), 0))
    # A step away is cut as short, which keeps the mean.
    return mean + noise * (
        _MOST_OF_THE_WAY / tf.where(tf.abs(lost) > _MOST_OF_THE_WAY, tf.abs(lost), _MOST_OF_THE_WAY)
    )


def shots_above_zero(zero_limits: Tensor, middle: Tensor, shots: Tensor) -> tuple[Tensor, Tensor]:
    """The `shots` (k, n, dim) shortened to stay above zero, and by what factor: (k, n, 1).

    A coordinate that is too close to zero even then has next to no noise, and is left still.
    """
    one = tf.ones_like(shots)
    room = tf.where(zero_limits[0] > 0, tf.abs(middle) / (tf.abs(shots) + TINY), one)
    moves = room >= _SHORTEST_SHOT
    factor = tf.reduce_min(tf.where(moves, tf.minimum(room, one), one), axis=2, keepdims=True)
    factor = tf.stop_gradient(factor)
    return tf.where(moves, factor * shots, 0 * one), factor
