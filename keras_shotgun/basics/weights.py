"""Weights that start at given values."""

from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.basics.arguments import Array


def add_array(layer: keras.Layer, name: str, value: Array, trainable: bool) -> keras.Variable:
    """A weight that starts at `value`. Through an initializer, so every worker gets the chief's."""
    dtype = "int64" if value.dtype.kind == "i" else layer.variable_dtype
    return layer.add_weight(
        value.shape,
        lambda shape, dtype: tf.constant(value, dtype),
        dtype=dtype,
        trainable=trainable,
        aggregation="only_first_replica",
        name=name,
    )


def place(
    weight: keras.Variable,
    smaller: keras.Variable,
    rows: Sequence[int] = (),
    columns: Sequence[int] = (),
) -> None:
    """Puts a smaller matrix at some `rows` and `columns`, the first by default, above zeros."""
    matrix, known = weight.numpy(), smaller.numpy()
    rows, columns = rows or range(known.shape[0]), columns or range(known.shape[1])
    matrix[:, columns] = 0
    matrix[np.ix_(rows, columns)] = known
    weight.assign(matrix)
