"""The layers that u forms at the walls of terms, and at a surface whose conditions g does not meet.

At a depth d from a wall, and a time τ before the horizon, a jump has spread to erf(d / sqrt(2 τ)).
Saved solvers depend on every formula and constant here.
"""

from collections.abc import Callable

import tensorflow as tf

from keras_shotgun.ansatz.date_layers import date_layers
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.kink import kink_depth
from keras_shotgun.basics import Tensor

# Training cannot resolve a layer that is younger than so many times the plan's `resolution`.
_YOUNGEST = 12


def surface_depths(inputs: Inputs, x: Tensor) -> Tensor:
    """Returns the distance to each piece of the surface, in units of the noise across it."""
    assert inputs.equation.domain is not None
    return inputs.equation.domain.smooth_gaps(x) / inputs.findings.gap_scales


def layer_width(inputs: Inputs, t: Tensor) -> Tensor:
    """Returns √(2τ) for the share τ of the time that is left: the width of a wall's layer."""
    left = tf.abs(inputs.remaining(t)) if inputs.equation.timed else tf.ones_like(t)
    return tf.sqrt(2 * left + 1e-8)


def product(factors: Tensor) -> Tensor:
    """Returns each row's product. That of TensorFlow has a gradient that divides by zero."""
    return folded(tf.multiply, factors)


def folded(pair: Callable[[Tensor, Tensor], Tensor], columns: Tensor) -> Tensor:
    """Returns each row reduced by `pair`, half against half: (n, 1)."""
    while (half := columns.shape[1] // 2) > 0:
        paired = pair(columns[:, :half], columns[:, half : 2 * half])
        # XLA can abort on a slice without columns.
        is_odd = columns.shape[1] % 2
        columns = tf.concat([paired, columns[:, -1:]], axis=1) if is_odd else paired
    return columns


def point_weights(inputs: Inputs, t: Tensor, x: Tensor, on_wall: bool = False) -> Tensor:
    """Returns each point's weight in a loss, (n,): zero beyond a wall, and at corners."""
    equation, depths = inputs.equation, inputs.equation.depths(t, x)
    depths += [] if inputs.findings.gap_scales is None else [surface_depths(inputs, x)]
    if inputs.plan.hinges:
        depths.append(kink_depth(inputs, t, x))
    envelope = equation.envelope(x)  # errors count relative to it
    of_terms = envelope[:, 0] ** -2 if tf.is_tensor(envelope) else 1.0
    if equation.quadratic and equation.quadratic.is_peak:
        of_terms *= equation.quadratic.peak(t, x)[1][:, 0] ** -2
    if "period_u" in inputs.findings.numbers:
        of_terms *= inputs.of_period("period_u", t)[:, 1] ** -2
    young = _YOUNGEST * inputs.plan.resolution
    for layer in date_layers(inputs, t, x):
        age = layer.left + tf.reduce_min(tf.square(layer.depths), axis=1, keepdims=True)
        of_terms *= tf.stop_gradient(tf.where(layer.is_ahead, (age / (age + young)) ** 4, 1)[:, 0])
    if not depths:
        return of_terms
    weight = tf.cast(equation.is_alive(t, x) | on_wall, x.dtype)
    if equation.timed:
        nearest = tf.reduce_min(tf.square(tf.concat(depths, 1)), 1, keepdims=True)
        age = tf.abs(inputs.remaining(t)) + nearest
        weight *= (age / (age + young / inputs.plan.time_scale)) ** 4
    return of_terms * tf.stop_gradient(weight[:, 0])
