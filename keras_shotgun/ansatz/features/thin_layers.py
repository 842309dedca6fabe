"""The layers at a domain's surface that a drift or a reaction keeps thin.

Across a side, a u'' / 2 + b u' = c u has the solution exp(-rate depth), for an inward drift b.
"""

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.features.base import Evidence, Feature, Finding
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Tensor
from keras_shotgun.findings import TINY
from keras_shotgun.problem import evaluate, surface
from keras_shotgun.problem.operator import source_slopes

# In layers to a unit of x. The network learns thicker ones by itself.
_THIN = 15.0
# More sides than this would outweigh the network's other inputs.
_MOST_SIDES = 4
# A layer along a smaller share of the surface is not worth an input.
_LEAST_SHARE = 0.02


class ThinLayers(Feature):
    """The shape of the thin layer that a strong drift makes at a side."""

    # Few of the pilot's points lie in a layer.
    standardised = False

    def detect(self, evidence: Evidence) -> Finding | None:
        equation, sample = evidence.inputs.equation, evidence.sample
        if not (equation.has_surface and (domain := equation.domain) and domain.knows_its_extent):
            return None
        t, x = sample.time_at(0), tf.constant(sample.edge)
        sides = tf.argmin(gaps := domain.gaps(x), 1, "int32")
        state = evaluate(equation.initial_guess, t, x, True).finite(0.0)
        normal, (by_u, by_gradient) = domain.foot(x, sides)[1], source_slopes(equation, state)
        inward = np.sum((by_gradient - equation.drift(state)) * normal, axis=1)
        variance = np.sum(equation.transposed_diffusion(state, normal) ** 2, axis=1, dtype=float)
        rates = inward + np.sqrt(inward**2 + 2 * variance * np.maximum(by_u[:, 0], 0))
        rates = np.nan_to_num(rates / (variance + TINY)) * (variance > 0)
        rates *= surface.stops(equation, t, x).numpy()[:, 0]
        units = np.linalg.norm(normal * evidence.inputs.scales.x_unit, axis=1)
        columns = [
            np.median(rates[thin]) * (np.arange(gaps.shape[1]) == side)
            for side in range(gaps.shape[1])
            if np.mean(thin := (sides.numpy() == side) & (rates * units > _THIN)) > _LEAST_SHARE
        ]
        return Finding(np.transpose(columns)) if 0 < len(columns) <= _MOST_SIDES else None

    def columns(self, inputs: Inputs, numbers: Tensor, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        """The second shape lets the rate vary along the side."""
        assert inputs.equation.domain is not None
        depths = tf.maximum(inputs.equation.domain.smooth_gaps(x) @ numbers, -3)  # shots overshoot
        return tf.concat([tf.exp(-depths), depths * tf.exp(-depths)], axis=1)
