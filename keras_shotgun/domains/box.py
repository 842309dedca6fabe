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
        low: A number, or `dim` numbers. A side may be infinite, and then takes no condition. The
            equation must then give `x0`, and u is learned where paths from there go.
        high: Likewise.
        periodic: True, or one flag for each coordinate. The two sides of a periodic coordinate
            are joined, and take no condition.
    """

    periodic = np.array(False)  # for a pickle that has none

    def __init__(self, low: Any, high: Any, periodic: Any = False) -> None:
        self.low, self.high = _ends("low", low), _ends("high", high)
        if self.low.ndim and self.high.ndim and self.low.shape != self.high.shape:
            raise ValueError("`low` and `high` must have the same length.")
        if np.any(self.low >= self.high):
            raise ValueError("The box is empty: `low` must be below `high` in every coordinate.")
        self.periodic = np.asarray(periodic)
        if self.periodic.dtype != bool:
            raise TypeError(
                f"`periodic` must be True, False or one such flag a coordinate, got {periodic!r}."
            )
        self.is_finite = bool(np.isfinite(self.high - self.low).all())
        if not self.is_finite and (
            self.periodic.any() or np.isinf(np.append(self.low, self.high)).all()
        ):
            raise ValueError(
                "A box with infinite sides needs a finite side too, and cannot be `periodic`. For "
                "the whole space, leave `domain` out."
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
        if np.isinf(low if is_low else high):
            raise ValueError(f"The {end} side of `coordinate` {coordinate} is infinite.")
        # A few roundings of float32, in which the points of the face may be given.
        slack = 3e-7 * max(abs(bound) for bound in (low, high) if np.isfinite(bound))
        limit = float(low + slack if is_low else high - slack)
        return functools.partial(_is_beyond, coordinate, limit, is_low)

    def centre(self, dim: int) -> Array:
        arguments.vector("periodic", self.periodic, dim)
        low, high = self._finite_part()
        return (arguments.vector("low", low, dim) + arguments.vector("high", high, dim)) / 2

    def _finite_part(self) -> tuple[Array, Array]:
        """Returns the ends, with an infinite one at a unit from the other. Checks look there."""
        if self.is_finite:
            return self.low, self.high
        low = np.where(np.isinf(self.low), np.nan_to_num(self.high, posinf=0.5) - 1, self.low)
        return low, np.where(np.isinf(self.high), low + 1, self.high)

    def _faces(self, dim: int) -> list[Array]:
        """Returns the coordinates that have a lower face, and those that have an upper one."""
        walled = ~np.broadcast_to(self.periodic, dim)
        return [np.flatnonzero(walled & np.isfinite(end)) for end in (self.low, self.high)]

    def inside(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        low, high = self._finite_part()
        return stream.uniform(dim, dtype) * (high - low) + low

    def surface(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        lower, upper = map(len, self._faces(dim))
        piece = stream.fork(0).integers(lower if self.is_finite else lower + upper)
        if self.is_finite:
            piece += lower * tf.cast(stream.fork(1).signs(1, dtype)[:, 0] > 0, "int32")
        return self.foot(self.inside(stream, dim, dtype), piece)[0]

    def gaps(self, x: Tensor) -> Tensor:
        """The lower faces, then the upper ones."""
        low, high = self._finite_part()
        parts = zip((x - low, high - x), self._faces(x.shape[1]), strict=True)
        return tf.concat([tf.gather(gap, which, axis=1) for gap, which in parts if len(which)], 1)

    def foot(self, x: Tensor, piece: Tensor) -> tuple[Tensor, Tensor]:
        faces, zeros = self._faces(x.shape[1]), tf.zeros_like(x)
        axis = tf.one_hot(tf.gather(np.concatenate(faces), piece), x.shape[1], dtype=x.dtype)
        upper, (low, high) = piece[:, None] >= len(faces[0]), self._finite_part()
        face = tf.where(upper, zeros + high, zeros + low)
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
        slack = -1e-5 * np.subtract(*self._finite_part())
        return tf.reduce_any(
            ((x < self.low - slack) | (x > self.high + slack)) & ~self.periodic, axis=1
        )

    def get_config(self) -> dict[str, Any]:
        return {name: getattr(self, name).tolist() for name in ("low", "high", "periodic")}


def _is_beyond(coordinate: int, limit: float, is_low: bool, x: Tensor) -> Tensor:
    if coordinate >= x.shape[1]:
        raise ValueError(f"The `coordinate` of a side must be below `dim`, got {coordinate}.")
    return x[:, coordinate] <= limit if is_low else x[:, coordinate] >= limit


def _ends(name: str, given: Any) -> Array:
    """Returns them checked, as any array is, but for being infinite."""
    listed = np.asarray(given, object)
    is_infinite = np.isin(listed, np.array([-np.inf, np.inf], object))
    if not is_infinite.any():
        return arguments.finite_array(name, given).astype(float)
    arguments.finite_array(name, np.where(is_infinite, 0.0, listed).tolist())
    return listed.astype(float)
