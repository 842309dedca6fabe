"""A sum of curves, one along each tap, whose shapes change with time.

    P(t, x) = Σ w_skj B_sk T_j(t),   B_0k = the tap's own curve,   B_sk = m_k f_s(p_k)

For a smooth tap, p is its standardised value and m is 1. For a kinked one, p is its distance from
the kink in the width that the noise has given it, and m is that width. The T_j are Chebyshev
polynomials. Saved solvers depend on every formula and constant here.
"""

import functools
import math
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.hinge import rounded_hinge
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Array, Tensor
from keras_shotgun.basics.expression import Expression
from keras_shotgun.basics.weights import add_array
from keras_shotgun.problem import Field
from keras_shotgun.problem.term import Wall


def root_time_left(inputs: Inputs, t: Tensor) -> Tensor:
    """Returns the root of the share of the horizon that is left, kept just above zero."""
    if not inputs.equation.timed:
        return tf.ones_like(t)
    return tf.sqrt(tf.abs(inputs.remaining(t)) + 1e-8)


class Basis(NamedTuple):
    """The functions B and T, of so many degrees. They compute in the precision of their input."""

    inputs: Inputs
    degree: int
    times: int

    @classmethod
    def of(cls, inputs: Inputs, weights: Tensor) -> "Basis":
        return cls(inputs, weights.shape[0] - 4, weights.shape[2])

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the weights: (shapes, taps, times)."""
        return self.degree + 4, self.inputs.plan.taps, self.times

    def variables(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns the columns [p of each tap, its own curve, m of each kinked tap]."""
        numbers = self.inputs.findings.numbers["tap_numbers"]
        expression = Expression.unpacked(self.inputs.plan.tap_expression, numbers)
        return expression.run([len(expression.nodes) - 1], t, x)[0]

    def split(self, columns: Tensor, fill: float = 0.0) -> list[Tensor]:
        """Returns [p, own curve, m], each (n, taps), with `fill` for the m of smooth taps."""
        taps, kinks = self.inputs.plan.taps, self.inputs.plan.kinked_taps
        p, own, m = tf.split(columns, [taps, taps, kinks], axis=1)
        return [p, own, tf.pad(m, [(0, 0), (taps - kinks, 0)], constant_values=fill)]

    def curves(self, p: Tensor) -> list[Tensor]:
        """Returns the f_s(p), for s from 1."""
        taps, kinks = self.inputs.plan.taps, self.inputs.plan.kinked_taps
        smooth = functools.partial(_smooth, width=self.inputs.plan.profile_width)
        if kinks in (0, taps):
            return _kinked(p, self.degree) if kinks else smooth(p, self.degree)
        pairs = smooth(p[:, :-kinks], self.degree), _kinked(p[:, -kinks:], self.degree)
        return [tf.concat(pair, axis=1) for pair in zip(*pairs, strict=True)]

    def clock(self, t: Tensor) -> Tensor:
        """Returns the T_j: (n, times). Layers at kinks and walls grow like the root of the time."""
        inputs = self.inputs
        has_layers = inputs.plan.kinked_taps or inputs.equation.playing(Wall)
        has_layers = has_layers or inputs.findings.gap_scales is not None
        left = root_time_left(inputs, t) if has_layers else inputs.remaining(t)
        return tf.concat(chebyshev(1 - 2 * left, self.times), axis=1)

    def total(self, weights: Tensor, t: Tensor, x: Tensor) -> Tensor:
        """Returns P: (n, 1)."""
        p, own, m = self.split(self.variables(t, x), 1.0)
        curves = self.curves(p)
        shapes = [own, *((m * f for f in curves) if self.inputs.plan.kinked_taps else curves)]
        sums = tf.add_n([b @ w for b, w in zip(shapes, tf.unstack(weights), strict=True)])
        return tf.reduce_sum(sums * self.clock(t), axis=1, keepdims=True)

    def precisions(self) -> Array:
        """Returns one over the likely square of each weight, which falls with its degrees."""
        shapes, taps, times = self.shape
        orders = np.outer(np.maximum(np.arange(shapes) - 2, 1), 1 + np.arange(times))
        return np.broadcast_to(taps * orders[:, None] ** 2.0, self.shape)

    def padded(self, weights: Array) -> Array:
        """Returns the weights of lower degrees as those of the same function in this basis."""
        return np.pad(weights, [(0, n - k) for n, k in zip(self.shape, weights.shape, strict=True)])


def chebyshev(y: Tensor, count: int) -> list[Tensor]:
    """Returns the first `count` Chebyshev polynomials of y."""
    terms, twice = [tf.ones_like(y), y], 2 * y
    while len(terms) < count:
        terms.append(twice * terms[-1] - terms[-2])
    return terms[:count]


def _smooth(p: Tensor, degree: int, width: float) -> list[Tensor]:
    """Returns 1, p, p² and polynomials of a bounded function of p, which do not blow up far out."""
    one, *waves = chebyshev(p * tf.math.rsqrt(tf.square(p) + width**2), degree + 1)
    return [one, p, tf.square(p) / 2, *waves]


def _kinked(p: Tensor, degree: int) -> list[Tensor]:
    """Returns the line, the rounded hinge and step, and corrections with wider tails than theirs.

    The step is there because a drift of the tap acts on one side of the kink only.
    """
    bump, y = tf.exp(-tf.square(p) / 8), p * tf.math.rsqrt(tf.square(p) + 9)
    step = tf.math.erf(p * math.sqrt(0.5))
    return [p, rounded_hinge(p, 1.0)[0], step, *(bump * wave for wave in chebyshev(y, degree))]


class Profiles(keras.layers.Layer):
    """P, and the `gain` of the network beside it. Least squares sets both, and no optimizer."""

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(dtype=inputs.equation.dtype)
        # Keras would track the parts of a tuple.
        object.__setattr__(self, "basis", Basis(inputs, *inputs.plan.profile_degrees))
        self.table = add_array(self, "table", np.zeros(self.basis.shape), False)
        self.gain = add_array(self, "gain", np.ones(()), False)
        self.built = True

    @property
    def function(self) -> Field:
        return functools.partial(self.basis.total, self.table.value)

    def adopt(self, smaller: "Profiles") -> None:
        self.table.assign(self.basis.padded(smaller.table.numpy()))
        self.gain.assign(smaller.gain.numpy())
