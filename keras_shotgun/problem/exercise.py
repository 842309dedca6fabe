"""When one may stop, and when one should."""

from __future__ import annotations

import tensorflow as tf

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.problem import barriers
from keras_shotgun.problem.adapter import PDEAdapter
from keras_shotgun.problem.state import State
from keras_shotgun.problem.terms.early_exercise import SAME_TIME

# Of u's scale: where stopping pays nothing, a solution this far below zero is taken for zero.
_MARGIN = 0.02


def _is_among(equation: PDEAdapter, dates: Array, t: Tensor) -> Tensor:
    near = tf.abs(t - dates.astype(equation.dtype)) <= 3 * SAME_TIME * equation.horizon
    return tf.reduce_any(near, axis=1, keepdims=True)


def is_allowed(equation: PDEAdapter, t: Tensor) -> Tensor:
    if equation.dates is None:
        return tf.ones_like(t, "bool")
    return _is_among(equation, equation.dates, t)


def just_after(equation: PDEAdapter, t: Tensor) -> Tensor:
    """`t`, moved to the far side of a date that it is on: there u is the value of going on."""
    if not len(equation.breaks):
        return t
    step = 2 * SAME_TIME * equation.horizon
    return tf.where(
        _is_among(equation, equation.breaks, t), equation.period_end(t - 2 * step) + step, t
    )


def is_taken(equation: PDEAdapter, state: State, scale: Tensor) -> Tensor:
    """Whether to stop, if `state.u` is the value of going on, and `scale` the size of u.

    Nobody stops for nothing, unless that ends a cost.
    """
    value = equation.exercise_value(state.t, state.x)
    running_cost = equation.source(state._replace(u=0 * value, grad_u=0 * state.x))
    worthwhile = (value != 0) | (running_cost > 0) | (state.u < -_MARGIN * scale)
    return is_allowed(equation, state.t) & (value >= state.u) & worthwhile


def at_barrier(equation: PDEAdapter, t: Tensor, x: Tensor) -> Tensor:
    """What u tends to there: whoever may stop at any time does so just before the touch."""
    rebate = barriers.rebate(equation, t, x)
    return tf.maximum(rebate, equation.exercise_value(t, x)) if equation.is_american else rebate
