"""What Deep BSDE trains in place of a function of (t, x)."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.basics import Tensor
from keras_shotgun.basics.weights import add_array
from keras_shotgun.exceptions import START_ONLY
from keras_shotgun.problem import gradient_of

# A point within this relative distance is x0, rounded to float32.
_ROUNDING = 1e-6


class StartValues(Solution):
    """u and grad u at (0, x0), and one sub-network for grad u at each later time step."""

    start_only = True

    def __init__(self, inputs: Inputs, seed: int, steps: int) -> None:
        super().__init__(inputs, None, seed, copies=steps - 1)
        self.level = add_array(self, "level", np.zeros(1), True)
        # Not zero, where a source like |grad u| has no derivative.
        self.slope = add_array(self, "slope", np.full(inputs.equation.dim, 1e-3), True)

    def later_gradient(self, t: Tensor, x: Tensor, kernels: Sequence[Tensor]) -> Tensor:
        """A sub-network is a potential, so that it can use the same inputs as other methods."""
        return self.scale * gradient_of(lambda x: self._network(t, x, kernels), x)[1]

    def _at_start(self, t: Tensor, x: Tensor) -> Tensor:
        x0 = self.inputs.equation.pde.x0.astype(self.dtype)
        return tf.equal(t, 0) & tf.reduce_all(
            tf.abs(x - x0) <= _ROUNDING * abs(x0), 1, keepdims=True
        )

    def varying(self, t: Tensor, x: Tensor) -> Tensor:
        """Has the trained value and gradient at the start, and is NaN elsewhere."""
        inputs = self.inputs
        x0 = tf.constant(inputs.equation.pde.x0, self.dtype)
        slope = self.slope.value / (inputs.scales.units(x0) * inputs.equation.dim**0.5)
        plane = self.level.value + tf.reduce_sum((x - x0) * slope, axis=1, keepdims=True)
        value = self.scale * plane + inputs.trend(inputs.scales.u_trend, t, constant=False)
        return tf.where(self._at_start(t, x), value, tf.constant(np.nan, self.dtype))

    def reported(self, t: Tensor, x: Tensor) -> Tensor:
        check = tf.debugging.Assert(tf.reduce_all(self._at_start(t, x)), [START_ONLY])
        with tf.control_dependencies([check]):
            return super().reported(t, x)
