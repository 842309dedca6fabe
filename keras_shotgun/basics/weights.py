"""Weights that start at given values."""

import keras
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
