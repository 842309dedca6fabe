"""The jumps of a path during one step: exactly, for a time and a diffusion that stand still."""

from __future__ import annotations

import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.findings import TINY, PathBounds
from keras_shotgun.problem import PDEAdapter, jumps

MOST_JUMPS = 1000
# For training, about so many paths of each meet a rare term, unless that is far too many.
_SEEN_SHARE, _LARGEST_BOOST = 0.3, 300.0


def leap(
    equation: PDEAdapter,
    bounds: PathBounds,
    t: Tensor,
    x: Tensor,
    span: Tensor,
    stream: Stream,
    true_rates: bool,
    never_lost: bool,
) -> Tensor:
    """A path that lands beyond a wall stays there, or if `never_lost` skips that jump."""
    places, dtype = equation.jumps, equation.dtype

    def jump(index: Tensor, x: Tensor, left: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        draws, rates = stream.fork(index), tf.nn.relu(jumps.rates(equation, places, t, x))
        if not true_rates:
            least = _SEEN_SHARE / (equation.horizon * len(places) ** 0.5)
            rates = tf.maximum(rates, tf.minimum(_LARGEST_BOOST * rates, least))
        total = tf.reduce_sum(rates, axis=1, keepdims=True)
        left += tf.math.log(draws.fork(0).uniform(1, dtype)) / (total + TINY)
        noise = draws.fork(1).normal(equation.jump_noise_dim, dtype)
        landed = jumps.landing(equation, places, jumps.picked(rates, draws.fork(2)), t, x, noise)
        lost, comes = jumps.is_lost(equation, t, landed), left > 0
        landed = tf.where(lost, x if never_lost else landed, bounds.confine(landed))
        left = tf.where(comes & (~lost | never_lost), left, tf.zeros_like(left))
        return index + 1, tf.ensure_shape(tf.where(comes, landed, x), x.shape), left

    def unfinished(index: Tensor, x: Tensor, left: Tensor) -> Tensor:
        return (index < 4 * MOST_JUMPS) & tf.reduce_any(left > 0)

    return tf.while_loop(unfinished, jump, (tf.constant(0), x, span + tf.zeros_like(x[:, :1])))[1]
