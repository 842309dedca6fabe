"""The shapes of the layers at walls."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.networks import walls
from keras_shotgun.networks.features.base import Evidence, Feature, Finding
from keras_shotgun.networks.inputs import Inputs
from keras_shotgun.problem.regularity import regularity_in_time

# More walls than this are summed up.
_FEW = 4


@dataclass(frozen=True)
class Layers(Feature):
    at_barriers: bool

    def detect(self, evidence: Evidence) -> Finding | None:
        inputs, sample = evidence.inputs, evidence.sample
        if not self.at_barriers:
            return None if inputs.findings.walls.gap_scales is None else Finding()
        smooth = inputs.equation.barriers and regularity_in_time(
            lambda t, x: walls.barrier_depths(inputs, t, x), sample.t, sample.x
        ) in ("smooth", "constant")
        return Finding() if smooth else None

    def columns(self, inputs: Inputs, numbers: Tensor, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        if self.at_barriers:
            depths = walls.barrier_depths(inputs, t, x)
        else:
            depths = walls.surface_depths(inputs, x)
        width = walls.layer_width(inputs, t)
        ratio = depths / width
        tail, bump = tf.math.erfc(ratio), tf.exp(-tf.square(ratio))
        # What a jump in the value has spread to, one in the slope, and a drift's effect on them.
        shapes = [tail, width * (bump - np.pi**0.5 * ratio * tail), width * bump]
        if depths.shape[1] <= _FEW:
            return tf.concat([depths, *shapes], axis=1)
        sums = [tf.reduce_sum(shape, axis=1, keepdims=True) for shape in shapes]
        return tf.concat([walls.product(1 - tail), *sums], axis=1)
