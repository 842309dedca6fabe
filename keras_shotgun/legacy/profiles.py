"""The profiles of formats 3 and 4: along fixed directions, and trained by the optimizer."""

from __future__ import annotations

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.hinge import rounded_hinge
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.profiles import chebyshev
from keras_shotgun.basics import Tensor
from keras_shotgun.basics.weights import add_array


class RidgeProfiles(keras.layers.Layer):
    """Σ w_ikj B_k(p_i) T_j(t), which starts at zero. The T_j are Chebyshev polynomials.

    The B_k are p, p² and Chebyshev polynomials of a bounded function of p. Along a kink, p is
    measured in the width that the noise has given it, and the B_k are rounded hinges and bumps.
    """

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(dtype=inputs.equation.dtype)
        options = dict(inputs.plan.network_options)
        self.degree = int(options["profile_degree"])
        self.times = int(options["profile_times"]) if inputs.equation.timed else 1
        if inputs.findings.ridges.kink_widths is not None:
            self.degree //= 3
        # One row a direction, so that SOAP preconditions all their bases together.
        shape = inputs.plan.profiles, (2 + self.degree) * self.times
        self.table = add_array(self, "table", np.zeros(shape), True)
        self.built = True

    def total(self, inputs: Inputs, t: Tensor, x: Tensor, coordinates: Tensor) -> Tensor:
        ridges, along = inputs.findings.ridges, coordinates
        if ridges.normals is not None:
            along = inputs.trend([x @ normals for normals in tf.unstack(ridges.normals)], t)
            along -= inputs.trend(ridges.ridge_trend, t)
        if ridges.kink_widths is None:
            bounded = along * tf.math.rsqrt(tf.square(along) + 9)
            waves = chebyshev(bounded, self.degree + 1)[1:]
            basis = [
                along,
                tf.square(along) / 2 - 0.5,
                *(w * (2 / (2 + k)) for k, w in enumerate(waves)),
            ]
        else:
            units = tf.square(inputs.scales.units(x) * tf.ones_like(x[:1]))
            basis = _hinges(
                along, tf.sqrt(inputs.softened(t) * (units @ ridges.kink_widths)), self.degree
            )
        tables = tf.split(self.table.value, len(basis), axis=1)
        sums = tf.add_n([part @ table for part, table in zip(basis, tables, strict=True)])
        clock = chebyshev(1 - 2 * inputs.remaining(t), self.times)
        clock = tf.concat([part / (1 + j) for j, part in enumerate(clock)], axis=1)
        return tf.reduce_sum(sums * clock, 1, True) / inputs.plan.profiles**0.5

    def adopt(self, smaller: RidgeProfiles) -> None:
        """Takes the values of profiles with fewer terms."""
        table = smaller.table.numpy().reshape(-1, 2 + smaller.degree, smaller.times)
        more = (0, 0), (0, self.degree - smaller.degree), (0, self.times - smaller.times)
        self.table.assign(np.pad(table, more).reshape(len(table), -1))


def _hinges(along: Tensor, width: Tensor, count: int) -> list[Tensor]:
    """The line, |p| as the noise rounds it, and `count` corrections that vanish with the width."""
    ratio, (hinge, bump) = along / width, rounded_hinge(along, width)
    shapes = chebyshev(ratio * tf.math.rsqrt(tf.square(ratio) + 4), count)
    return [along, 2 * hinge, *(bump * shape / (2 + k) for k, shape in enumerate(shapes))]
