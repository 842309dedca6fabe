"""A box, any of whose coordinates may be periodic."""

import functools
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor, arguments
from keras_shotgun.domains.base import Domain


@keras.saving.register_keras_serializable("keras_shotgun")
class Box(Domain):
    """The box low < x < high.

    Args:
        low: A number, or `dim` numbers.
        high: Likewise.
        periodic: True, or one flag for each coordinate. The two sides of a periodic coordinate
            are joined, and take no condition.
    """

    periodic = np.array(False)  # for a pickle that has none

    def __init__(self, low: Any, high: Any, periodic: Any = False) -> None:
        self.low = arguments.finite_array("low", low).astype(float)
        self.high = arguments.finite_array("high", high).astype(float)
        if self.low.ndim and self.high.ndim and self.low.shape != self.high.shape:
            raise ValueError("`low` and `high` must have the same length.")
        if np.any(self.low >= self.high):
            raise ValueError("The box is empty: `low` must be below `high` in every coordinate.")
        self.periodic = np.asarray(periodic)
        if self.periodic.dtype != bool:
            raise TypeError(
                f"`periodic` must be True, False or one such flag a coordinate, got {periodic!r}."
            )
        self.has_boundary = not self.periodic.all()

    def side(self, coordinate: int, end: str) -> Callable[[Tensor], Tensor]:
        """One face of the box, as the `where` of a condition.

        Args:
            coordinate: The one that is constant on the face, counted from 0.
            end: "low" or "high".

        Returns:
            A function of `x` that is true on that face, and beyond it.
        """
        coordinate = arguments.whole_number("coordinate", coordinate, minimum=0)
        is_low = arguments.one_of("end", end, ("low", "high")) == "low"
        parts = self.low, self.high, self.periodic
        if (dim := max(part.size * part.ndim for part in parts)) and coordinate >= dim:
            raise ValueError(f"`coordinate` must be below the box's {dim}, got {coordinate}.")
        low, high, periodic = (part[coordinate] if part.ndim else part for part in parts)
        if periodic:
            raise ValueError(f"`coordinate` {coordinate} is periodic, so it has no sides.")
        # A few roundings of float32, in which the points of the face may be given.
        slack = 3e-7 * max(abs(low), abs(high))
        limit = float(low + slack if is_low else high - slack)
        return functools.partial(_is_beyond, coordinate, limit, is_low)

    def centre(self, dim: int) -> Array:
        arguments.vector("periodic", self.periodic, dim)
        low, high = arguments.vector("low", self.low, dim), arguments.vector("high", self.high, dim)
        return (low + high) / 2

    def _walled(self, dim: int) -> Array:
        return np.flatnonzero(~np.broadcast_to(self.periodic, dim))

    def inside(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        return stream.uniform(dim, dtype) * (self.high - self.low) + self.low

    def surface(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        count = len(self._walled(dim))
        upper = tf.cast(stream.fork(1).signs(1, dtype)[:, 0] > 0, "int32")
        piece = stream.fork(0).integers(count) + count * upper
        return self.foot(self.inside(stream, dim, dtype), piece)[0]

    def gaps(self, x: Tensor) -> Tensor:
        """The lower faces, then the upper ones."""
        walled = self._walled(x.shape[1])
        return tf.concat([tf.gather(d, walled, axis=1) for d in (x - self.low, self.high - x)], 1)

    def foot(self, x: Tensor, piece: Tensor) -> tuple[Tensor, Tensor]:
        walled, zeros = self._walled(x.shape[1]), tf.zeros_like(x)
        axis = tf.one_hot(tf.gather(np.tile(walled, 2), piece), x.shape[1], dtype=x.dtype)
        upper = piece[:, None] >= len(walled)
        face = tf.where(upper, zeros + self.high, zeros + self.low)
        return tf.where(axis > 0, face, self.confine(x)), tf.where(upper, axis, -axis)

    def sides(self, dim: int) -> tuple[Array, Array, Array] | None:
        which = np.flatnonzero(np.broadcast_to(self.periodic, dim))
        low, high = (np.broadcast_to(end, dim)[which] for end in (self.low, self.high))
        return (which, low, high) if len(which) else None

    def wrap(self, x: Tensor) -> Tensor:
        if not self.periodic.any():
            return x
        turns = tf.stop_gradient(tf.floor((x - self.low) / (self.high - self.low)))
        return x - turns * ((self.high - self.low) * self.periodic)

    def confine(self, x: Tensor) -> Tensor:
        return tf.minimum(tf.maximum(self.wrap(x), self.low), self.high)

    def excludes(self, x: Tensor) -> Tensor:
        slack = 1e-5 * (self.high - self.low)
        return tf.reduce_any(
            ((x < self.low - slack) | (x > self.high + slack)) & ~self.periodic, axis=1
        )

    def get_config(self) -> dict[str, Any]:
        return {name: getattr(self, name).tolist() for name in ("low", "high", "periodic")}


def _is_beyond(coordinate: int, limit: float, is_low: bool, x: Tensor) -> Tensor:
    if coordinate >= x.shape[1]:
        raise ValueError(f"The `coordinate` of a side must be below `dim`, got {coordinate}.")
    return x[:, coordinate] <= limit if is_low else x[:, coordinate] >= limit
