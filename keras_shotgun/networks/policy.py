"""The learned control."""

from __future__ import annotations

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.basics.weights import add_array
from keras_shotgun.networks.features import network_inputs
from keras_shotgun.networks.gated import affine, silu
from keras_shotgun.networks.inputs import Inputs
from keras_shotgun.problem import State
from keras_shotgun.sampling.hamiltonian import slope_and_change

_WIDTH, _FARTHEST_SEEN = 32, 3.0
# More controls than this get no matrix that mixes their slopes.
_MOST_MIXED = 160


class Policy(keras.layers.Layer):
    """resting + units (level + gate s + s K), with s the Hamiltonian's slope at rest.

    A small perceptron gives the level and the gate. Where the cost is curved, s is scaled into a
    Newton step, so that the control follows grad u without any lag; else it is bounded. Saved
    solvers depend on these formulas.
    """

    def __init__(self, inputs: Inputs, seed: int) -> None:
        equation = inputs.equation
        super().__init__(dtype=equation.dtype)
        count, rng = equation.control.dim, np.random.default_rng([seed, 1])
        given = 1 + inputs.clock(tf.zeros((1, 1), self.dtype)).shape[1]
        given += inputs.findings.summaries.summary_scale.shape[0] if inputs.plan.features else 0
        first = rng.standard_normal((equation.width + given + 1, _WIDTH)) / np.sqrt(given + 1)
        first[: equation.width] *= 0.3 * np.sqrt((given + 1) / equation.width)
        hidden = rng.standard_normal((_WIDTH + 1, _WIDTH)) * np.sqrt(2 / _WIDTH)
        self.first = add_array(self, "first", first, True)
        self.hidden = add_array(self, "hidden", hidden, True)
        self.last = add_array(self, "last", np.zeros((_WIDTH + 1, 2 * count)), True)
        self.mixing = None
        if 1 < count <= _MOST_MIXED:
            self.mixing = add_array(self, "mixing", np.zeros((count, count)), True)
        self.built = True

    def wish(self, inputs: Inputs, state: State) -> Tensor:
        """The change from the resting control, in its units, as if there were no bounds."""
        equation, scales, found = inputs.equation, inputs.scales, inputs.findings.controls
        t, x = state.t, equation.wrap(state.x)
        resting = State(t, x, state.u, state.grad_u, equation.resting_control(x))
        factor, weights = tf.unstack(found.slope_gains)
        newton = tf.abs(tf.sign(weights))
        slope, change = slope_and_change(equation, resting, newton * found.control_units)
        curvature = tf.reduce_sum(change * weights, 1, True) + 1 - tf.reduce_max(newton)
        slope *= factor / tf.maximum(curvature, 1e-3)
        slope = tf.where(newton > 0, slope, tf.tanh(slope))
        coordinates, others = network_inputs(inputs, t, inputs.relaxed(t, x))
        height = (state.u - inputs.trend(scales.u_trend, t)) / scales.u_scale
        # Each weight moves at the optimizer's rate, however many coordinates there are.
        coordinates *= min(1, 4 / equation.width**0.5)
        seen, slope = map(tf.stop_gradient, (tf.concat([coordinates, others, height], 1), slope))
        if equation.control._is_free:  # a wild guess at a rare state could ruin the policy's value
            seen = tf.clip_by_value(seen, -_FARTHEST_SEEN, _FARTHEST_SEEN)
        hidden = silu(affine(silu(affine(seen, self.first.value)), self.hidden.value))
        level, gate = tf.split(affine(hidden, self.last.value), 2, axis=1)
        wish = level + (newton + gate) * slope
        return wish if self.mixing is None else wish + slope @ self.mixing.value


def granted(inputs: Inputs, wish: Tensor) -> tuple[Tensor, Tensor]:
    """The control within its bounds, and by how many units the `wish` exceeds them."""
    control, found = inputs.equation.control, inputs.findings.controls
    change, (below, above) = wish * found.control_units, tf.unstack(found.open_bounds)
    # A bound at which the equation is singular is approached, and never reached.
    root = tf.sqrt(1 + 2 * (tf.nn.relu(-change) * below + tf.nn.relu(change) * above))
    wanted = found.resting_control + 2 * change / (root * (1 + root))
    allowed = tf.clip_by_value(wanted, control.low, control.high)
    return allowed, (wanted - allowed) / found.control_units
