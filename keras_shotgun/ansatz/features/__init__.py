"""Summaries of x for the default network, in the order in which the pilot tries them."""

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.features.base import Feature
from keras_shotgun.ansatz.features.corners import Corners
from keras_shotgun.ansatz.features.dates import Dates
from keras_shotgun.ansatz.features.extreme import Extreme
from keras_shotgun.ansatz.features.hinges import Hinges
from keras_shotgun.ansatz.features.index import Index
from keras_shotgun.ansatz.features.layers import Layers
from keras_shotgun.ansatz.features.markers import Markers
from keras_shotgun.ansatz.features.noise_level import NoiseLevel
from keras_shotgun.ansatz.features.own import Own
from keras_shotgun.ansatz.features.radius import Radius
from keras_shotgun.ansatz.features.running_cost import RunningCost
from keras_shotgun.ansatz.features.terminal import Terminal
from keras_shotgun.ansatz.features.thin_layers import ThinLayers
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Tensor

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
    "noise_level": NoiseLevel(),
    "barrier": Layers(of_terms=True),
    "surface": Layers(of_terms=False),
    "thin_layers": ThinLayers(),
    "corners": Corners(),
    "dates": Dates(),
    "unknowns": Markers(),
}
# Only older files and Deep BSDE use the hinges, whose work the profiles do.
DEFAULT_FEATURES = tuple(name for name in FEATURES if name != "hinges")


def network_inputs(inputs: Inputs, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The coordinates; and the clock, with any summaries."""
    coordinates, others = inputs.coordinates(t, x), inputs.clock(t)
    if inputs.plan.features:
        others = tf.concat([others, summaries(inputs, t, x, coordinates)], axis=1)
    return coordinates, others


def raw_summaries(inputs: Inputs, t: Tensor, x: Tensor, z: Tensor) -> list[Tensor]:
    """Returns the columns of each of the plan's features, before they are standardised."""
    numbers, names = inputs.findings.numbers, inputs.plan.features
    return [FEATURES[name].columns(inputs, numbers.get(name), t, x, z) for name in names]


def summaries(inputs: Inputs, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
    """The plan's features, standardised: shape (n, k)."""
    found, parts = inputs.findings.summaries, raw_summaries(inputs, t, x, z)
    standard = (tf.concat(parts, 1) - inputs.trend(found.summary_trend, t)) / found.summary_scale
    late = [FEATURES[name].late for name in inputs.plan.features]
    fading = np.repeat(late, [part.shape[1] for part in parts]).astype(inputs.equation.dtype)
    return standard * (1 - inputs.remaining(t) * fading) if any(late) else standard
