"""Bounded regions for shotgun-PINN: where the equation holds, and where u is prescribed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy import spatial

from keras_shotgun.basics import Array, Stream, Tensor, arguments

__all__ = ["Ball", "Box", "Sampled"]


class Domain:
    """Draws one point for each row of a stream, inside the region or on its surface."""

    has_boundary = True
    knows_its_extent = True

    def centre(self, dim: int) -> Array:
        """The default `x0`. Raises if the domain does not fit `dim`."""
        raise NotImplementedError

    def inside(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        raise NotImplementedError

    def surface(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        raise NotImplementedError

    def excludes(self, x: Array) -> Array:
        """Which rows of `x` lie outside, if the domain knows its extent."""
        raise NotImplementedError

    def exits(self, x: Array) -> tuple[Array, Array]:
        """Which rows of `x` have left, and for those a point of the surface close by."""
        raise NotImplementedError

    def get_config(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Domain:
        return cls(**config)


@keras.saving.register_keras_serializable("keras_shotgun")
class Box(Domain):
    """The box low < x < high; each is a number or `dim` numbers."""

    def __init__(self, low: Any, high: Any) -> None:
        self.low = arguments.finite_array("low", low).astype(float)
        self.high = arguments.finite_array("high", high).astype(float)
        if self.low.ndim and self.high.ndim and self.low.shape != self.high.shape:
            raise ValueError("`low` and `high` must have the same length.")
        if np.any(self.low >= self.high):
            raise ValueError("The box is empty: `low` must be below `high` in every coordinate.")

    def centre(self, dim: int) -> Array:
        low, high = arguments.vector("low", self.low, dim), arguments.vector("high", self.high, dim)
        return (low + high) / 2

    def inside(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        return stream.uniform(dim, dtype) * (self.high - self.low) + self.low

    def surface(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        on_face = tf.one_hot(stream.fork(0).integers(dim), dim, True, False)
        side = (stream.fork(1).signs(1, dtype) + 1) / 2
        unit = tf.where(on_face, side, stream.uniform(dim, dtype))
        return unit * (self.high - self.low) + self.low

    def excludes(self, x: Array) -> Array:
        slack = 1e-5 * (self.high - self.low)
        return np.any((x < self.low - slack) | (x > self.high + slack), axis=1)

    def exits(self, x: Array) -> tuple[Array, Array]:
        return self.excludes(x), np.clip(x, self.low, self.high)

    def get_config(self) -> dict[str, Any]:
        return {"low": self.low.tolist(), "high": self.high.tolist()}


@keras.saving.register_keras_serializable("keras_shotgun")
class Ball(Domain):
    """The ball |x - center| < radius; `center` is a number or `dim` numbers."""

    def __init__(self, center: Any = 0.0, radius: float = 1.0) -> None:
        self.center = arguments.finite_array("center", center).astype(float)
        self.radius = arguments.real_number("radius", radius)
        if self.radius <= 0:
            raise ValueError(f"The ball is empty: `radius` must be positive, got {radius}.")

    def centre(self, dim: int) -> Array:
        return arguments.vector("center", self.center, dim)

    def inside(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        # Uniform points crowd the surface in high dimensions, so half are uniform in radius.
        share, coin = tf.split(stream.fork(0).uniform(2, dtype), 2, axis=1)
        distance = tf.where(coin < 0.5, share ** (1 / dim), share)
        return distance * self._spoke(stream, dim, dtype) + self.center

    def surface(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        return self._spoke(stream, dim, dtype) + self.center

    def _spoke(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        direction = stream.normal(dim, dtype)
        return self.radius * direction / tf.norm(direction, axis=1, keepdims=True)

    def excludes(self, x: Array) -> Array:
        return np.linalg.norm(x - self.center, axis=1) > self.radius * (1 + 1e-5)

    def exits(self, x: Array) -> tuple[Array, Array]:
        distance = np.maximum(np.linalg.norm(x - self.center, axis=1, keepdims=True), self.radius)
        return self.excludes(x), self.center + (x - self.center) * (self.radius / distance)

    def get_config(self) -> dict[str, Any]:
        return {"center": self.center.tolist(), "radius": self.radius}


class Sampled(Domain):
    """A region given by samplers: `interior(n, rng)` and `boundary(n, rng)` return (n, dim).

    `rng` is a NumPy generator. Each sampler is called once, for a pool of `pool` points that
    training draws from. Leave `boundary` out where none is needed, as in a discounted
    problem on the whole space.
    """

    knows_its_extent = False

    def __init__(
        self,
        interior: Callable[[int, np.random.Generator], Any],
        boundary: Callable[[int, np.random.Generator], Any] | None = None,
        pool: int = 32_768,
    ) -> None:
        self.has_boundary = boundary is not None
        rng = np.random.default_rng(0)
        count = arguments.whole_number("pool", pool)
        self._pools = {}
        for name, sampler in (("interior", interior), ("boundary", boundary)):
            if sampler is None and name == "boundary":
                continue
            if not callable(sampler):
                raise TypeError(f"`{name}` must be a function of (n, rng), got {sampler!r}.")
            self._pools[name] = arguments.finite_array(f"{name}(n, rng)", sampler(count, rng))
            if not self._pools[name].size:
                raise ValueError(f"The domain is empty: `{name}(n, rng)` returned no points.")

    def centre(self, dim: int) -> Array:
        for name, pool in self._pools.items():
            self._pools[name] = arguments.points(f"{name}(n, rng)", pool, dim)
        # The mean of a region with a hole may lie outside it.
        pool = self._pools["interior"]
        return pool[np.linalg.norm(pool - pool.mean(0), axis=1).argmin()].astype(float)

    def inside(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        return self._draw("interior", stream, dtype)

    def surface(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        return self._draw("boundary", stream, dtype)

    def exits(self, x: Array) -> tuple[Array, Array]:
        """Roughly: a point has left if it is past all the surface's points, or nearest to one."""
        if not self.has_boundary:
            return np.zeros(len(x), bool), x
        rng = np.random.default_rng(0)
        inner, edge = (pool[rng.integers(len(pool), size=512)] for pool in self._pools.values())
        to_inner, to_edge = (spatial.distance.cdist(x, pool) for pool in (inner, edge))
        reach = np.linalg.norm(np.vstack([edge, x]) - inner.mean(axis=0), axis=1)
        beyond = reach[len(edge) :] > reach[: len(edge)].max()
        return beyond | (to_edge.min(axis=1) < to_inner.min(axis=1)), edge[to_edge.argmin(axis=1)]

    def _draw(self, name: str, stream: Stream, dtype: str) -> Tensor:
        pool = self._pools[name]
        return tf.gather(pool.astype(dtype), stream.integers(len(pool)))
