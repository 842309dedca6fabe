"""Stateless random numbers, with one key for each row of a batch.

A row's numbers depend on its key alone, so a path is the same whether it is simulated in
one batch, in a chunk or on another worker, and a resumed fit continues the same stream.
TensorFlow's generators cannot key by row, and cost several times as much under XLA on a CPU.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.basics.arguments import Tensor

# Training counts its steps up from zero, so it never draws the paths of these.
TEST_STEP, CHECK_STEP = 2**31 - 1, 2**31 - 2
_GOLDEN = np.uint32(0x9E3779B9)
# What is known beforehand is worked out in NumPy, which leaves less to trace.
_NUMPY = np.bitwise_xor, np.right_shift, np.multiply
_TENSORFLOW = tf.bitwise.bitwise_xor, tf.bitwise.right_shift, tf.multiply


def _mix(word: Tensor) -> Tensor:
    """A bijection of 32-bit words. The constants are from Wellons's hash prospector."""
    xor, shift, times = _NUMPY if isinstance(word, np.ndarray) else _TENSORFLOW
    word = times(xor(word, shift(word, 16)), np.uint32(0x21F0AAAD))
    word = times(xor(word, shift(word, 15)), np.uint32(0x735A2D97))
    return xor(word, shift(word, 15))


def _word(label: Tensor) -> Tensor:
    if not tf.is_tensor(label):
        return np.multiply((np.asarray(label, np.int64) + 1).astype(np.uint32), _GOLDEN)
    return (tf.cast(label, tf.uint32) + np.uint32(1)) * _GOLDEN


class Stream(NamedTuple):
    """Independent random streams: `keys` has shape (rows, 1)."""

    keys: Tensor

    @classmethod
    def start(cls, seed: Tensor, step: Tensor, rows: Tensor) -> Stream:
        """The streams of the rows numbered `rows`, at one step of a seeded run."""
        root = _mix(_mix(_word(seed)) + _word(step))
        return cls(_mix(tf.bitwise.bitwise_xor(root, _mix(_word(rows))))[:, None])

    @classmethod
    def keyed_by(cls, draws: Tensor) -> Stream:
        """Streams that follow from the digits of earlier continuous `draws`, shape (rows, 1)."""
        return cls(_mix(tf.bitcast(tf.cast(draws, "float32"), tf.uint32)))

    def fork(self, label: Tensor) -> Stream:
        """Fresh streams for the same rows, different for each integer `label`."""
        return Stream(_mix(self.keys + _word(label)))

    def tile(self, copies: int) -> Stream:
        """Fresh streams for `copies` stacked copies of the batch."""
        labels = _word(np.arange(copies) + 2**30)[:, None, None]
        return Stream(tf.reshape(_mix(self.keys + labels), (-1, 1)))

    def _bits(self, width: int) -> Tensor:
        columns = _mix(_word(np.arange(width) + 2**29))
        return tf.bitcast(_mix(tf.bitwise.bitwise_xor(self.keys, columns)), tf.int32)

    def _symmetric(self, width: int, dtype: str) -> Tensor:
        """Uniform on (-1, 1): 23 bits, so that float32 never rounds to an end."""
        steps = tf.bitwise.right_shift(self._bits(width), 9)
        return (tf.cast(steps, dtype) + 0.5) * 2.0**-22

    def uniform(self, width: int, dtype: str) -> Tensor:
        return 0.5 + 0.5 * self._symmetric(width, dtype)

    def normal(self, width: int, dtype: str) -> Tensor:
        return tf.cast(math.sqrt(2) * tf.math.erfinv(self._symmetric(width, "float32")), dtype)

    def signs(self, width: int, dtype: str) -> Tensor:
        return tf.cast(2 * tf.bitwise.right_shift(self._bits(width), 31) + 1, dtype)

    def weighted_columns(self, weights: Tensor) -> Tensor:
        """A column of each row, with chances in proportion to its `weights`: shape (rows, 1)."""
        sums = tf.cumsum(weights, axis=1)
        draw = self.uniform(1, weights.dtype.name) * sums[:, -1:]
        return tf.reduce_sum(tf.cast(sums < draw, "int32"), axis=1, keepdims=True)

    def integers(self, count: int) -> Tensor:
        """Uniform integers in [0, count), shape (rows,)."""
        return tf.math.floormod(self._bits(1)[:, 0], count)
