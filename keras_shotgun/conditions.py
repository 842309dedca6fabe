"""The parts of a loss that every method shares: the conditions, and the weights in time."""

from __future__ import annotations

import tensorflow as tf

from keras_shotgun.arguments import Tensor
from keras_shotgun.features import Features
from keras_shotgun.pdes.equation import State, gradient_of
from keras_shotgun.solution import Solution

# Against the residual, in the pilot's units. The paper weighs every term alike.
_VALUE_WEIGHT = 3.0
_BOUNDARY_WEIGHT = 10.0


def time_average(features: Features, squares: Tensor, t: Tensor) -> Tensor:
    """The mean of squared residuals (n,) at the times `t` (n, 1)."""
    if features.plan.boundary_layer:
        # In a boundary layer the residual is large, and its noise would drown the rest.
        squares *= 2 * features.remaining(t[:, 0]) + 0.05
    return tf.reduce_mean(squares)


def condition_loss(solution: Solution, end: State | None, edge: State | None) -> Tensor:
    """The mismatch of the solution's state `end` with g, and at the boundary's points `edge`."""
    loss = 0.0 if end is None else _terminal_loss(solution.features, end)
    if edge is not None:
        loss += _boundary_loss(solution.features, solution.state(edge.t, edge.x, False)[0])
    return loss


def _terminal_loss(features: Features, end: State) -> Tensor:
    """The mismatch with g, and with grad g if `end` has a gradient."""
    statistics, equation = features.statistics, features.equation
    if end.grad_u is None:
        value, loss = equation.terminal(end.x), 0.0
    else:
        value, gradient = gradient_of(equation.terminal, end.x)
        gap = tf.where(tf.math.is_finite(gradient), gradient, end.grad_u) - end.grad_u
        gap *= features.units(end.x) / statistics["u_scale"]
        loss = tf.reduce_mean(tf.reduce_sum(tf.square(gap), axis=1))
    weight = _VALUE_WEIGHT if features.plan.scaling else 1.0
    return loss + weight * tf.reduce_mean(tf.square((end.u - value) / statistics["u_scale"]))


def _boundary_loss(features: Features, edge: State) -> Tensor:
    gap = (edge.u - features.equation.boundary(edge.t, edge.x)) / features.statistics["u_scale"]
    return (_BOUNDARY_WEIGHT if features.plan.scaling else 1.0) * tf.reduce_mean(tf.square(gap))
