"""The small network f that all the elements of a set share, and the sums of its results.

Tables have the elements along their first axis and the points along the next, so that each row of a
product belongs to one point, as Gauss-Newton needs. Saved solvers depend on every formula here.
"""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.pooled.features import ElementJets
from keras_shotgun.ansatz.pooled.jet import Jet
from keras_shotgun.basics import Array, Tensor
from keras_shotgun.basics.weights import add_array, place

# How many numbers tell the elements apart.
EMBEDDING = 3


class SetNetwork(keras.layers.Layer):
    """f(y, e) for an element's inputs y and its embedding e: two layers, times a linear factor."""

    def __init__(self, inputs: Inputs, number: int, rng: np.random.Generator) -> None:
        super().__init__(dtype=inputs.equation.dtype)
        pooled, options = inputs.plan.pooled, dict(inputs.plan.network_options)
        (count, given), numbers = pooled.sets[number], inputs.findings.numbers
        width, self.sums = int(options["element_width"]), int(options["sums"])
        self.pairs = self.sums if number in pooled.coupled else 0
        # Untracked, since the pilot's layer saves them.
        object.__setattr__(self, "description", numbers[f"pooled_elements_{number}"])
        object.__setattr__(self, "coupling", numbers.get(f"pooled_coupling_{number}"))

        def normal(name: str, spreads: list[float], columns: int) -> keras.Variable:
            values = np.array(spreads)[:, None] * rng.normal(size=(len(spreads), columns))
            return add_array(self, name, values, True)

        self.embedding: Any = None  # what is learned, beyond the pilot's description
        if number in pooled.embedded:
            self.embedding = add_array(self, "embedding", np.zeros((count, EMBEDDING)), True)
        # The first layer sees the products of y with (1, e); then e and 1; and the context.
        self.first = normal("first", ([given**-0.5] + [0.1] * EMBEDDING) * given, width)
        self.shifts = normal("shifts", [0.3] * EMBEDDING + [1.0], width)
        self.of_context = normal("of_context", [0.3] * pooled.context, width)
        self.second = normal("second", [(2 / width) ** 0.5] * (width + 1), self.sums)
        # The factor is linear in e and 1, and in y.
        amounts = np.vstack([0.2 * rng.normal(size=(EMBEDDING, self.sums)), np.ones(self.sums)])
        self.amounts = add_array(self, "amounts", amounts, True)
        self.gates = normal("gates", [0.5] * given, self.sums)
        # The sums' means and the inverses of their spreads, as the first weights give them.
        standard = np.outer([0.0, 1.0], np.ones(self.sums + self.pairs))
        self.standard = add_array(self, "standard", standard, False)
        self.built = True

    def call(self, elements: ElementJets, context: Jet) -> tuple[Jet, Tensor]:
        """Returns the sums with slopes along the shots, and their covariance from own noises."""
        terms, (_, loadings, own_loadings) = self._terms(elements.jet, context), elements
        sums, covariance = Jet(tf.reduce_sum(terms.value, axis=0)), None
        if loadings is not None:
            generator = tf.reduce_sum(terms.generator, axis=0)
            sums = Jet(sums.value, generator, _along_shots(loadings, terms.slopes), context.signs)
        if self.pairs:
            sums = Jet.joined([sums, self._pair_sums(terms, loadings, context.signs)])
        mean, factor = tf.unstack(self.standard.value)
        if own_loadings is not None:
            by_direction = zip(*map(tf.unstack, (own_loadings, terms.slopes)), strict=True)
            own = _by_point(tf.add_n([share[..., None] * slope for share, slope in by_direction]))
            covariance = tf.matmul(own, own, transpose_a=True) * (factor * factor[:, None])
        return sums.shifted(-mean).scaled(factor), covariance

    def _terms(self, given: Jet, context: Jet) -> Jet:
        """Returns f for each element: (elements, n, sums)."""
        count, _, width = given.value.shape
        shape = count, tf.shape(given.value)[1], EMBEDDING
        embedding = tf.broadcast_to(self.description[:, None], shape)
        if self.embedding is not None:
            embedding += tf.broadcast_to(tf.expand_dims(self.embedding.value, 1), shape)

        def of_embedding(kernel: Tensor) -> Tensor:
            return Jet(embedding).affine(kernel).value

        # A product with a matrix of zeros and ones repeats columns faster than tiling does.
        repeated = np.repeat(np.eye(width, dtype=self.dtype), EMBEDDING + 1, axis=1)
        tiled = np.tile(np.roll(np.eye(EMBEDDING + 1, dtype=self.dtype), 1, axis=1), width)
        hidden = given.times(repeated).scaled(of_embedding(tiled)).times(self.first.value)
        shared = context._replace(slopes=None).times(self.of_context.value)  # it has no noise
        hidden = hidden.shifted(of_embedding(self.shifts.value) + shared.value)
        if hidden.generator is not None:
            hidden = hidden._replace(generator=hidden.generator + shared.generator)
        factor = given.times(self.gates.value).shifted(of_embedding(self.amounts.value))
        return hidden.silu().affine(self.second.value).silu().product(factor.scaled(count**-0.5))

    def _pair_sums(self, terms: Jet, loadings: Tensor, signs: Any) -> Jet:
        """Returns Σ_ik A_ik f_i f_k / 2 for each column f, which is how correlations act on u."""
        count = terms.value.shape[0]
        partners = self.coupling @ tf.reshape(terms.value, (count, -1))
        partners = tf.reshape(partners, (count, -1, self.pairs))
        value = tf.reduce_sum(terms.value * partners, axis=0) / 2
        if loadings is None:
            return Jet(value)
        # The generator has a further term, Σ_ik A_ik cov(f_i, f_k) / 2.
        covariances = tf.matmul(
            loadings * signs[:, None].astype(self.dtype), loadings, transpose_a=True
        )
        kernel = covariances * tf.tile(self.coupling, [terms.slopes.shape[0]] * 2)
        slopes = _by_point(terms.slopes)
        generator = tf.reduce_sum(terms.generator * partners, axis=0)
        generator += tf.reduce_sum(slopes * (kernel @ slopes), axis=1) / 2
        return Jet(value, generator, _along_shots(loadings, terms.slopes * partners))

    def standardise(self, elements: ElementJets, context: Jet) -> None:
        """Gives the sums that have no scale yet a mean of zero and a spread of about one here."""
        sums: Array = self.call(elements, context)[0].value.numpy()
        known, spread = self.standard.numpy(), sums.std(axis=0)
        is_new = (known[0] == 0) & (known[1] == 1)
        # A sum that hardly varies by chance must not be magnified.
        factor = 1 / (spread + 0.3 * spread[is_new].mean() + 1e-6)
        self.standard.assign(np.where(is_new, np.stack([sums.mean(axis=0), factor]), known))

    def adopt(self, smaller: "SetNetwork") -> list[int]:
        """Takes the function of a narrower network. Returns the columns that hold its sums."""
        if self.embedding is not None:
            self.embedding.assign(smaller.embedding.numpy())
        for name in ("first", "shifts", "of_context", "amounts", "gates"):
            place(getattr(self, name), getattr(smaller, name))
        width = smaller.first.shape[1]
        place(self.second, smaller.second, [*range(width), self.second.shape[0] - 1])
        columns = [*range(smaller.sums), *range(self.sums, self.sums + smaller.pairs)]
        place(self.standard, smaller.standard, columns=columns)
        return columns


def _by_point(slopes: Tensor) -> Tensor:
    """Returns (n, directions times elements, columns) from (directions, elements, n, columns)."""
    directions, count, _, columns = slopes.shape
    return tf.transpose(tf.reshape(slopes, (directions * count, -1, columns)), (1, 0, 2))


def _along_shots(loadings: Tensor, slopes: Tensor) -> Tensor:
    """Returns the slopes (shots, n, columns) of a sum, from those of its terms."""
    return tf.transpose(loadings @ _by_point(slopes), (1, 0, 2))
