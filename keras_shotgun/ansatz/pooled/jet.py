"""Itô's formula through the layers of a network (the forward Laplacian of Li et al., 2023)."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor


class Jet(NamedTuple):
    """Functions of (t, x) along the last axis, with what the generator needs to know of them.

    Attributes:
        value: (..., width).
        generator: L of each. It is None, as the slopes are, where only the values are wanted.
        slopes: The derivatives along some directions of the noise, (directions, ..., width).
        signs: A covariance is the sum of products of slopes, each with its sign. None is all +1.
    """

    value: Tensor
    generator: Tensor = None
    slopes: Tensor = None
    signs: Array | None = None

    def _with(self, parts: Iterable[Tensor]) -> "Jet":
        value, generator, slopes = parts
        return Jet(value, generator, slopes, self.signs)

    def linear(self, function: Callable[[Tensor], Tensor]) -> "Jet":
        """Returns the jet of a linear function that acts on the last axis."""
        return self._with(None if part is None else function(part) for part in self[:3])

    def columns(self, start: int, stop: int | None = None) -> "Jet":
        return self.linear(lambda part: part[..., start:stop])

    def split(self, sizes: list[int]) -> list["Jet"]:
        """Returns groups of so many columns. One size may be -1, for the rest."""
        pieces = (
            [None] * len(sizes) if p is None else tf.split(p, sizes, axis=-1) for p in self[:3]
        )
        return [self._with(parts) for parts in zip(*pieces, strict=True)]

    def times(self, kernel: Tensor) -> "Jet":
        return self.linear(lambda part: _by_rows(part, lambda rows: rows @ kernel))

    def affine(self, kernel: Tensor) -> "Jet":
        """The bias is the kernel's last row."""
        matrix = kernel[:-1]
        value = _by_rows(self.value, lambda rows: rows @ matrix + kernel[-1])
        return self._replace(value=None).times(matrix)._replace(value=value)

    def scaled(self, factor: Tensor) -> "Jet":
        """Returns the jet times a `factor` of the value's shape that depends on neither t nor x."""
        return self.linear(lambda part: part * factor)

    def shifted(self, constant: Tensor) -> "Jet":
        return self._replace(value=self.value + constant)

    def covariance(self, other: "Jet") -> Tensor:
        products = self.slopes * other.slopes
        signs = np.ones(products.shape[0]) if self.signs is None else self.signs
        total = tf.constant(signs[None], products.dtype) @ tf.reshape(products, (len(signs), -1))
        return tf.reshape(total, tf.shape(self.value))

    def curved(self, value: Tensor, first: Tensor, second: Tensor) -> "Jet":
        """Returns the jet of a function of each column, from its value and two derivatives."""
        generator = first * self.generator + second * self.covariance(self) / 2
        return Jet(value, generator, first * self.slopes, self.signs)

    def silu(self) -> "Jet":
        value, share = self.value, tf.sigmoid(self.value)
        if self.slopes is None:
            return Jet(value * share)
        bell = share * (1 - share)
        return self.curved(
            value * share, share + value * bell, bell * (2 + value * (1 - 2 * share))
        )

    def softplus(self) -> "Jet":
        value = tf.nn.softplus(self.value)
        if self.slopes is None:
            return Jet(value)
        share = tf.sigmoid(self.value)
        return self.curved(value, share, share * (1 - share))

    def hinge(self, width: "Jet") -> "Jet":
        """Returns E (this + width N)+ for a standard normal N."""
        ratio = self.value / width.value
        chance = tf.math.erfc(-ratio * math.sqrt(0.5)) / 2
        density = tf.exp(-tf.square(ratio) / 2) / math.sqrt(2 * math.pi)
        jet = self.scaled(chance).plus(width.scaled(density))
        if self.slopes is None:
            return jet
        across = self.plus(width.scaled(-ratio))
        bend = density / width.value * across.covariance(across) / 2
        return jet._replace(generator=jet.generator + bend)

    def product(self, other: "Jet") -> "Jet":
        if self.slopes is None:
            return Jet(self.value * other.value)
        mine, theirs = self.scaled(other.value), other.scaled(self.value)
        generator = mine.generator + theirs.generator + self.covariance(other)
        return Jet(mine.value, generator, mine.slopes + theirs.slopes, self.signs)

    def plus(self, other: "Jet") -> "Jet":
        pairs = zip(self[:3], other[:3], strict=True)
        return self._with(None if mine is None else mine + theirs for mine, theirs in pairs)

    def minus(self, other: "Jet") -> "Jet":
        return self.plus(other.linear(tf.negative))

    def total(self) -> "Jet":
        return self.linear(lambda part: tf.reduce_sum(part, axis=-1, keepdims=True))

    @staticmethod
    def joined(jets: Sequence["Jet"]) -> "Jet":
        parts = zip(*(jet[:3] for jet in jets), strict=True)
        return jets[0]._with(None if p[0] is None else tf.concat(p, axis=-1) for p in parts)


def _by_rows(table: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Applies a function of matrices to the last axis. Gauss-Newton reads plain products only."""
    if table.shape.rank == 2:
        return function(table)
    result = function(tf.reshape(table, (-1, table.shape[-1])))
    return tf.reshape(result, [*(size or -1 for size in table.shape[:-1]), result.shape[1]])
