"""Which period between two dates a point is in, and the shapes of the layers before its end."""

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.date_layers import Layer, date_layers
from keras_shotgun.ansatz.features.base import Evidence, Feature, Finding
from keras_shotgun.ansatz.hinge import rounded_hinge
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.walls import product
from keras_shotgun.basics import Tensor

# Up to so many dates each get an input. Between more, u changes little from one to the next.
_FEW_DATES = 12
# More steps of one term are summed up, since each would add four inputs.
_FEW_STEPS = 3


class Dates(Feature):
    """Tells the network which period a time is in, and the shapes of the layers before dates."""

    # The pilot's few times may all fall on dates, where a layer has no width.
    standardised = False

    def detect(self, evidence: Evidence) -> Finding | None:
        inputs = evidence.inputs
        return Finding() if inputs.equation.has_events or inputs.plan.date_steps else None

    def columns(self, inputs: Inputs, numbers: Tensor, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        equation, end = inputs.equation, 0 * t + inputs.equation.period_end(t)
        columns = [3.5 * (end / equation.horizon - 0.5)]
        if 1 < len(equation.dates) <= _FEW_DATES:
            columns.append(tf.cast(end == equation.dates.astype(equation.dtype), t.dtype))
        for layer in date_layers(inputs, t, x):
            shapes = _shapes(layer, equation.horizon)
            columns.append(tf.concat(shapes, axis=1) * tf.cast(layer.is_ahead, t.dtype))
        return tf.concat(columns, axis=1)


def _shapes(layer: Layer, horizon: float) -> list[Tensor]:
    """A kink's shapes fade with their width, or the network could make a step where u has none."""
    width, shapes = tf.sqrt(layer.left), []
    ratio, fading = layer.depths / width, width / layer.longest**0.5
    step, bump = tf.math.erf(ratio / np.sqrt(2)), tf.exp(-tf.square(ratio) / 2)
    both = [fading * bump, tf.tanh(layer.depths / (3 * layer.longest**0.5))]
    if layer.steps:
        shapes += [part[:, : layer.steps] for part in (step, bump, *both)]
    if layer.steps < ratio.shape[1]:
        hinge = rounded_hinge(layer.depths, width)[0] / horizon**0.5
        shapes += [part[:, layer.steps :] for part in (hinge, fading * step, *both)]
    shapes = [_mean(part) if part.shape[1] > _FEW_STEPS else part for part in shapes]
    if layer.steps > _FEW_STEPS:  # a barrier's levels must all be positive
        shapes.append(product((1 + step[:, : layer.steps]) / 2))
    return shapes


def _mean(columns: Tensor) -> Tensor:
    return tf.reduce_mean(columns, axis=1, keepdims=True)
