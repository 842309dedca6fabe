"""Unbiased estimates of a mean over standard normal noise, with little variance.

Along the direction that changes the integrand most, the mean is a trapezoidal rule with a random
offset, which is all but exact for a smooth function. The other directions are drawn.
"""

import math
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.problem import gradient_of

# The nodes, and the standard deviations that they span on each side. The tails beyond hold 7e-6
# and 2e-9 of the mass, which is less than training and the estimate can resolve.
_RULES = {False: (6, 4.5), True: (12, 6.0)}
# What the quick rule costs, in calls of the integrand: its nodes, and the search for a direction.
QUICK_CALLS = 7


def normal_mean(
    integrand: Callable[[Tensor, int], Tensor],
    width: int,
    stream: Stream,
    dtype: str,
    precise: bool,
) -> Tensor:
    """Returns E[integrand(noise)] for each row of `stream`: (n, 1).

    `integrand(noise, copies)` maps (copies n, width), for so many stacked batches, to one column.
    """
    if not width:
        return integrand(tf.zeros_like(stream.keys, dtype)[:, :0], 1)
    nodes, reach = _RULES[precise]
    spacing, ticks = 2 * reach / nodes, np.arange(nodes, dtype=dtype)[:, None, None]
    noise = along = (stream.fork(1).uniform(1, dtype) + ticks) * spacing - reach
    if width > 1:
        trial = stream.fork(2).normal(width, dtype)
        slope = tf.stop_gradient(gradient_of(lambda noise: integrand(noise, 1), trial)[1])
        size = tf.norm(slope, axis=1, keepdims=True)
        first = tf.one_hot(0, width, dtype=dtype)
        axis = tf.where((size > 0) & (size < np.inf), slope / size, first)
        across = stream.fork(3).normal(width, dtype)
        across -= axis * tf.reduce_sum(across * axis, axis=1, keepdims=True)
        noise = along * axis + across * (1 - 2 * (ticks % 2))
    values = tf.reshape(integrand(tf.reshape(noise, (-1, width)), nodes), (nodes, -1, 1))
    weights = tf.exp(-tf.square(along) / 2) * (spacing / math.sqrt(2 * math.pi))
    return tf.reduce_sum(weights * values, axis=0)
