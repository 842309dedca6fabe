"""What a path meets between two nodes: a wall that stops it, or one that reflects it.

Between the nodes, the gap to each wall is taken for a Brownian bridge, whose lowest point has a
known law (Lépingle, 1995). A path that dips below zero there has touched the wall, by that much.
"""

import functools
from typing import NamedTuple, Protocol, runtime_checkable

import tensorflow as tf

from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.paths.shots import frame_size, frames
from keras_shotgun.problem import Field, PDEAdapter, State, gradient_of, surface

# Up to so many walls get a gradient each. More share a few random directions, which is cheaper.
_FEW, _MOST_DIRECTIONS = 4, 8
# Below this, expm1(z) / z is replaced by its series, which avoids 0 / 0.
_SMALL_EXPONENT = 1e-6


class Crossing(NamedTuple):
    """A step of a path: where it ends, and would have without any walls or terms."""

    x: Tensor
    free: Tensor
    stopped: Tensor
    gain: Tensor  # what it adds to the error
    factor: Tensor  # what multiplies the path's weight
    reflection: Tensor  # the distance by which a side with a flux has reflected it


def at_surface(
    solution: Solution, state: State, span: Tensor, x: Tensor, stream: Stream
) -> Crossing:
    """Returns the step from `state` to `x`, stopped by a given value or reflected by a flux."""
    equation, domain = solution.inputs.equation, solution.inputs.equation.domain
    assert domain is not None
    depth, piece, t, at = bridge_depths(
        equation, lambda t, x: domain.gaps(x), state, span, x, stream
    )
    at, normal = domain.foot(at, piece)
    there = solution.state(t, at, equation.has_flux)[0]
    gap, slope = surface.mismatch_and_slope(equation, there, normal)
    reflection = tf.reduce_sum(depth, axis=1, keepdims=True)
    stopped = (reflection > 0) & surface.stops(equation, t, at)
    growth = tf.where(stopped, 0 * reflection, slope * reflection)
    # The weight changes while the path is reflected.
    mean_weight = tf.where(
        tf.abs(growth) > _SMALL_EXPONENT, tf.math.expm1(growth) / growth, 1 + growth
    )
    confined = domain.confine(x + gradient_of(lambda x: depth * domain.gaps(x), x)[1])
    gain = gap * tf.where(stopped, 1 + growth, reflection * mean_weight)
    return Crossing(
        confined, x, stopped, gain, tf.exp(growth), tf.where(stopped, 0 * reflection, reflection)
    )


def bridge_depths(
    equation: PDEAdapter, gaps: Field, state: State, span: Tensor, x: Tensor, stream: Stream
) -> tuple[Tensor, ...]:
    """How far the path goes beyond each wall, (n, k); one of those walls; about when and where."""
    before, after = tf.nn.relu(gaps(state.t, state.x)), gaps(state.t + span, x)
    count = before.shape[1]
    chance = stream.fork(0).uniform(count, equation.dtype)
    variance = span * _variances(equation, gaps, state, count, span, stream.fork(1))
    reach = tf.sqrt(tf.square(after - before) - 2 * variance * tf.math.log(chance))
    depth = tf.nn.relu(reach - before - after) / 2
    # Chosen by their depths, so that one wall's flux stands for those of all.
    piece = stream.fork(2).weighted_columns(depth)[:, 0]
    share = tf.gather(
        tf.math.divide_no_nan(before, before + tf.abs(after)), piece[:, None], batch_dims=1
    )
    return depth, piece, state.t + share * span, state.x + share * (x - state.x)


def _variances(
    equation: PDEAdapter, gaps: Field, state: State, count: int, span: Tensor, stream: Stream
) -> Tensor:
    """|sigma^T grad gap|² for each wall."""
    if count <= _FEW:

        def gap(column: int, x: Tensor) -> Tensor:
            return gaps(state.t, x)[:, column]

        slopes = (gradient_of(functools.partial(gap, k), state.x)[1] for k in range(count))
        noises = [equation.transposed_diffusion(state, slope) for slope in slopes]
        return tf.stack([tf.reduce_sum(tf.square(z), axis=1) for z in noises], axis=1)
    copies = min(frame_size(equation.noise_dim), _MOST_DIRECTIONS)
    each, spacing = state.tiled(copies), tf.sqrt(span) / 8
    dw = tf.tile(spacing, (copies, 1)) * frames(stream, copies, equation.noise_dim, equation.dtype)
    moved = tf.reshape(gaps(each.t, each.x + equation.diffusion(each, dw)), (copies, -1, count))
    squares = tf.reduce_mean(tf.square(moved - gaps(state.t, state.x)), axis=0)
    return tf.math.divide_no_nan(squares, tf.square(spacing))


@runtime_checkable
class AddsToError(Protocol):
    """The role of a term that the paths of the error's linearised equation can meet."""

    def during_step(
        self, solution: Solution, before: State, dt: Tensor, step: Crossing, stream: Stream
    ) -> Crossing:
        """Returns a `step` of such a path, with what it met on the way."""
