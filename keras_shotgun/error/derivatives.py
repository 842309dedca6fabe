"""The network's residual from its derivatives, free of most of the bias and noise of shots."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.pooled.solution import PooledSolution
from keras_shotgun.ansatz.solution import LocalGenerator, Solution
from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.error import tap_motion
from keras_shotgun.findings import TINY
from keras_shotgun.paths.shots import frames
from keras_shotgun.plan import Plan
from keras_shotgun.problem import Field, State, gradient_of, operator


class Jet(NamedTuple):
    """A function's value and first derivatives at some points."""

    t: Tensor
    x: Tensor
    value: Tensor
    by_time: Tensor
    gradient: Tensor

    @classmethod
    def of(cls, function: Field, t: Tensor, x: Tensor) -> "Jet":
        t, x = tf.stop_gradient(t), tf.stop_gradient(x)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch([t, x])
            value = function(t, x)
        slopes = tape.gradient(value, [t, x], unconnected_gradients="zero")
        return cls(t, x, *(tf.stop_gradient(part) for part in (value, *slopes)))

    def tangent(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns the tangent plane at any number of stacked copies of the points, each moved."""
        count, dim = tf.shape(self.x)[0], self.x.shape[1]
        t, x = tf.reshape(t, (-1, count, 1)) - self.t, tf.reshape(x, (-1, count, dim)) - self.x
        change = self.by_time * t + tf.reduce_sum(self.gradient * x, axis=2, keepdims=True)
        return tf.reshape(self.value + change, (-1, 1))


def difference_step(plan: Plan) -> float | None:
    """Returns the root of the time over which gradients are compared: well within a shot.

    None asks for exact derivatives, where the solution may have less error than a difference.
    """
    if plan.is_for_gauss_newton or plan.first_solution == "peak":
        return None
    return float(min(plan.shot_dt**0.5 / 2, plan.time_scale**0.5 / 512))


def _spacing(solution: Solution, state: State, directions: Tensor, least: float) -> Tensor:
    """Returns the step, lengthened until the rounding of x costs as much as its own bias."""
    equation, plan = solution.inputs.equation, solution.inputs.plan
    per_unit = tf.math.reciprocal_no_nan(solution.inputs.scales.units(state.x))
    noise = equation.diffusion(state, directions) * per_unit
    rounding = float(np.finfo(equation.dtype).eps) / 2 * state.x * per_unit
    along, size = (tf.reduce_sum(tf.abs(part * noise), 1, True) for part in (rounding, noise))
    balanced = tf.sqrt(plan.time_scale**0.5 * along / (size + TINY))
    return tf.clip_by_value(balanced, least, plan.shot_dt**0.5 / 2)


def exact_generator(solution: Solution, t: Tensor, x: Tensor) -> LocalGenerator:
    """Returns L u from exact second derivatives along every noise."""
    equation, count = solution.inputs.equation, x.shape[0]
    width = equation.noise_dim if solution.inputs.plan.has_noise else 1
    times, places = (tf.tile(part, (width, 1)) for part in (t, x))
    with tf.GradientTape(watch_accessed_variables=False) as outer:
        outer.watch(places)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch([times, places])
            values = solution.varying(times, places)
        by_time, gradient = tape.gradient(values, [times, places], unconnected_gradients="zero")
    centre = values[:count]
    state = solution.decided(State(t, x, solution.offset + centre, gradient[:count]))
    frame = tf.constant(np.repeat(np.eye(width, equation.noise_dim), count, axis=0), x.dtype)
    noise = equation.diffusion(state.tiled(width), frame)
    bend = noise
    if solution.inputs.plan.has_noise:
        bend = outer.gradient(gradient, places, noise, unconnected_gradients="zero")
    generator = tf.reduce_sum(tf.reshape(noise * bend, (width, count, -1)), (0, 2))[:, None] / 2
    generator += by_time[:count] + operator.transport(equation, state)
    shots, dt = width**0.5 * frame, solution.inputs.plan.shot_dt
    return LocalGenerator(generator[None], state, centre, shots, dt, is_exact=True)


def linearised_residuals(
    solution: Solution,
    t: Tensor,
    x: Tensor,
    stream: Stream,
    count: int,
    precise: bool = False,
    stretch: Tensor = 1.0,
    jet: Jet | None = None,
) -> tuple[State, Tensor, Tensor, Tensor]:
    """The state, the residuals (count, groups, n), and their slopes in u and grad u.

    Each group is an independent frame of `count` directions, and a `precise` call has two.
    The curvature along a direction is a short difference of gradients, whose bias is in proportion
    to `stretch`: paths pass their stride, so that longer steps show both biases at once.
    That of any profiles comes from the chain rule instead, or is left out if their `jet` is given.
    """
    equation, groups = solution.inputs.equation, 1 + precise
    copies, local, adds_curvature = count * groups, solution, solution.solved and jet is None
    if solution.solved:
        jet = jet or Jet.of(solution.solved[0], t, x)
        local = solution.with_profiles(jet.tangent, solution.solved[1], solution.inputs)
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch([t, x])
        tape.watch([jet.value] if jet else [])
        u = local.call(t, x)
    sources = [t, x, jet.value] if jet else [t, x]
    by_time, gradient, *by_profiles = tape.gradient(u, sources, unconnected_gradients="zero")
    state = solution.decided(State(t, x, u, gradient))
    directions = solution.aligned(
        state, frames(stream.tile(groups), count, equation.noise_dim, equation.dtype)
    )
    each = state.tiled(copies)
    if (spacing := difference_step(solution.inputs.plan)) is not None:
        # A shorter one has less bias and more noise, which two groups tell from the error.
        spacing = _spacing(solution, each, directions, spacing / groups)
        spacing *= tf.cast(stretch, equation.dtype) ** 0.5
        # With one length for all rows, x would round the same way each time: a bias.
        spacing *= tf.tile(0.75 + 0.5 * stream.fork(1).uniform(1, equation.dtype), (copies, 1))
    if isinstance(solution, PooledSolution):  # its jets give the curvature, with the slope in time
        by_time = solution.generator_without_drift(t, x)
        noise = bend = tf.zeros_like(each.x)
    else:
        noise, bend = operator.noise_and_curvature(
            equation, local.varying, each, directions, spacing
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
        if adds_curvature and equation.quadratic:
            own = operator.quadratic_curvature(equation, state.tiled(copies), directions)
            curvature += 2 * tf.reshape(own, (count, groups, -1, 1))
        elif adds_curvature:
            basis, table = solution.profiles.basis, solution.profiles.table.value
            transport += by_profiles[0] * tap_motion.curvature(basis, table, state, stream.fork(2))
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
