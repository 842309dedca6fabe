"""Divergences of an equation's coefficients, from one copy of the points for each coordinate."""

from collections.abc import Callable

import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.problem.state import gradient_of


def axes_of(x: Tensor, dim: int) -> Tensor:
    """Returns the j-th unit vector for each row of the j-th of `dim` copies of the points `x`."""
    return tf.repeat(tf.eye(dim, x.shape[1], dtype=x.dtype), tf.shape(x)[0], axis=0)


def divergence(field: Callable[[Tensor, Tensor], Tensor], x: Tensor, dim: int) -> Tensor:
    """Returns Σ_j d/dx_j field(x, e_j), over the first `dim` coordinates.

    `field` gets `dim` stacked copies of the points, and may return any number of columns.
    """
    axes, copies = axes_of(x, dim), tf.tile(x, (dim, 1))

    def along(weights: Tensor) -> Tensor:
        return gradient_of(lambda x: field(x, axes) * weights, copies)[1] * axes

    # A gradient is linear in the weights of the columns, so a second one gives each column's.
    slopes = gradient_of(along, tf.zeros_like(field(copies, axes)))[1]
    return tf.reduce_sum(tf.reshape(slopes, (dim, -1, slopes.shape[1])), axis=0)
