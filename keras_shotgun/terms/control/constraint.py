"""What a `StateConstraint` asks of the control, and of u, on the surface.

The constraint holds in Soner's sense if nothing is gained by steering outwards from the control
that just stays on the surface. That is an inequality for the slope of u across it.
"""

from collections.abc import Iterator
from typing import Any

import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Tensor
from keras_shotgun.problem import PDEAdapter, State, gradient_of, surface
from keras_shotgun.terms.control.hamiltonian import first_order_slope

# Steps of Newton's method to that control. One is exact where the drift is affine in it.
_STEPS = 2
# Of the domain's size: a point that is so close to the surface counts as on it.
_ON_SURFACE = 1e-5


def _outward(equation: PDEAdapter, state: State, normal: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the drift along `normal`, (n, 1), and its gradient in the control."""

    def speed(control: Tensor) -> Tensor:
        return tf.reduce_sum(equation.drift(state._replace(control=control)) * normal, 1, True)

    return gradient_of(speed, state.control)


def _over_square(values: Tensor, way: Tensor) -> Tensor:
    return tf.math.divide_no_nan(values, tf.reduce_sum(tf.square(way), axis=1, keepdims=True))


def _along_surface(equation: PDEAdapter, term: Any, state: State, normal: Tensor) -> Tensor:
    """Returns the nearest control to that of `state` whose drift lies along the surface."""
    for _ in range(_STEPS):
        speed, way = _outward(equation, state, normal)
        control = state.control - _over_square(speed, way) * way
        state = state._replace(control=tf.clip_by_value(control, term.low, term.high))
    return tf.stop_gradient(state.control)


def pressure(equation: PDEAdapter, term: Any, state: State, normal: Tensor) -> Tensor:
    """Returns the constraint's Lagrange multiplier, in the units of grad u: (n, 1)."""
    state = state._replace(control=_along_surface(equation, term, state, normal))
    way, slope = _outward(equation, state, normal)[1], first_order_slope(equation, state)
    # A control that is at its bound cannot steer any further outwards.
    is_free = tf.where(way > 0, state.control < term.high, state.control > term.low)
    way = tf.stop_gradient(tf.where(is_free, way, 0))
    gain = tf.reduce_sum(tf.where(is_free, slope, 0) * way, axis=1, keepdims=True)
    return term._sense * tf.nn.relu(term._sense * _over_square(gain, way))


def kept_inside(inputs: Inputs, term: Any, state: State) -> Tensor:
    """Returns the control of `state`, changed where it would cross a limit that x is on."""
    equation = inputs.equation
    for normal in _limits(inputs, state):
        state = state.map(tf.stop_gradient)
        leaves = _outward(equation, state, normal)[0] > 0
        along = _along_surface(equation, term, state, normal)
        state = state._replace(control=tf.where(leaves, along, state.control))
    return state.control


def _limits(inputs: Inputs, state: State) -> Iterator[Tensor]:
    """Yields the outward normal of each kind of limit, or zeros for a point that is not on it."""
    equation, bounds, units = inputs.equation, inputs.findings.bounds, inputs.scales.x_unit
    if equation.constrains_control and equation.domain:
        piece = tf.argmin(equation.domain.gaps(state.x), axis=1, output_type="int32")
        foot, normal = equation.domain.foot(state.x, piece)
        is_on = tf.reduce_max(tf.abs(foot - state.x) / units, axis=1, keepdims=True) <= _ON_SURFACE
        yield tf.where(is_on & surface.constrains(equation, state.t, foot), normal, 0)
    if bounds.floors is not None and bounds.positive is not None:
        # Training stops at a floor above ruin. A policy that went on would find u unchecked there.
        yield -tf.cast((state.x <= bounds.floors) & (bounds.positive > 0), state.x.dtype)
