"""The network's residual from its derivatives, free of most of the bias and noise of shots."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.findings import TINY
from keras_shotgun.networks.solution import Solution
from keras_shotgun.problem import State, operator
from keras_shotgun.sampling.hamiltonian import Hamiltonian
from keras_shotgun.sampling.jump_term import PRECISE, JumpTerm
from keras_shotgun.sampling.shots import frames


def _nudge(solution: Solution) -> float:
    """The root of the time over which gradients are compared."""
    plan = solution.inputs.plan
    return float(min(plan.shot_dt**0.5 / 2, plan.time_scale**0.5 / 512))


def _resolvable(solution: Solution, state: State, directions: Tensor) -> Tensor:
    """The nudge at which the rounding of x costs as much as the difference's own bias."""
    equation, plan = solution.inputs.equation, solution.inputs.plan
    per_unit = tf.math.reciprocal_no_nan(solution.inputs.scales.units(state.x))
    noise = equation.diffusion(state, directions) * per_unit
    rounding = float(np.finfo(equation.dtype).eps) / 2 * state.x * per_unit
    along, size = (tf.reduce_sum(tf.abs(part * noise), 1, True) for part in (rounding, noise))
    balanced = tf.sqrt(plan.time_scale**0.5 * along / (size + TINY))
    return tf.minimum(balanced, plan.shot_dt**0.5 / 2)


def hamiltonian(solution: Solution, stream: Stream, count: int) -> Hamiltonian:
    """That of the solution, with a frame of `count` directions for each row of `stream`."""
    equation, units = solution.inputs.equation, solution.inputs.findings.controls.control_units
    directions = frames(stream, count, equation.noise_dim, equation.dtype)
    return Hamiltonian(equation, solution.varying, directions, _nudge(solution), units)


def linearised_residuals(
    solution: Solution,
    t: Tensor,
    x: Tensor,
    stream: Stream,
    count: int,
    groups: int = 1,
    stretch: Tensor = 1.0,
) -> tuple[State, Tensor, Tensor, Tensor]:
    """The state, the residuals (count, groups, n), and their slopes in u and grad u.

    Each group is an independent frame of `count` directions. The curvature along a direction is a
    short difference of gradients, whose bias is in proportion to `stretch`. Paths pass the factor
    by which their steps are lengthened, so that longer steps show both biases at once.
    """
    equation, copies = solution.inputs.equation, count * groups
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch([t, x])
        u = solution.call(t, x)
    by_time, gradient = tape.gradient(u, [t, x], unconnected_gradients="zero")
    state = solution.decided(State(t, x, u, gradient))
    directions = solution.aligned(
        state, frames(stream.tile(groups), count, equation.noise_dim, equation.dtype)
    )
    each = state.tiled(copies)
    # A shorter nudge has less bias and more noise, which independent groups tell from the error.
    nudge = _nudge(solution) / (2 if groups > 1 else 1)
    nudge = tf.maximum(_resolvable(solution, each, directions), nudge)
    nudge *= tf.cast(stretch, equation.dtype) ** 0.5
    # With one length for all rows, x would round the same way each time: a bias.
    nudge = nudge * tf.tile(0.75 + 0.5 * stream.fork(1).uniform(1, equation.dtype), (copies, 1))
    noise, bend = operator.noise_and_bend(equation, solution.varying, each, directions, nudge)

    steady = by_time
    if equation.jumps:
        term = JumpTerm(equation, stream, solution.inputs.plan.jump_pools, PRECISE)
        steady += term(solution.after_jump, state, solution.varying(t, x), groups)[..., None]

    def residuals(state: State, noise: Tensor) -> Tensor:
        curvature = tf.reshape(tf.reduce_sum(noise * bend, axis=1), (count, groups, -1, 1))
        transport = tf.reduce_sum(equation.drift(state) * gradient, axis=1, keepdims=True)
        return operator.residual(equation, state, steady + transport + curvature / 2)

    if not equation.coupled:
        by_u, by_gradient = operator.source_slopes(equation, state)
        return state, residuals(state, noise)[..., 0], -by_u, -by_gradient
    given = state._replace(u=tf.identity(u), grad_u=tf.identity(gradient))
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(given[2:4])
        # The curvature is quadratic in the noise, of which `bend` holds one factor fixed.
        mean = tf.reduce_mean(
            residuals(given, 2 * equation.diffusion(given.tiled(copies), directions)), (0, 1)
        )
    by_u, by_gradient = tape.gradient(mean, given[2:4], unconnected_gradients="zero")
    return state, residuals(state, noise)[..., 0], by_u, by_gradient
