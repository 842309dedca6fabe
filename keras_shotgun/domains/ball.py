"""A ball."""

from typing import Any

import keras
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor, arguments
from keras_shotgun.domains.base import Domain

# Of the radius: a point of the surface may be so far out after rounding to float32.
_ROUNDING = 1e-5


@keras.saving.register_keras_serializable("keras_shotgun")
class Ball(Domain):
    """The ball |x - center| < radius.

    Args:
        center: A number, or `dim` numbers.
        radius: A positive number.
    """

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

    def excludes(self, x: Tensor) -> Tensor:
        return tf.norm(x - self.center, axis=1) > self.radius * (1 + _ROUNDING)

    def gaps(self, x: Tensor) -> Tensor:
        return self.radius - tf.sqrt(tf.reduce_sum(tf.square(x - self.center), 1, True) + 1e-30)

    def smooth_gaps(self, x: Tensor) -> Tensor:
        squares = tf.reduce_sum(tf.square(x - self.center), axis=1, keepdims=True)
        return (self.radius**2 - squares) / (2 * self.radius)

    def foot(self, x: Tensor, piece: Tensor) -> tuple[Tensor, Tensor]:
        normal = (x - self.center) / (self.radius - self.gaps(x))
        return self.radius * normal + self.center, normal

    def confine(self, x: Tensor) -> Tensor:
        return tf.where(self.gaps(x) < 0, self.foot(x, None)[0], x)

    def get_config(self) -> dict[str, Any]:
        return {"center": self.center.tolist(), "radius": self.radius}
