"""Where one training step looks: points along coarse paths, or in a domain."""

from __future__ import annotations

from typing import NamedTuple

import tensorflow as tf

from keras_shotgun.arguments import Tensor
from keras_shotgun.paths import Dynamics, offset_grid
from keras_shotgun.pdes.equation import Equation, Field, State
from keras_shotgun.randomness import Stream


class Points(NamedTuple):
    """Points for the residual, ordered by time and then by path, and for the conditions."""

    t: Tensor
    x: Tensor
    stream: Stream
    ends: Tensor = None
    edge: State | None = None

    def joined(self, other: Points) -> Points:
        def stack(name: str) -> Tensor:
            return tf.concat([getattr(self, name), getattr(other, name)], axis=0)

        keys = tf.concat([self.stream.keys, other.stream.keys], axis=0)
        return Points(stack("t"), stack("x"), Stream(keys), stack("ends"))

    def one_each(self, stream: Stream) -> Points:
        """One random point of each path. `stream` has a row for each path."""
        count = stream.keys.shape[0]
        rows = stream.integers(self.x.shape[0] // count) * count + tf.range(count)
        return self._replace(t=tf.gather(self.t, rows), x=tf.gather(self.x, rows), stream=stream)


def along_paths(
    dynamics: Dynamics, field: Field, stream: Stream, steps: int, extra_ends: bool
) -> Points:
    """N + 1 points on each path, and its end. `extra_ends` matches g at two earlier points too."""
    equation = dynamics.equation
    times = offset_grid(stream.fork(0), equation.horizon, steps, equation.dtype)
    paths = dynamics.simulate(field, times, stream.fork(1))
    ends = paths[-3:] if extra_ends else paths[-1]
    return Points(
        tf.reshape(times[:-1], (-1, 1)),
        tf.reshape(paths[:-1], (-1, equation.dim)),
        stream.fork(2).tile(steps + 1),
        tf.reshape(ends, (-1, equation.dim)),
    )


def in_domain(equation: Equation, stream: Stream, steps: int) -> Points:
    """For each path: N + 1 points inside, as many on the surface, and two at the horizon."""
    domain, dim, dtype = equation.domain, equation.dim, equation.dtype
    assert domain is not None
    many = stream.fork(0).tile(steps + 1)
    t, edge_t = tf.split(equation.horizon * many.fork(0).uniform(2, dtype), 2, axis=1)
    points = Points(t, domain.inside(many.fork(1), dim, dtype), many.fork(2))
    if equation.timed:
        points = points._replace(ends=domain.inside(stream.fork(1).tile(2), dim, dtype))
    if domain.has_boundary:
        points = points._replace(edge=State(edge_t, domain.surface(many.fork(3), dim, dtype)))
    return points
