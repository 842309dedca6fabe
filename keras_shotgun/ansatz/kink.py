"""The one kink of a payoff, rounded by widths that the network learns.

A price is a smooth function of its implied volatility, however sharp it is in x. Saved solvers
depend on every formula and constant here.
"""

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.features.index import Index
from keras_shotgun.ansatz.hinge import rounded_hinge
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Tensor

# Three widths can mimic the skew and the tails of a distribution.
HINGES = 3
# Of the noise over the horizon: the width at the horizon, which keeps the ratios finite.
_SHARPEST = 1e-3


def index_at(inputs: Inputs, t: Tensor, x: Tensor) -> Tensor:
    """Returns the index, the sum over the coordinates of which g is a function: (n, 1)."""
    return Index().columns(inputs, inputs.findings.numbers["index"], t, x, None)


def kink_depth(inputs: Inputs, t: Tensor, x: Tensor) -> Tensor:
    """The signed distance from the kink, in units of the noise over the horizon."""
    kink = inputs.findings.summaries.kink
    return (index_at(inputs, t, x) - kink[0]) / kink[1]


def rounded_kink(inputs: Inputs, t: Tensor, x: Tensor, outputs: Tensor) -> Tensor:
    """A sum of hinges in the index. The network's `outputs` set their sizes, places and widths."""
    jump, dtype = inputs.findings.summaries.kink[2], inputs.equation.dtype
    sizes, shifts, widths = tf.split(outputs, 3, axis=1)
    left = tf.abs(inputs.remaining(t))
    along = kink_depth(inputs, t, x) + 0.3 * left * shifts
    variances = (left + _SHARPEST**2) * (tf.nn.softplus(4 + 8 * widths) / 4 + 1e-4)
    width = tf.sqrt(variances) * np.exp(np.linspace(-0.4, 0.4, sizes.shape[1], dtype=dtype))
    hinges = rounded_hinge(along, width)[0]
    return jump * tf.reduce_mean((1 + sizes) * hinges, axis=1, keepdims=True) / 2
