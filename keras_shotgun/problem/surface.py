"""How far a function is from meeting the conditions on a domain's surface."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.problem.adapter import PDEAdapter
from keras_shotgun.problem.boundaries.base import Condition
from keras_shotgun.problem.state import State, gradient_of


class Edge(NamedTuple):
    """Points of the surface, with the outward normals if a flux needs them."""

    t: Tensor
    x: Tensor
    normal: Tensor = None

    def map(self, function: Callable[[Tensor], Tensor]) -> Edge:
        return Edge(*(None if part is None else function(part) for part in self))


def stops(equation: PDEAdapter, t: Tensor, x: Tensor) -> Tensor:
    """Where a value is given, and not a flux: booleans, (n, 1)."""
    return equation.applying(t, x, lambda _, condition: float(not condition._stops)) == 0


def constrains(equation: PDEAdapter, t: Tensor, x: Tensor) -> Tensor:
    """Where the control must not cross the surface: booleans, (n, 1)."""
    return equation.applying(t, x, lambda _, condition: float(condition._needs_control)) > 0


def mismatch(equation: PDEAdapter, state: State, normal: Tensor) -> Tensor:
    """What the conditions ask for less what `state` has: in u, or else in its normal derivative."""

    def gap(place: str, condition: Condition) -> Tensor:
        value = equation.call(f"{place}.value", **state._asdict(), normal=normal)
        return value - condition._found(equation, state, normal)

    if not equation.has_flux:
        return equation.boundary(state.t, state.x) - state.u
    return equation.applying(state.t, state.x, gap)


def mismatch_and_slope(equation: PDEAdapter, state: State, normal: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the mismatch and its slope in u: -1 for a given value, or else Robin's factor."""
    return gradient_of(lambda u: mismatch(equation, state._replace(u=u), normal), state.u)


def value_gap(equation: PDEAdapter, state: State, normal: Tensor, units: Tensor) -> Tensor:
    """The mismatch in units of u. A flux acts over `units` of x, or less if it pulls u back."""
    if not equation.has_flux:
        return mismatch(equation, state, normal)
    gap, slope = mismatch_and_slope(equation, state, normal)
    length = tf.norm(normal * units, axis=1, keepdims=True)
    length = tf.stop_gradient(length / (1 + tf.abs(slope) * length))
    return tf.where(stops(equation, state.t, state.x), gap, length * gap)


def project_to_zero(level: Callable[[Tensor], Tensor], x: Tensor, units: Tensor) -> Tensor:
    """Returns points close to `x` at which `level` is zero, by three steps of Newton's method."""
    for _ in range(3):
        height, slope = gradient_of(level, x)
        size = tf.reduce_sum(tf.square(slope * units), axis=1, keepdims=True)
        moved = x - tf.math.divide_no_nan(height, size) * slope * units**2
        x = tf.where(tf.math.is_finite(level(moved)), moved, x)
    return tf.stop_gradient(x)
