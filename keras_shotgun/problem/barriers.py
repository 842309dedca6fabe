"""The region that an equation's barriers leave to its paths."""

from __future__ import annotations

from collections.abc import Callable

import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.problem.adapter import PDEAdapter
from keras_shotgun.problem.state import gradient_of


def _each(equation: PDEAdapter, part: str, t: Tensor, x: Tensor) -> list[Tensor]:
    return [equation.call(f"{place}.{part}", t=t, x=x) for place in equation.barriers]


def levels(equation: PDEAdapter, t: Tensor, x: Tensor) -> Tensor:
    """Those of all the barriers, (n, k)."""
    return tf.concat(_each(equation, "level", t, x), axis=1)


def values(equation: PDEAdapter, t: Tensor, x: Tensor) -> Tensor:
    """One column for each barrier."""
    return tf.concat(_each(equation, "value", t, x), axis=1)


def lowest_level(equation: PDEAdapter, t: Tensor, x: Tensor) -> Tensor:
    return tf.reduce_min(levels(equation, t, x), axis=1, keepdims=True)


def alive(equation: PDEAdapter, t: Tensor, x: Tensor) -> Tensor:
    """Where the equation holds: booleans, (n, 1)."""
    if not equation.barriers:
        return tf.ones_like(t, "bool")
    return lowest_level(equation, t, x) > 0


def rebate(equation: PDEAdapter, t: Tensor, x: Tensor) -> Tensor:
    """The value of the barrier whose level is lowest, (n, 1)."""
    if len(equation.barriers) == 1:
        return values(equation, t, x)
    lowest = [tf.reduce_min(level, axis=1) for level in _each(equation, "level", t, x)]
    return tf.gather(
        values(equation, t, x), tf.argmin(tf.stack(lowest, 1), 1)[:, None], batch_dims=1
    )


def onto_zero(level: Callable[[Tensor], Tensor], x: Tensor, units: Tensor) -> Tensor:
    """Points close to `x` at which `level` is zero, by Newton's method."""
    for _ in range(3):
        height, slope = gradient_of(level, x)
        size = tf.reduce_sum(tf.square(slope * units), axis=1, keepdims=True)
        moved = x - tf.math.divide_no_nan(height, size) * slope * tf.square(units)
        x = tf.where(tf.math.is_finite(level(moved)), moved, x)
    return tf.stop_gradient(x)
