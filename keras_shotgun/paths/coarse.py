"""Points along coarse paths, on randomly offset grids."""

import math
from collections.abc import Iterator
from dataclasses import replace

import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor, traced
from keras_shotgun.paths.sampler import Points, Sampler
from keras_shotgun.paths.stepper import offset_grid


class PathSampler(Sampler):
    """Draws points on coarse paths from the starts, as the paper does."""

    cure_when_far = "Refit with a larger `spread`, or with `fit(X)` on such points."

    def draw(self, stream: Stream, extra_ends: bool = False) -> Points:
        equation = self.equation
        times = self.graded(
            offset_grid(stream.fork(0), equation.horizon, self.steps, equation.dtype)
        )
        paths = self.stepper.simulate(self.field, times, stream.fork(1))
        return Points(
            tf.reshape(times[:-1], (-1, 1)),
            tf.reshape(paths[:-1], (-1, equation.dim)),
            stream.fork(2).tile(self.steps + 1),
            tf.reshape(paths[-3:] if extra_ends else paths[-1], (-1, equation.dim)),
        )

    def at_times(self, times: Tensor, longest: float, stream: Stream) -> Tensor:
        substeps = math.ceil(self.plan.substeps * self.steps * longest / self.equation.horizon)
        times = tf.concat([0 * times[:1], times], axis=0)
        return replace(self.stepper, substeps=substeps).simulate(self.field, times, stream)[1:]

    def test_points(self, stream: Stream, times: Array) -> Iterator[Tensor]:
        substeps = -(-self.plan.substeps * self.steps // (len(times) - 1))
        advance = traced(replace(self.stepper, substeps=substeps, for_training=False).advance)
        yield (x := self.stepper.start(stream))
        ones = tf.ones_like(x[:, :1])
        for index, time in enumerate(times[:-1], start=1):
            x = advance(self.field, ones * time, x, ones * times[1], stream.fork(index).fork(0))
            yield x
