"""The rounded hinge. Saved solvers depend on its formula."""

import math

import tensorflow as tf

from keras_shotgun.basics import Tensor


def rounded_hinge(z: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """Returns E|z + width N| for a standard normal N, and the bump width exp(-z² / 2 width²).

    The first is what Brownian noise makes of the kink |z|, and the second is in proportion to its
    derivative in the width's logarithm.
    """
    ratio = z / width
    bump = width * tf.exp(-tf.square(ratio) / 2)
    return z * tf.math.erf(ratio / 2**0.5) + (2 / math.pi) ** 0.5 * bump, bump
