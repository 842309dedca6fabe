"""The network's residual from its derivatives, free of the bias and most of the noise of shots."""

from __future__ import annotations

import numpy as np
import tensorflow as tf
from scipy import linalg

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.networks.solution import Solution
from keras_shotgun.problem import State, evaluate, operator


def frames(stream: Stream, count: int, width: int, dtype: str) -> Tensor:
    """`count` directions of ±1 for each row. `width` of them give a trace without noise."""
    pattern = linalg.hadamard(count)[:, np.arange(width) % count].astype(dtype)
    return tf.reshape(pattern[:, None] * stream.signs(width, dtype), (-1, width))


def linearised_residuals(
    solution: Solution, t: Tensor, x: Tensor, stream: Stream, count: int, groups: int = 1
) -> tuple[State, Tensor, Tensor, Tensor]:
    """The state, the residuals (count, groups, n), and their slopes in u and grad u.

    Each group is an independent frame of `count` directions. The curvature along a direction is a
    short difference of gradients.
    """
    equation, plan, copies = solution.inputs.equation, solution.inputs.plan, count * groups
    nudge = min(plan.shot_dt**0.5 / 2, plan.time_scale**0.5 / 512)
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch([t, x])
        u = solution.call(t, x)
    by_time, gradient = tape.gradient(u, [t, x], unconnected_gradients="zero")
    state = State(t, x, u, gradient)
    directions = solution.aligned(
        state, frames(stream.tile(groups), count, equation.noise_dim, equation.dtype)
    )

    def repeated(state: State) -> State:
        return state.map(lambda part: tf.tile(part, (copies, 1)))

    each = repeated(state)
    # With one length for all rows, x would round the same way each time: a bias.
    nudge = nudge * tf.tile(0.75 + 0.5 * stream.fork(1).uniform(1, equation.dtype), (copies, 1))
    moved = each.x + nudge * equation.diffusion(each, directions)
    noise = (moved - each.x) / nudge  # as it was rounded
    bend = (evaluate(solution.varying, each.t, moved, True).grad_u - each.grad_u) / nudge

    def residuals(state: State, noise: Tensor) -> Tensor:
        curvature = tf.reshape(tf.reduce_sum(noise * bend, axis=1), (count, groups, -1, 1))
        transport = tf.reduce_sum(equation.drift(state) * gradient, axis=1, keepdims=True)
        return operator.residual(equation, state, by_time + transport + curvature / 2)

    if not equation.coupled:
        by_u, by_gradient = operator.source_slopes(equation, state)
        return state, residuals(state, noise)[..., 0], -by_u, -by_gradient
    given = State(t, x, tf.identity(u), tf.identity(gradient))
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(given[2:])
        # The curvature is quadratic in the noise, of which `bend` holds one factor fixed.
        mean = tf.reduce_mean(
            residuals(given, 2 * equation.diffusion(repeated(given), directions)), (0, 1)
        )
    by_u, by_gradient = tape.gradient(mean, given[2:], unconnected_gradients="zero")
    return state, residuals(state, noise)[..., 0], by_u, by_gradient
