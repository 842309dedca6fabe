"""The user's own `summaries`."""

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.features.base import Evidence, Feature, Finding
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Tensor
from keras_shotgun.findings import TINY
from keras_shotgun.paths.sample import LEGS
from keras_shotgun.problem.regularity import regularity


class Own(Feature):
    """The equation's own `summaries`."""

    def detect(self, evidence: Evidence) -> Finding | None:
        inputs, sample = evidence.inputs, evidence.sample
        if not inputs.equation.has("summaries"):
            return None

        def midway(x: Tensor) -> Tensor:
            t = 0 * x[:, :1] + sample.times[LEGS // 2]
            columns = self.columns(inputs, None, t, x, None)
            return tf.reduce_sum(columns / (np.std(columns, axis=0) + TINY), 1, keepdims=True)

        if (kind := regularity(midway, sample.paths[LEGS // 2])) in ("kinked", "discontinuous"):
            raise ValueError(
                f"`summaries` must be smooth before the horizon, and is {kind}: u would inherit "
                "its corners. Round them, for example with `ops.softplus` for `ops.relu`."
            )
        return Finding()

    def columns(self, inputs: Inputs, numbers: Tensor, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        return inputs.equation.call("summaries", t=t, x=inputs.findings.bounds.reflect(x))
