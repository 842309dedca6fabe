"""Points in a domain and on its surface: the paper's shotgun-PINN."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol, runtime_checkable

import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.domains import Domain
from keras_shotgun.paths.sampler import Points, Sampler
from keras_shotgun.paths.stepper import times_at
from keras_shotgun.paths.tube import tube_points
from keras_shotgun.problem.surface import Edge

# The other points keep u right on the rest of the domain, to which mass may leak.
_SHARE_IN_PEAK = 0.7
# With a constraint on the control. These leave half of the points spread evenly.
_SHARE_ON_SURFACE, _SHARE_NEAR_SURFACE = 0.1, 0.4


@runtime_checkable
class CrowdsPoints(Protocol):
    """The role of a term that needs training points where the domain has few."""

    def crowded(self, t: Tensor, x: Tensor, units: Tensor, stream: Stream) -> Tensor:
        """Returns the points `x`, with some of them moved. `units` are the coordinates' own."""


class RegionSampler(Sampler):
    """Draws points within a domain and on its surface."""

    cure_when_far = "Let the `domain` reach them."

    @property
    def domain(self) -> Domain:
        assert self.equation.domain is not None
        return self.equation.domain

    def _inside(self, t: Tensor, stream: Stream) -> Tensor:
        """Where u has a narrow peak, most points are drawn from it, if they fall in the domain."""
        equation = self.equation
        x = self.domain.inside(stream, equation.dim, equation.dtype)
        for term in equation.playing(CrowdsPoints) if self.for_training else ():
            x = term.crowded(t, x, self.findings.scales.units(x), stream.fork(-4))
        if equation.constrains_control and self.for_training:
            return self._towards_surface(x, stream.fork(-1))
        if not equation.quadratic:
            return x
        widening = 1 + stream.fork(-1).uniform(1, equation.dtype) * self.for_training
        near = tube_points(equation, self.findings.bounds, t, stream.fork(-2), widening)
        is_chosen = stream.fork(-3).uniform(1, equation.dtype) < _SHARE_IN_PEAK
        return tf.where(is_chosen & ~equation.is_outside(near), near, x)

    def _towards_surface(self, x: Tensor, stream: Stream) -> Tensor:
        """Paths rest where a constraint binds, so some points move onto the surface, or near it."""
        piece = tf.argmin(self.domain.gaps(x), axis=1, output_type="int32")
        foot, draws = self.domain.foot(x, piece)[0], stream.uniform(1, self.equation.dtype)
        shares = tf.clip_by_value((draws - _SHARE_ON_SURFACE) / _SHARE_NEAR_SURFACE, 0, 1)
        return foot + tf.square(shares) * (x - foot)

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
        points = Points(t, self._inside(t, many.fork(1)), many.fork(2))
        if equation.timed:
            horizon = tf.fill((2 * stream.keys.shape[0], 1), tf.constant(equation.horizon, dtype))
            points = points._replace(ends=self._inside(horizon, stream.fork(1).tile(2)))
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
        zeros = tf.zeros((stream.keys.shape[0], 1), self.equation.dtype)
        for index, time in enumerate(times):
            yield self._inside(zeros + time, stream.fork(index).fork(0))

    def is_far(self, t: Tensor, x: Tensor) -> Tensor:
        return self.domain.excludes(x) if self.domain.knows_its_extent else super().is_far(t, x)
