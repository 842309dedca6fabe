"""Summaries of x for the default network, in the order in which the pilot tries them."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.networks.features.base import Feature
from keras_shotgun.networks.features.extreme import Extreme
from keras_shotgun.networks.features.hinges import Hinges
from keras_shotgun.networks.features.index import Index
from keras_shotgun.networks.features.layers import Layers
from keras_shotgun.networks.features.own import Own
from keras_shotgun.networks.features.radius import Radius
from keras_shotgun.networks.features.running_cost import RunningCost
from keras_shotgun.networks.features.terminal import Terminal
from keras_shotgun.networks.inputs import Inputs

FEATURES: dict[str, Feature] = {
    "radius": Radius(),
    "index": Index(),
    "maximum": Extreme(1),
    "minimum": Extreme(-1),
    "hinges": Hinges(),
    "running_cost": RunningCost(),
    "terminal": Terminal(late=False),
    "late_terminal": Terminal(late=True),
    "own": Own(),
    "barrier": Layers(at_barriers=True),
    "surface": Layers(at_barriers=False),
}
# The profiles do the work of the others, which only older files use.
DEFAULT_FEATURES = tuple(name for name in FEATURES if name != "hinges")


def network_inputs(inputs: Inputs, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The coordinates; and the clock, with any summaries."""
    coordinates, others = inputs.coordinates(t, x), inputs.clock(t)
    if inputs.plan.features:
        others = tf.concat([others, summaries(inputs, t, x, coordinates)], axis=1)
    return coordinates, others


def raw_summaries(inputs: Inputs, t: Tensor, x: Tensor, z: Tensor) -> list[Tensor]:
    numbers, names = inputs.findings.summaries.numbers, inputs.plan.features
    return [FEATURES[name].columns(inputs, numbers.get(name), t, x, z) for name in names]


def summaries(inputs: Inputs, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
    """The plan's features, standardised: shape (n, k)."""
    found, parts = inputs.findings.summaries, raw_summaries(inputs, t, x, z)
    standard = (tf.concat(parts, 1) - inputs.trend(found.summary_trend, t)) / found.summary_scale
    late = [FEATURES[name].late for name in inputs.plan.features]
    fading = np.repeat(late, [part.shape[1] for part in parts]).astype(inputs.equation.dtype)
    return standard * (1 - inputs.remaining(t) * fading) if any(late) else standard
