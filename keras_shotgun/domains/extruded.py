"""A domain with further coordinates, which never move and so have no walls."""

from collections.abc import Callable

import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.domains.base import Domain


class Extruded(Domain):
    """`base` holds the first `dim` coordinates, and `draw(stream, dtype)` gives the others."""

    def __init__(self, base: Domain, dim: int, draw: Callable[[Stream, str], Tensor]) -> None:
        self.base, self.dim, self.draw = base, dim, draw
        self.has_boundary, self.knows_its_extent = base.has_boundary, base.knows_its_extent
        self.knows_its_normals, self.is_finite = base.knows_its_normals, base.is_finite

    @property
    def roughness(self) -> float:  # type: ignore[override]
        return self.base.roughness

    def centre(self, dim: int) -> Array:
        return self.base.centre(self.dim)

    def inside(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        return tf.concat([self.base.inside(stream, self.dim, dtype), self.draw(stream, dtype)], 1)

    def surface(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        return tf.concat([self.base.surface(stream, self.dim, dtype), self.draw(stream, dtype)], 1)

    def normals(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        return tf.pad(self.base.normals(stream, self.dim, dtype), [(0, 0), (0, dim - self.dim)])

    def gaps(self, x: Tensor) -> Tensor:
        return self.base.gaps(x[:, : self.dim])

    def smooth_gaps(self, x: Tensor) -> Tensor:
        return self.base.smooth_gaps(x[:, : self.dim])

    def foot(self, x: Tensor, piece: Tensor) -> tuple[Tensor, Tensor]:
        point, normal = self.base.foot(x[:, : self.dim], piece)
        return self._joined(point, x), self._joined(normal, tf.zeros_like(x))

    def sides(self, dim: int) -> tuple[Array, Array, Array] | None:
        return self.base.sides(self.dim)

    def wrap(self, x: Tensor) -> Tensor:
        return self._joined(self.base.wrap(x[:, : self.dim]), x)

    def confine(self, x: Tensor) -> Tensor:
        return self._joined(self.base.confine(x[:, : self.dim]), x)

    def excludes(self, x: Tensor) -> Tensor:
        return self.base.excludes(x[:, : self.dim])

    def _joined(self, first: Tensor, x: Tensor) -> Tensor:
        return tf.concat([first, x[:, self.dim :]], axis=1)
