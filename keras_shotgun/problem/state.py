"""A batch of points with the solution there, and how to take its gradient."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from keras_shotgun.basics import Tensor

Field = Callable[[Tensor, Tensor], Tensor]


class State(NamedTuple):
    """A batch of points, with the solution there as far as somebody needs it."""

    t: Tensor
    x: Tensor
    u: Tensor = None
    grad_u: Tensor = None
    control: Tensor = None  # without one, the equation's nominal control applies
    # Of a system: every unknown (n, k), and their gradients (n, k dim). The pilot guesses them.
    all_u: Tensor = None
    all_grad_u: Tensor = None

    def map(self, function: Callable[[Tensor], Tensor]) -> State:
        return State(*(None if part is None else function(part) for part in self))

    def tiled(self, copies: Tensor) -> State:
        return self.map(lambda part: tf.tile(part, (copies, 1)))

    def finite(self, fill: float) -> State:
        return self.map(lambda part: tf.where(tf.math.is_finite(part), part, fill))


def gradient_of(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """A row-wise scalar function and its gradient, which is zero if it ignores `x`."""
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(x)
        value = function(x)
    gradient = tape.gradient(value, x)
    return value, tf.zeros_like(x) if gradient is None else tf.convert_to_tensor(gradient)


def evaluate(field: Field, t: Tensor, x: Tensor, gradient: bool) -> State:
    """Returns a function's values at some points, and its gradient in x if that is asked for."""
    if not gradient:
        return State(t, x, field(t, x))
    return State(t, x, *gradient_of(lambda point: field(t, point), x))
