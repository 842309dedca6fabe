"""How often an equation's `Jumps` come, where they land, and what u is there."""

from __future__ import annotations

from collections.abc import Sequence

import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.problem import barriers
from keras_shotgun.problem.adapter import PDEAdapter


def rates(equation: PDEAdapter, places: Sequence[str], t: Tensor, x: Tensor) -> Tensor:
    """One column for each of the terms at `places`."""
    return tf.concat([equation.call(f"{place}.rate", t=t, x=x) for place in places], axis=1)


def picked(rates: Tensor, stream: Stream) -> Tensor:
    """A column of each row, with chances like its `rates`: shape (n, 1)."""
    sums = tf.cumsum(rates, axis=1)
    draw = stream.uniform(1, rates.dtype.name) * sums[:, -1:]
    return tf.reduce_sum(tf.cast(sums[:, :-1] < draw, "int32"), axis=1, keepdims=True)


def landing(
    equation: PDEAdapter, places: Sequence[str], pick: Tensor, t: Tensor, x: Tensor, noise: Tensor
) -> Tensor:
    """Row by row, after a jump of the term at `places[pick]`."""
    landed, *others = (equation.call(f"{place}.move", t=t, x=x, noise=noise) for place in places)
    for index, moved in enumerate(others, start=1):
        landed = tf.where(pick == index, moved, landed)
    return equation.wrap(landed)


def is_outside(equation: PDEAdapter, x: Tensor) -> Tensor:
    """Beyond the domain's surface: booleans, (n, 1)."""
    if equation.domain is None or not equation.has_surface:
        return tf.zeros_like(x[:, :1], "bool")
    return tf.reduce_any(equation.domain.gaps(x) < 0, axis=1, keepdims=True)


def is_lost(equation: PDEAdapter, t: Tensor, x: Tensor) -> Tensor:
    """Whether a path that lands there has ended."""
    return is_outside(equation, x) | ~barriers.alive(equation, t, x)


def extended(equation: PDEAdapter, t: Tensor, x: Tensor, values: Tensor, offset: Tensor) -> Tensor:
    """`values` of u less `offset`, with the given ones beyond the surface and the barriers."""
    if equation.has_surface:
        values = tf.where(is_outside(equation, x), equation.boundary(t, x) - offset, values)
    if equation.barriers:
        rebate = barriers.rebate(equation, t, x) - offset
        values = tf.where(barriers.alive(equation, t, x), values, rebate)
    return values
