"""Chooses each point among several candidates, by how much is wrong there.

A choice depends on its own path's candidates alone, so chunks, replicas and resumed fits agree.
"""

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.findings import TINY

# The share of the choices that ignores the scores, and so bounds the weights.
_EVEN_SHARE = 0.2


def choose_many(scores: Array, count: int, offset: float) -> tuple[Array, Array]:
    """Returns `count` rows by systematic sampling from `offset` in [0, 1), and their weights."""
    scores = np.nan_to_num(scores.astype(float), posinf=0) + TINY
    chances = (1 - _EVEN_SHARE) * scores / scores.sum() + _EVEN_SHARE / len(scores)
    for _ in range(4):  # a row is worth taking only once
        chances = np.minimum(chances * count / chances.sum(), 1)
    sums = np.cumsum(chances)
    rows = np.searchsorted(sums[:-1], (np.arange(count) + offset) * sums[-1] / count)
    return rows, sums[-1] / len(scores) / chances[rows]


def choose(scores: Tensor, candidates: int, stream: Stream) -> tuple[Tensor, Tensor]:
    """For `scores` by slot, candidate and path: a row for each slot and path, and its weight.

    The weights make a mean over the chosen rows an unbiased estimate of that over all of them.
    """
    paths = stream.keys.shape[0]
    scores = tf.reshape(tf.stop_gradient(scores), (-1, candidates, paths)) + TINY
    slots = scores.shape[0]
    chances = (1 - _EVEN_SHARE) * scores / tf.reduce_sum(scores, 1, True) + _EVEN_SHARE / candidates
    draws = tf.reshape(stream.tile(slots).uniform(1, scores.dtype.name), (slots, 1, paths))
    passed = tf.cumsum(chances, axis=1)[:, :-1] < draws
    chosen = tf.reduce_sum(tf.cast(passed, tf.int32), axis=1)
    rows = tf.reshape(
        (tf.range(slots)[:, None] * candidates + chosen) * paths + tf.range(paths), (-1,)
    )
    return rows, 1 / (candidates * tf.gather(tf.reshape(chances, (-1,)), rows))
