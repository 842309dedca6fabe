"""A network of sums over sets of like elements (Deep Sets; Zaheer et al., 2017).

    u = G + scale Σ_j a_j N_j(summaries, Σ_i f(y_i, e_i), Σ_ik A_ik f(y_i, e_i) f(y_k, e_k))

G is g with its kinks rounded, and the a_j vanish at the horizon. Each element's inputs y_i pass
through the same small network f, which tells the elements apart by a short embedding e_i. Saved
solvers depend on every formula and constant here.
"""

from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.pooled.features import FeatureJets
from keras_shotgun.ansatz.pooled.jet import Jet
from keras_shotgun.ansatz.pooled.set_network import SetNetwork
from keras_shotgun.basics import Tensor
from keras_shotgun.basics.weights import add_array, place
from keras_shotgun.plan import Pooled

# The outputs that multiply a linear function of the inputs, as a price is a payoff times a factor.
GATES = 4


def output_count(pooled: Pooled) -> int:
    """Returns the width of the last layer. A formula needs gates of its own, and a width."""
    return pooled.envelopes + GATES + (GATES + 1 if pooled.formula else 0)


class Outputs(NamedTuple):
    """In units of u's scale, each (n, 1).

    Attributes:
        correction: What vanishes at the horizon and on the next date.
        after: The rounded g less u's offset; or with dates, u just after the next one.
        width: With dates, that by which the formula's own kinks are rounded.
    """

    correction: Jet
    after: Jet
    operands: Jet
    width: Jet | None = None


class PooledNetwork(keras.layers.Layer):
    """The networks of the sets, and a perceptron of their sums and of the summaries."""

    def __init__(self, inputs: Inputs, seed: int) -> None:
        super().__init__(dtype=inputs.equation.dtype)
        pooled, rng = inputs.plan.pooled, np.random.default_rng(seed)
        object.__setattr__(self, "pooled", pooled)  # Keras would track the parts of a tuple
        self.width = width = int(dict(inputs.plan.network_options)["width"])
        self.sets = [SetNetwork(inputs, number, rng) for number in range(len(pooled.sets))]
        given = pooled.context + pooled.summaries + sum(s.sums + s.pairs for s in self.sets)
        first = rng.normal(size=(given + 1, width + GATES)) / np.sqrt(given)
        self.first = add_array(self, "first", first, True)
        self.hidden = [
            add_array(self, f"hidden_{index}", kernel * np.sqrt(2 / width), True)
            for index, kernel in enumerate(rng.normal(size=(2, width + 1, width)))
        ]
        self.last = add_array(self, "last", np.zeros((width + 1, output_count(pooled))), True)
        self.built = True

    def call(self, features: FeatureJets) -> Outputs:
        """Returns the jets of N(sums over each set, summaries), times the envelopes in time."""
        pooled, context = self.pooled, self._context(features)
        sums = [
            each.call(jets, context) for each, jets in zip(self.sets, features.sets, strict=True)
        ]
        known = Jet.joined([*(jet for jet, _ in sums), features.summary])
        if (covariance := sums[0][1]) is not None:
            known = _with_own_noises(known, covariance)
        sizes = [1, pooled.envelopes, pooled.context + pooled.summaries, pooled.operands]
        of_sets, base, envelopes, summaries, operands = known.split([-1, *sizes])
        first = Jet.joined([of_sets, summaries]).affine(self.first.value)
        hidden, linear = first.split([self.width, GATES])
        for kernel in self.hidden:
            hidden = hidden.silu().affine(kernel.value)
        outputs = hidden.silu().affine(self.last.value)

        def gated(gates: Jet, envelope: Jet) -> Jet:
            return gates.product(linear).total().scaled(GATES**-0.5).product(envelope)

        levels, gates, rest = outputs.split([pooled.envelopes, GATES, -1])
        parts, root = levels.product(envelopes), envelopes.columns(0, 1)
        if not pooled.formula:
            return Outputs(parts.total().plus(gated(gates, root)), base, operands)
        # The last envelope is that of the value after the date.
        (parts, shift), (further_gates, spread) = parts.split([-1, 1]), rest.split([GATES, 1])
        after = base.plus(shift).plus(gated(further_gates, envelopes.columns(-1)))
        correction = parts.total().plus(gated(gates, root))
        return Outputs(correction, after, operands, spread.softplus().product(root))

    def _context(self, features: FeatureJets) -> Jet:
        start = 1 + self.pooled.envelopes
        return features.summary.columns(start, start + self.pooled.context)

    def adopt(self, smaller: "PooledNetwork") -> None:
        """Takes the function of a narrower network. The new units start without any effect."""
        rows, start = list[int](), 0
        for mine, theirs in zip(self.sets, smaller.sets, strict=True):
            rows += [start + column for column in mine.adopt(theirs)]
            start += mine.sums + mine.pairs
        rows += range(start, self.first.shape[0])
        gates = range(self.width, self.width + GATES)
        place(self.first, smaller.first, rows, [*range(smaller.width), *gates])
        later = zip([*self.hidden, self.last], [*smaller.hidden, smaller.last], strict=True)
        for mine, theirs in later:
            place(mine, theirs, [*range(smaller.width), self.width])

    def standardise(self, features: FeatureJets) -> None:
        """Gives the sums that have no scale yet a mean of zero and a spread of about one here."""
        for each, jets in zip(self.sets, features.sets, strict=True):
            each.standardise(jets, self._context(features))


def _with_own_noises(jet: Jet, covariance: Tensor) -> Jet:
    """Returns the jet with further directions, which add a `covariance` C to its first columns.

    They are (s I ± C / s) / 2, whose squares differ by C. So their number is that of the sums, and
    not that of the noises.
    """
    count = covariance.shape[1]
    size = tf.stop_gradient(tf.sqrt(tf.linalg.trace(covariance) / count + 1e-12))[:, None, None]
    identity, rest = size * tf.eye(count, dtype=size.dtype) / 2, covariance / size / 2
    further = tf.transpose(tf.concat([identity + rest, identity - rest], axis=1), (1, 0, 2))
    further = tf.pad(further, [(0, 0), (0, 0), (0, jet.value.shape[1] - count)])
    assert jet.signs is not None
    signs = np.append(jet.signs, np.repeat([1, -1], count))
    return jet._replace(slopes=tf.concat([jet.slopes, further], axis=0), signs=signs)
