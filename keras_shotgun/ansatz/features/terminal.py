"""A smooth g itself. If it is sharply curved where paths start, and u is not, it comes late."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.features.base import Evidence, Feature, Finding
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Tensor
from keras_shotgun.paths.sample import LEGS
from keras_shotgun.problem import gradient_of
from keras_shotgun.problem.term import Steering

# g is sharply curved at the start if its residual there is so many times that at the horizon.
_SHARP_CURVATURE = 5
# An index that explains this share of g's gradient says all that g itself would.
_WHOLLY_EXPLAINED = 0.99


@dataclass(frozen=True)
class Terminal(Feature):
    """The terminal value g(x)."""

    late: bool

    def detect(self, evidence: Evidence) -> Finding | None:
        """Applies to a smooth g: in its late form if g is sharply curved at the starts."""
        inputs, sample = evidence.inputs, evidence.sample
        # The logarithm of a power adds nothing, and may be singular before the horizon.
        if inputs.plan.terminal != "smooth" or inputs.equation.is_logarithmic:
            return None
        # Over a shape at rest, g costs a quadrature at each point, and slows convergence as well.
        if inputs.plan.transform == "rest_shape":
            return None
        # The guess for g holds the state still, which a control that is free to act would not do.
        if inputs.equation.region.guesses_terminal and inputs.equation.playing(Steering):
            return None
        starts, time_scale = tf.constant(sample.paths[0]), inputs.plan.time_scale
        found = (
            gradient_of(inputs.equation.terminal, starts)[1],
            inputs.terminal(tf.constant(sample.x)),
        )
        if not all(np.isfinite(part).all() for part in found):
            return None
        first, last = (np.abs(sample.residuals_of_g(k, time_scale / 256)).mean() for k in (0, LEGS))
        curved = not first < _SHARP_CURVATURE * (
            last + float(inputs.scales.u_scale[0]) / time_scale
        )
        needless = curved and evidence.found.get("index", Finding()).explains >= _WHOLLY_EXPLAINED
        return Finding() if curved == self.late and not needless else None

    def columns(self, inputs: Inputs, numbers: Tensor, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        return inputs.on_one_scale(inputs.equation.final_times(x), x, inputs.terminal(x))
