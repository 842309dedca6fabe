"""Points in a domain and on its surface: the paper's shotgun-PINN."""

from collections.abc import Iterator
from dataclasses import replace

import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.domains import Domain
from keras_shotgun.paths.sampler import Points, Sampler
from keras_shotgun.paths.stepper import times_at
from keras_shotgun.problem.surface import Edge


class RegionSampler(Sampler):
    cure_when_far = "Let the `domain` reach them."

    @property
    def domain(self) -> Domain:
        assert self.equation.domain is not None
        return self.equation.domain

    def draw(self, stream: Stream, extra_ends: bool = False) -> Points:
        """For each path: N + 1 points inside, as many on the surface, and two at the horizon."""
        equation, domain = self.equation, self.domain
        dim, dtype = equation.dim, equation.dtype
        many = stream.fork(0).tile(self.steps + 1)
        t, edge_t = tf.split(
            self.graded(times_at(many.fork(0).uniform(2, "float64"), equation.horizon, dtype)),
            2,
            axis=1,
        )
        points = Points(t, domain.inside(many.fork(1), dim, dtype), many.fork(2))
        if equation.timed:
            points = points._replace(ends=domain.inside(stream.fork(1).tile(2), dim, dtype))
        if domain.has_boundary:
            normal = domain.normals(many.fork(3), dim, dtype) if equation.has_flux else None
            edge = Edge(edge_t, domain.surface(many.fork(3), dim, dtype), normal)
            points = points._replace(edge=edge)
        return points

    def one_each(self, stream: Stream, extra_ends: bool) -> Points:
        return replace(self, steps=0).draw(stream)

    def at_times(self, times: Tensor, longest: float, stream: Stream) -> Tensor:
        x = self.domain.inside(stream.tile(times.shape[0]), self.equation.dim, self.equation.dtype)
        return tf.reshape(x, (*times.shape[:2], -1))

    def test_points(self, stream: Stream, times: Array) -> Iterator[Tensor]:
        equation = self.equation
        for index in range(len(times)):
            yield self.domain.inside(stream.fork(index).fork(0), equation.dim, equation.dtype)

    def is_far(self, t: Tensor, x: Tensor) -> Tensor:
        return self.domain.excludes(x) if self.domain.knows_its_extent else super().is_far(t, x)
