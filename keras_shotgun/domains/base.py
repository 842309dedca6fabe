"""What every domain offers."""

from __future__ import annotations

from typing import Any

import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor


class Domain:
    """Draws one point for each row of a stream, and tells a path how near the surface is."""

    has_boundary = True
    is_finite = True
    knows_its_extent = True
    knows_its_normals = True
    # How far `gaps` may be off, as a share of the region's size.
    roughness = 0.0

    def centre(self, dim: int) -> Array:
        """The default `x0`. Raises if the domain does not fit `dim`."""
        raise NotImplementedError

    def inside(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        raise NotImplementedError

    def surface(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        raise NotImplementedError

    def normals(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        """The outward unit normals at the points that `surface` draws from the same stream."""
        x = self.surface(stream, dim, dtype)
        return self.foot(x, tf.argmin(self.gaps(x), axis=1, output_type="int32"))[1]

    def gaps(self, x: Tensor) -> Tensor:
        """The distance to each smooth piece of the surface, negative beyond it: shape (n, k)."""
        raise NotImplementedError

    def smooth_gaps(self, x: Tensor) -> Tensor:
        """Equal to `gaps` close to the surface, and without kinks further in."""
        return self.gaps(x)

    def foot(self, x: Tensor, piece: Tensor) -> tuple[Tensor, Tensor]:
        """The point of each row's `piece` that is nearest to it, and the outward normal there."""
        raise NotImplementedError

    def sides(self, dim: int) -> tuple[Array, Array, Array] | None:
        """The periodic coordinates, and where each begins and ends; None if there are none."""
        return None

    def wrap(self, x: Tensor) -> Tensor:
        """`x`, with each periodic coordinate moved into its period."""
        return x

    def confine(self, x: Tensor) -> Tensor:
        """`x`, or a point of the domain close by."""
        return x

    def excludes(self, x: Tensor) -> Tensor:
        """Which rows of `x` are sure to lie beyond the surface."""
        raise NotImplementedError

    def get_config(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Domain:
        return cls(**config)
