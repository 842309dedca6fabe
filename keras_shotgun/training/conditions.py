"""The parts of a loss that every method shares: the conditions, and the weights in time."""

from __future__ import annotations

import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.networks.inputs import Inputs
from keras_shotgun.networks.solution import Solution
from keras_shotgun.networks.walls import barrier_depths, relevance
from keras_shotgun.problem import State, barriers, exercise, gradient_of, surface
from keras_shotgun.sampling.sampler import Points
from keras_shotgun.training.emphasis import flux_reach

# Against the residual, in the pilot's units. The paper weighs every term alike.
_VALUE_WEIGHT = 3.0
_BOUNDARY_WEIGHT = 10.0
_RESIDUAL_WEIGHT_WITH_HINGES = 4.0


def solution_at(
    solution: Solution, points: Points, match_gradient: bool
) -> tuple[State, Tensor, State | None]:
    """The state at the points, its varying part, and the state at the horizon if g is soft."""
    equation, plan, at = solution.inputs.equation, solution.inputs.plan, solution.state
    t = equation.room_for_shot(points.t, plan.shot_dt)
    if points.ends is None or plan.terminal_form == "hard":
        state, varying = at(t, points.x, equation.needs_gradient)
        return state, varying, None
    end_t = equation.final_times(points.ends)
    if match_gradient != equation.needs_gradient:
        state, varying = at(t, points.x, equation.needs_gradient)
        return state, varying, at(end_t, points.ends, match_gradient)[0]
    # One call for both compiles faster.
    both, varying = at(
        tf.concat([t, end_t], 0), tf.concat([points.x, points.ends], 0), match_gradient
    )
    count = t.shape[0]
    state = both.map(lambda part: part[:count])
    return state, varying[:count], both.map(lambda part: part[count:])


def time_average(inputs: Inputs, squares: Tensor, t: Tensor) -> Tensor:
    """The mean of squared residuals (n,) at the times `t` (n, 1)."""
    if inputs.plan.hinges:  # which meet g nearly by themselves, and leave no layer to speak of
        squares *= _RESIDUAL_WEIGHT_WITH_HINGES
    elif inputs.plan.boundary_layer:
        # In a boundary layer the residual is large, and its noise would drown the rest.
        squares *= 2 * inputs.remaining(t[:, 0]) + 0.05
    return tf.reduce_mean(squares)


def condition_loss(solution: Solution, end: State | None, points: Points | None) -> Tensor:
    """The mismatch of the solution's state `end` with g, and at the boundary's `points`."""
    loss = (
        0.0 if end is None else _terminal_loss(solution.inputs, end, points and points.end_weights)
    )
    if points and (edge := points.edge) is not None:
        loss += _boundary_loss(solution, edge)
    if points and solution.inputs.plan.barrier_form == "soft":
        loss += _barrier_loss(solution, points.t, points.x)
    return loss


def _terminal_loss(inputs: Inputs, end: State, weights: Tensor) -> Tensor:
    """The mismatch with g, and with grad g if `end` has a gradient."""
    scales, equation = inputs.scales, inputs.equation
    if end.grad_u is None:
        value, loss = equation.terminal(end.x), 0.0
    else:
        value, gradient = gradient_of(equation.terminal, end.x)
        gap = tf.where(tf.math.is_finite(gradient), gradient, end.grad_u) - end.grad_u
        gap *= scales.units(end.x) / scales.u_scale
        loss = tf.reduce_sum(tf.square(gap), axis=1)
    weight = _VALUE_WEIGHT if inputs.plan.scaling else 1.0
    loss += weight * tf.square((end.u - value) / scales.u_scale)[:, 0]
    loss *= relevance(inputs, end.t, end.x)
    return tf.reduce_mean(loss if weights is None else loss * weights)


def _boundary_loss(solution: Solution, edge: surface.Edge) -> Tensor:
    inputs, equation = solution.inputs, solution.inputs.equation
    state = solution.state(edge.t, edge.x, equation.has_flux)[0]
    units = inputs.scales.x_unit * (flux_reach(inputs, state) if equation.has_flux else 1)
    gaps = surface.value_gap(equation, state, edge.normal, units)
    return _held(inputs, gaps, relevance(inputs, edge.t, edge.x))


def _barrier_loss(solution: Solution, t: Tensor, x: Tensor) -> Tensor:
    """At the point of the barrier that is nearest to each, as far as paths may get there."""
    inputs, equation = solution.inputs, solution.inputs.equation

    def depth(x: Tensor) -> Tensor:
        return tf.reduce_min(barrier_depths(inputs, t, x), axis=1, keepdims=True)

    feet = barriers.onto_zero(depth, x, inputs.scales.units(x))
    found = tf.abs(depth(feet)) < 1e-3
    feet = tf.where(found, feet, x)
    weights = tf.cast(found, x.dtype) * tf.exp(-tf.square(depth(x)))
    gaps = solution.call(t, feet) - exercise.at_barrier(equation, t, feet)
    return _held(inputs, gaps, weights[:, 0] * relevance(inputs, t, feet, on_barrier=True))


def _held(inputs: Inputs, gaps: Tensor, weights: Tensor) -> Tensor:
    squares = tf.square(gaps / inputs.scales.u_scale)[:, 0] * weights
    return (_BOUNDARY_WEIGHT if inputs.plan.scaling else 1.0) * tf.reduce_mean(squares)
