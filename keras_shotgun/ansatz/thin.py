"""The product of wide rows with a kernel of few columns, with a quick gradient.

The kernel's gradient is xᵀg. XLA's CPU backend takes four times as long over a product whose left
factor is transposed, so the thin factor g is turned round first.
"""

from typing import Any

import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.basics.tracing import is_under_xla

_WIDE = 64


def thin_product(rows: Tensor, kernel: Tensor) -> Tensor:
    """`rows @ kernel`, with derivatives of any order. An export gets the plain product."""
    if kernel.shape[0] <= _WIDE or not is_under_xla():
        return rows @ kernel
    return _narrowed(rows, tf.convert_to_tensor(kernel))


@tf.custom_gradient
def _narrowed(wide: Tensor, kernel: Tensor) -> Any:
    return wide @ kernel, lambda thin: (_widened(thin, kernel), _outer(wide, thin))


@tf.custom_gradient
def _widened(thin: Tensor, kernel: Tensor) -> Any:
    product = tf.matmul(thin, kernel, transpose_b=True)
    return product, lambda wide: (_narrowed(wide, kernel), _outer(wide, thin))


def _outer(wide: Tensor, thin: Tensor) -> Tensor:
    # The factors, which change no digit, keep XLA from folding the transposes back in.
    return tf.transpose(0.5 * ((2 * tf.transpose(thin)) @ wide))
