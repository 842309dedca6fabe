"""What Deep BSDE trains in place of a function of (t, x)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import tensorflow as tf

from keras_shotgun.arguments import Array, Tensor
from keras_shotgun.exceptions import START_ONLY
from keras_shotgun.networks import add_array
from keras_shotgun.pdes.equation import Equation, gradient_of
from keras_shotgun.plan import Plan
from keras_shotgun.solution import Solution


class StartValues(Solution):
    """u and grad u at (0, x0), and one sub-network for grad u at each later time step."""

    everywhere = False

    def __init__(
        self, equation: Equation, plan: Plan, statistics: Mapping[str, Array], seed: int, steps: int
    ) -> None:
        super().__init__(equation, plan, statistics, None, seed, copies=steps - 1)
        self._tracker.unlock()
        self.level = add_array(self, "level", np.zeros(1), True)
        # Not zero, where a source like |grad u| has no derivative.
        self.slope = add_array(self, "slope", np.full(equation.dim, 1e-3), True)

    def later_gradient(self, t: Tensor, x: Tensor, kernels: Sequence[Tensor]) -> Tensor:
        """A sub-network is a potential, so that it can use the same inputs as other methods."""
        return self.scale * gradient_of(lambda x: self._network(t, x, kernels), x)[1]

    def _at_start(self, t: Tensor, x: Tensor) -> Tensor:
        x0 = self.features.equation.pde.x0.astype(self.dtype)
        return tf.equal(t, 0) & tf.reduce_all(tf.abs(x - x0) <= 1e-6 * abs(x0), 1, keepdims=True)

    def varying(self, t: Tensor, x: Tensor) -> Tensor:
        """Has the trained value and gradient at the start, and is NaN elsewhere."""
        features = self.features
        x0 = tf.constant(features.equation.pde.x0, self.dtype)
        slope = self.slope.value / (features.units(x0) * features.equation.dim**0.5)
        plane = self.level.value + tf.reduce_sum((x - x0) * slope, axis=1, keepdims=True)
        value = self.scale * plane + features.trend("u_trend", t, constant=False)
        return tf.where(self._at_start(t, x), value, tf.constant(np.nan, self.dtype))

    def reported(self, t: Tensor, x: Tensor) -> Tensor:
        check = tf.debugging.Assert(tf.reduce_all(self._at_start(t, x)), [START_ONLY])
        with tf.control_dependencies([check]):
            return super().reported(t, x)
