"""Unbiased and quiet estimates of the sum of rate E[u(t, move) - u] over an equation's `Jumps`.

No jump is waited for: each estimate weighs what one would do by its rate, so a rare one adds little
noise. Along the direction of `noise` that changes u most, the mean is a trapezoidal rule with a
random offset, which is all but exact for a smooth u. The other directions are drawn.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.problem import Field, PDEAdapter, State, gradient_of, jumps

# The rule's nodes, and the standard deviations that they span on each side.
QUICK, PRECISE = (6, 4.5), (12, 6.0)


@dataclass(frozen=True)
class JumpTerm:
    """An estimate draws one term from each of the `pools`; by default every term is its own."""

    equation: PDEAdapter
    stream: Stream
    pools: Sequence[Sequence[int]] = ()
    rule: tuple[int, float] = QUICK

    def __call__(self, field: Field, state: State, centre: Tensor, count: int) -> Tensor:
        """`count` independent ones, (count, n). `centre` is `field` at the points of `state`."""
        places = self.equation.jumps
        t, x, centre = (tf.tile(part, (count, 1)) for part in (state.t, state.x, centre))
        total = 0.0
        for index, pool in enumerate(self.pools or [[k] for k in range(len(places))]):
            stream = self.stream.fork(-4 - index).tile(count)
            total += self._of_pool([places[k] for k in pool], field, t, x, centre, stream)
        return tf.reshape(total, (count, -1))

    def _of_pool(
        self, places: list[str], field: Field, t: Tensor, x: Tensor, centre: Tensor, stream: Stream
    ) -> Tensor:
        equation, dtype, (nodes, reach) = self.equation, self.equation.dtype, self.rule
        rates = jumps.rates(equation, places, t, x)
        pick, rate = jumps.picked(rates, stream.fork(0)), tf.reduce_sum(rates, 1, keepdims=True)
        width = max(equation.parts[f"{place}.move"].noise_dim for place in places)

        def change(noise: Tensor, copies: int = 1) -> Tensor:
            now, here, term, base = (tf.tile(part, (copies, 1)) for part in (t, x, pick, centre))
            return field(now, jumps.landing(equation, places, term, now, here, noise)) - base

        if not width:
            return rate * change(x[:, :0])
        spacing, ticks = 2 * reach / nodes, np.arange(nodes, dtype=dtype)[:, None, None]
        noise = along = (stream.fork(1).uniform(1, dtype) + ticks) * spacing - reach
        if width > 1:
            slope = tf.stop_gradient(gradient_of(change, stream.fork(2).normal(width, dtype))[1])
            size = tf.norm(slope, axis=1, keepdims=True)
            axis = tf.where(
                (size > 0) & (size < np.inf), slope / size, tf.one_hot(0, width, dtype=dtype)
            )
            across = stream.fork(3).normal(width, dtype)
            across -= axis * tf.reduce_sum(across * axis, axis=1, keepdims=True)
            noise = along * axis + across * (1 - 2 * (ticks % 2))
        changes = tf.reshape(change(tf.reshape(noise, (-1, width)), nodes), (nodes, -1, 1))
        weights = tf.exp(-tf.square(along) / 2) * (spacing / math.sqrt(2 * math.pi))
        return rate * tf.reduce_sum(weights * changes, axis=0)
