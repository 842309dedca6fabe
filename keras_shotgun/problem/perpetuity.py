"""The guess that stands in for g on an infinite horizon. Saved solvers depend on its formula."""

from __future__ import annotations

from typing import TYPE_CHECKING

import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.problem.state import State
from keras_shotgun.problem.term import Steering

if TYPE_CHECKING:
    from keras_shotgun.problem.adapter import PDEAdapter


def zero_state(equation: PDEAdapter, x: Tensor, control: Tensor = None) -> State:
    """Returns the state at `x` in which every unknown and its gradient are zero."""
    zeros, widths = tf.zeros_like(x[:, :1]), equation.argument_widths("source")
    others = {k: tf.tile(zeros, (1, widths[k])) for k in equation.reads_unknowns}
    return State(zeros, x, zeros, tf.zeros_like(x), control, **others)


def perpetuity(equation: PDEAdapter, x: Tensor) -> Tensor:
    """Returns what it is worth to stay at x for ever."""
    x = tf.convert_to_tensor(x, equation.dtype)
    control = next((term.holding_control(x) for term in equation.playing(Steering)), None)
    source = equation.users.source(zero_state(equation, x, control))
    return equation.pde._transformed(-source / (equation.discount or 1.0))
