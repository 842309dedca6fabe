"""The logarithm of each coordinate's noise, where that spans orders of magnitude.

Wealth with an income moves geometrically about a floor that depends on the time. Its noise is in
proportion to the distance from that floor, of which u is often a power.
"""

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.features.base import Evidence, Feature, Finding
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Tensor
from keras_shotgun.findings import TINY
from keras_shotgun.problem import State

# Each noise costs a call of the diffusion.
_MOST_NOISES = 8
# Of the logarithm. With less spread, the coordinates themselves do as well.
_LEAST_SPREAD = 0.5


class NoiseLevel(Feature):
    """The logarithm of a coordinate's noise, where that spans a wide range."""

    def detect(self, evidence: Evidence) -> Finding | None:
        """It goes with a solver's own logarithm of u, and adds to the logarithmic coordinates."""
        inputs, equation = evidence.inputs, evidence.inputs.equation
        if not equation.is_logarithmic or equation.coupled or equation.noise_dim > _MOST_NOISES:
            return None
        levels = _levels(inputs, evidence.t, evidence.x).numpy()
        chosen = (levels.std(axis=0) > _LEAST_SPREAD) & ~inputs.logarithmic_mask()
        return Finding(np.eye(equation.dim)[:, chosen]) if chosen.any() else None

    def columns(self, inputs: Inputs, numbers: Tensor, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        return _levels(inputs, t, x) @ numbers


def _levels(inputs: Inputs, t: Tensor, x: Tensor) -> Tensor:
    equation = inputs.equation
    axes = np.eye(equation.noise_dim, dtype=equation.dtype)
    squares = sum(tf.square(equation.diffusion(State(t, x), 0 * t + dw)) for dw in axes)
    return tf.math.log(squares + TINY) / 2
