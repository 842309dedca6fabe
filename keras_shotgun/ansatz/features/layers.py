"""The shapes of the layers at walls."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz import walls
from keras_shotgun.ansatz.features.base import Evidence, Feature, Finding
from keras_shotgun.ansatz.hinge import rounded_hinge
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Tensor
from keras_shotgun.problem.regularity import regularity_in_time
from keras_shotgun.problem.term import Wall

# More walls than this are summed up, since each would add four inputs.
_FEW = 4


@dataclass(frozen=True)
class Layers(Feature):
    """The distance to the walls of the terms or of the domain, and the layers' shapes there."""

    of_terms: bool

    def detect(self, evidence: Evidence) -> Finding | None:
        inputs, sample = evidence.inputs, evidence.sample
        if not self.of_terms:
            return None if inputs.findings.gap_scales is None else Finding()
        smooth = inputs.equation.playing(Wall) and regularity_in_time(
            lambda t, x: self._depths(inputs, t, x), sample.t, sample.x
        ) in ("smooth", "constant")
        return Finding() if smooth else None

    def _depths(self, inputs: Inputs, t: Tensor, x: Tensor) -> Tensor:
        if self.of_terms:
            return tf.concat(inputs.equation.depths(t, x), axis=1)
        return walls.surface_depths(inputs, x)

    def columns(self, inputs: Inputs, numbers: Tensor, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        depths, width = self._depths(inputs, t, x), walls.layer_width(inputs, t)
        tail, (hinge, bump) = tf.math.erfc(depths / width), rounded_hinge(depths, width / 2**0.5)
        # What a jump in the value has spread to, one in the slope, and a drift's effect on them.
        shapes = [tail, np.pi**0.5 * (hinge - depths), 2**0.5 * bump]
        if depths.shape[1] <= _FEW:
            return tf.concat([depths, *shapes], axis=1)
        sums = [tf.reduce_sum(shape, axis=1, keepdims=True) for shape in shapes]
        return tf.concat([walls.product(1 - tail), *sums], axis=1)
