"""The mean square of the standardised coordinates."""

import tensorflow as tf

from keras_shotgun.ansatz.features.base import Evidence, Feature, Finding
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Tensor


class Radius(Feature):
    """The mean square of the standardised coordinates."""

    def detect(self, evidence: Evidence) -> Finding | None:
        return Finding()

    def columns(self, inputs: Inputs, numbers: Tensor, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        return tf.reduce_mean(tf.square(z), axis=1, keepdims=True)
