"""Two ways to tell a path where a surface is, from points of it and of the region inside."""

import numpy as np
import tensorflow as tf
from scipy import spatial

from keras_shotgun.basics import Array, Tensor

# Above this dimension, a polynomial has no products of different coordinates.
_FULL_QUADRATIC = 20


class Planes:
    """The tangent plane at the nearest point: for any shape, where the points are dense."""

    def __init__(self, inner: Array, edge: Array, normals: Array | None) -> None:
        self.edge, self.normals = edge, away_from(inner, edge) if normals is None else normals

    def gaps(self, x: Tensor) -> Tensor:
        point, normal = self.foot(x)
        return tf.reduce_sum((point - x) * normal, axis=1, keepdims=True)

    def foot(self, x: Tensor) -> tuple[Tensor, Tensor]:
        edge, normals = (part.astype(x.dtype.name) for part in (self.edge, self.normals))
        middle = edge.mean(axis=0)
        closeness = (x - middle) @ (edge - middle).T - np.sum((edge - middle) ** 2, axis=1) / 2
        nearest = tf.argmax(closeness, axis=1)
        return tf.gather(edge, nearest), tf.gather(normals, nearest)


class Polynomial:
    """The zeros of a fitted polynomial: exact for ellipsoids, slabs and shells in any dimension."""

    def __init__(self, inner: Array, edge: Array) -> None:
        self.middle, self.size = inner.mean(axis=0), inner.std(axis=0).mean() or 1.0
        inside, on = (
            self._terms(tf.constant(points, "float64")).numpy() for points in (inner, edge)
        )
        # As close to one inside as is possible while it all but vanishes on the surface.
        rows = np.vstack([inside, 1e5 * on])
        self.weights = np.linalg.lstsq(rows, np.arange(len(rows)) < len(inner), rcond=1e-12)[0]

    def _terms(self, x: Tensor) -> Tensor:
        z, dim = (x - self.middle) / self.size, x.shape[1]
        pairs = np.triu_indices(dim) if dim <= _FULL_QUADRATIC else np.diag_indices(dim)
        first, second = (tf.gather(z, which, axis=1) for which in pairs)
        square = tf.reduce_mean(tf.square(z), axis=1, keepdims=True)
        return tf.concat([1 + 0 * square, z, first * second, square * z, tf.square(square)], axis=1)

    def _gap_and_normal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(exact := tf.cast(x, "float64"))
            height = self._terms(exact) @ self.weights[:, None]
        slope = tape.gradient(height, exact)
        size = tf.norm(slope, axis=1, keepdims=True) + 1e-30
        # Far from the surface the slope may vanish.
        gap = height / tf.stop_gradient(tf.sqrt(tf.square(size) + tf.square(height / self.size)))
        return tf.cast(gap, x.dtype), tf.cast(-slope / size, x.dtype)

    def gaps(self, x: Tensor) -> Tensor:
        return self._gap_and_normal(x)[0]

    def foot(self, x: Tensor) -> tuple[Tensor, Tensor]:
        for _ in range(4):
            gap, normal = self._gap_and_normal(x)
            x += gap * normal
        return x, normal


def away_from(inner: Array, edge: Array) -> Array:
    """Rough normals, which point away from the inner points close by."""
    inner = inner[:: max(inner.size // 2**16, 1)]
    near = spatial.KDTree(inner).query(edge, np.arange(min(48, len(inner))) + 1)[1]
    return unit(edge - sum(inner[column] for column in near.T) / near.shape[1])


def unit(vectors: Array) -> Array:
    """Returns each row over its length."""
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-30)
