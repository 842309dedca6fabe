"""A region that is known by points drawn from it."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor, arguments
from keras_shotgun.domains.base import Domain
from keras_shotgun.domains.outlines import Planes, Polynomial, away_from, unit

# For a path, the surface is outlined from so many of its points.
_OUTLINE_POINTS = 2048
# If a smaller share of the normals points away from the inner points, their sign is wrong.
_LEAST_OUTWARD = 0.25
# With fewer points of the surface for each coordinate, a polynomial would fit them by chance.
_POINTS_PER_COORDINATE = 8


class Sampled(Domain):
    """A region given by samplers.

    Args:
        interior: A function of `(n, rng)` that returns (n, dim) points of the region. `rng` is a
            NumPy generator.
        boundary: Likewise for its surface. Leave it out where there is none, as in a discounted
            problem on the whole space.
        pool: Each sampler is called once, for so many points, which training draws from.
        normal: A NumPy function from points of the surface, (n, dim), to outward normals of any
            length. A `Flux` needs it.
    """

    knows_its_extent = False
    knows_its_normals = False

    def __init__(
        self,
        interior: Callable[[int, np.random.Generator], Any],
        boundary: Callable[[int, np.random.Generator], Any] | None = None,
        pool: int = 32_768,
        *,
        normal: Callable[[Array], Any] | None = None,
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
        if normal is not None:
            self._take_normals(normal)

    def _take_normals(self, normal: Any) -> None:
        if not callable(normal) or not self.has_boundary:
            raise TypeError("`normal` must be a function of the points that `boundary` returns.")
        edge, inner = (np.reshape(p, (len(p), -1)) for p in reversed(self._pools.values()))
        normals = arguments.finite_array("normal(x)", normal(edge.copy()))
        if normals.shape != edge.shape or not normals.any(axis=1).all():
            raise ValueError(
                f"`normal(x)` must return one vector that is not zero for each point: shape "
                f"{edge.shape}, got {normals.shape}."
            )
        some = _some(len(edge))
        if (
            np.mean(np.sum(away_from(inner, edge[some]) * normals[some], axis=1) > 0)
            < _LEAST_OUTWARD
        ):
            raise ValueError("`normal(x)` points into the region. Return the outward normals.")
        self._pools["normal"], self.knows_its_normals = unit(normals), True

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

    def normals(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        return self._draw("normal", stream, dtype)

    def _draw(self, name: str, stream: Stream, dtype: str) -> Tensor:
        pool = self._pools[name]
        return tf.gather(pool.astype(dtype), stream.integers(len(pool)))

    @functools.cached_property
    def _outline(self) -> tuple[float, Planes | Polynomial]:
        """The closer of the two, and its `roughness`."""
        inner, edge = (self._pools[name].astype(float) for name in ("interior", "boundary"))
        rows, normals = _some(len(edge)), self._pools.get("normal")
        outlines: list[Planes | Polynomial] = [
            Planes(inner, edge[rows], None if normals is None else normals[rows])
        ]
        if _POINTS_PER_COORDINATE * edge.shape[1] < len(rows):
            outlines.append(Polynomial(inner[_some(len(inner))], edge[rows]))

        def roughness(outline: Planes | Polynomial) -> float:
            """From the gaps at other points of the surface, and inner points taken for outer."""
            depths, offsets = (
                outline.gaps(tf.constant(p[_some(len(p), seed=1)])).numpy() for p in (inner, edge)
            )
            return float(np.abs(offsets).mean() / np.abs(depths).mean() + np.mean(depths < 0))

        return min(((roughness(o), o) for o in outlines), key=lambda pair: pair[0])

    @property
    def roughness(self) -> float:  # type: ignore[override]
        return self._outline[0] if self.has_boundary else 0.0

    @functools.cached_property
    def _margin(self) -> float:
        """Twice as far as the outline cuts off any point of the region, and a little more."""

        def gaps_in(name: str) -> Array:
            pool = self._pools[name]
            return self.gaps(tf.constant(pool[_some(len(pool), seed=1)], "float64")).numpy()

        # Another thread is outside any trace. So is `tf.init_scope`, but it stops all tapes.
        with ThreadPoolExecutor(1) as thread:
            depths, offsets = thread.map(gaps_in, ("interior", "boundary"))
        return float(2 * max(-depths.min(), np.abs(offsets).max()) + 0.02 * np.abs(depths).mean())

    def excludes(self, x: Tensor) -> Tensor:
        margin = self._margin  # first, since it makes the outline outside any trace
        return self.gaps(x)[:, 0] < -margin

    def gaps(self, x: Tensor) -> Tensor:
        return self._outline[1].gaps(x)

    def foot(self, x: Tensor, piece: Tensor) -> tuple[Tensor, Tensor]:
        return self._outline[1].foot(x)


def _some(count: int, seed: int = 0) -> Array:
    return np.random.default_rng(seed).permutation(count)[:_OUTLINE_POINTS]
