"""The network's residual from its derivatives, free of most of the bias and noise of shots."""

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.findings import TINY
from keras_shotgun.paths.shots import frames
from keras_shotgun.plan import Plan
from keras_shotgun.problem import State, gradient_of, operator


def difference_step(plan: Plan) -> float:
    """Returns the root of the time over which gradients are compared: well within a shot."""
    return float(min(plan.shot_dt**0.5 / 2, plan.time_scale**0.5 / 512))


def _spacing(solution: Solution, state: State, directions: Tensor, precise: bool) -> Tensor:
    """Returns the step, lengthened until the rounding of x costs as much as its own bias."""
    equation, plan = solution.inputs.equation, solution.inputs.plan
    per_unit = tf.math.reciprocal_no_nan(solution.inputs.scales.units(state.x))
    noise = equation.diffusion(state, directions) * per_unit
    rounding = float(np.finfo(equation.dtype).eps) / 2 * state.x * per_unit
    along, size = (tf.reduce_sum(tf.abs(part * noise), 1, True) for part in (rounding, noise))
    balanced = tf.sqrt(plan.time_scale**0.5 * along / (size + TINY))
    # A shorter one has less bias and more noise, which two groups tell from the error.
    return tf.clip_by_value(balanced, difference_step(plan) / (1 + precise), plan.shot_dt**0.5 / 2)


def linearised_residuals(
    solution: Solution,
    t: Tensor,
    x: Tensor,
    stream: Stream,
    count: int,
    precise: bool = False,
    stretch: Tensor = 1.0,
) -> tuple[State, Tensor, Tensor, Tensor]:
    """The state, the residuals (count, groups, n), and their slopes in u and grad u.

    Each group is an independent frame of `count` directions, and a `precise` call has two.
    The curvature along a direction is a short difference of gradients, whose bias is in proportion
    to `stretch`: paths pass their stride, so that longer steps show both biases at once.
    """
    equation, groups = solution.inputs.equation, 1 + precise
    copies = count * groups
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch([t, x])
        u = solution.call(t, x)
    by_time, gradient = tape.gradient(u, [t, x], unconnected_gradients="zero")
    state = solution.decided(State(t, x, u, gradient))
    directions = solution.aligned(
        state, frames(stream.tile(groups), count, equation.noise_dim, equation.dtype)
    )
    each = state.tiled(copies)
    spacing = _spacing(solution, each, directions, precise)
    spacing *= tf.cast(stretch, equation.dtype) ** 0.5
    # With one length for all rows, x would round the same way each time: a bias.
    spacing = spacing * tf.tile(0.75 + 0.5 * stream.fork(1).uniform(1, equation.dtype), (copies, 1))
    noise, bend = operator.noise_and_curvature(
        equation, solution.varying, each, directions, spacing
    )

    def of_terms(state: State) -> Tensor:
        centre = solution.varying(t, x)
        return equation.generator(solution.extended, state, centre, stream, groups, True)

    steady, terms_by_u = by_time, 0.0
    if equation.is_nonlocal:  # the paths' own moves stand for its slope in u at other points
        added, terms_by_u = gradient_of(lambda u: of_terms(state._replace(u=u)), u)
        steady, terms_by_u = steady + added[..., None], terms_by_u / groups

    def residuals(state: State, noise: Tensor) -> Tensor:
        curvature = tf.reshape(tf.reduce_sum(noise * bend, axis=1), (count, groups, -1, 1))
        transport = tf.reduce_sum(equation.drift(state) * gradient, axis=1, keepdims=True)
        return operator.residual(equation, state, steady + transport + curvature / 2)

    if not equation.coupled:
        by_u, by_gradient = operator.source_slopes(equation, state)
        return state, residuals(state, noise)[..., 0], terms_by_u - by_u, -by_gradient
    given = state._replace(u=tf.identity(u), grad_u=tf.identity(gradient))
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(given[2:4])
        # The curvature is quadratic in the noise, of which `bend` holds one factor fixed.
        mean = tf.reduce_mean(
            residuals(given, 2 * equation.diffusion(given.tiled(copies), directions)), (0, 1)
        )
    by_u, by_gradient = tape.gradient(mean, given[2:4], unconnected_gradients="zero")
    return state, residuals(state, noise)[..., 0], terms_by_u + by_u, by_gradient
