"""A path that jumps at random times."""

from collections.abc import Callable

import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.findings import TINY

# Within the horizon. Each jump of a path is a turn of a loop.
MOST_JUMPS = 1000


def after_jumps(
    x: Tensor,
    span: Tensor,
    stream: Stream,
    rates_at: Callable[[Tensor], Tensor],
    land: Callable[[Tensor, Tensor, Stream], tuple[Tensor, Tensor]],
) -> Tensor:
    """Returns `x` after the jumps of the time `span`: exactly, if time and noise stood still.

    `rates_at(x)` has a column for each kind of jump. `land(x, kind, stream)` returns where that
    jump leads, and whether the path goes on.
    """

    def once(index: Tensor, x: Tensor, left: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        draws, rates = stream.fork(index), rates_at(x)
        total = tf.reduce_sum(rates, axis=1, keepdims=True)
        left += tf.math.log(draws.fork(0).uniform(1, x.dtype.name)) / (total + TINY)
        landed, goes_on = land(x, draws.fork(2).weighted_columns(rates), draws.fork(1))
        x, comes = tf.ensure_shape(tf.where(left > 0, landed, x), x.shape), left > 0
        return index + 1, x, tf.where(comes & goes_on, left, tf.zeros_like(left))

    def unfinished(index: Tensor, x: Tensor, left: Tensor) -> Tensor:
        return (index < 4 * MOST_JUMPS) & tf.reduce_any(left > 0)

    return tf.while_loop(unfinished, once, (tf.constant(0), x, span + tf.zeros_like(x[:, :1])))[1]
