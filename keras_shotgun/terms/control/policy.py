"""The learned control."""

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.features import network_inputs
from keras_shotgun.ansatz.gated import affine, silu
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Tensor
from keras_shotgun.basics.weights import add_array
from keras_shotgun.problem import State
from keras_shotgun.terms.control.hamiltonian import slope_and_change

# The slope does most of the work, so a small perceptron is enough.
_WIDTH = 32
# In standard deviations: a wild guess at a rarer state could ruin the policy's value.
_FARTHEST_SEEN = 3.0
# More controls than this get no matrix that mixes their slopes: SOAP could not precondition it.
_MOST_MIXED = 160


class Policy(keras.layers.Layer):
    """nominal + units (level + gate s + s K), with s the Hamiltonian's slope at the nominal.

    A small perceptron gives the level and the gate. Where the cost is curved, s is scaled into a
    Newton step, so that the control follows grad u without any lag; else it is bounded. Saved
    solvers depend on these formulas.
    """

    def __init__(self, inputs: Inputs, count: int, seed: int) -> None:
        equation = inputs.equation
        super().__init__(dtype=equation.dtype)
        rng = np.random.default_rng([seed, 1])
        width = int(dict(inputs.plan.network_options).get("policy_width", _WIDTH))
        given = 1 + inputs.clock(tf.zeros((1, 1), self.dtype)).shape[1]
        given += inputs.findings.summaries.summary_scale.shape[0] if inputs.plan.features else 0
        first = rng.standard_normal((equation.width + given + 1, width)) / np.sqrt(given + 1)
        first[: equation.width] *= 0.3 * np.sqrt((given + 1) / equation.width)
        hidden = rng.standard_normal((width + 1, width)) * np.sqrt(2 / width)
        self.first = add_array(self, "first", first, True)
        self.hidden = add_array(self, "hidden", hidden, True)
        self.last = add_array(self, "last", np.zeros((width + 1, 2 * count)), True)
        self.mixing = None
        if 1 < count <= _MOST_MIXED:
            self.mixing = add_array(self, "mixing", np.zeros((count, count)), True)
        self.built = True

    def change(self, inputs: Inputs, state: State, is_free: bool) -> Tensor:
        """Returns the change from the nominal control, in its units, as if there were no bounds."""
        equation, scales, found = inputs.equation, inputs.scales, inputs.equation.term_state
        t, x = state.t, equation.wrap(state.x)
        nominal = state._replace(x=x, control=equation.control(x))
        factor, weights = tf.unstack(found["slope_gains"])
        newton = tf.abs(tf.sign(weights))
        slope, change = slope_and_change(equation, nominal, newton * found["control_units"])
        curvature = tf.reduce_sum(change * weights, 1, True) + 1 - tf.reduce_max(newton)
        slope *= factor / tf.maximum(curvature, 1e-3)
        slope = tf.where(newton > 0, slope, tf.tanh(slope))
        coordinates, others = network_inputs(inputs, t, inputs.relaxed(t, x))
        height = (
            inputs.on_one_scale(t, x, state.u) - inputs.trend(scales.u_trend, t)
        ) / scales.u_scale
        # Each weight moves at the optimizer's rate, however many coordinates there are.
        coordinates *= min(1, 4 / equation.width**0.5)
        seen, slope = map(tf.stop_gradient, (tf.concat([coordinates, others, height], 1), slope))
        if is_free:
            seen = tf.clip_by_value(seen, -_FARTHEST_SEEN, _FARTHEST_SEEN)
        hidden = silu(affine(silu(affine(seen, self.first.value)), self.hidden.value))
        level, gate = tf.split(affine(hidden, self.last.value), 2, axis=1)
        change = level + (newton + gate) * slope
        return change if self.mixing is None else change + slope @ self.mixing.value
