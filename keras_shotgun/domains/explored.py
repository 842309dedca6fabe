"""The part of an unbounded region that the pilot's paths have visited."""

import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.domains.base import Domain


class Explored(Domain):
    """Draws from a `pool` of points. Its surface is that of the `stated` domain, if any."""

    knows_its_extent = False

    def __init__(self, pool: Tensor, stated: Domain | None) -> None:
        self.pool, self._stated = pool, stated
        self.has_boundary = stated is not None

    @property
    def stated(self) -> Domain:
        assert self._stated
        return self._stated

    def inside(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        return tf.gather(self.pool, stream.integers(self.pool.shape[0]))

    def surface(self, stream: Stream, dim: int, dtype: str) -> Tensor:
        """The foot of the nearest to the surface among a few points, since paths end there."""
        x = self.inside(stream.tile(4), dim, dtype)
        nearest = tf.argmin(tf.reshape(tf.reduce_min(self.gaps(x), axis=1), (4, -1)), axis=0)
        x = tf.gather(tf.transpose(tf.reshape(x, (4, -1, dim)), (1, 0, 2)), nearest, batch_dims=1)
        return self.foot(x, tf.argmin(self.gaps(x), axis=1, output_type="int32"))[0]

    def gaps(self, x: Tensor) -> Tensor:
        return self.stated.gaps(x)

    def foot(self, x: Tensor, piece: Tensor) -> tuple[Tensor, Tensor]:
        return self.stated.foot(x, piece)

    def confine(self, x: Tensor) -> Tensor:
        return self.stated.confine(x) if self.has_boundary else x

    def excludes(self, x: Tensor) -> Tensor:
        return self.stated.excludes(x)
