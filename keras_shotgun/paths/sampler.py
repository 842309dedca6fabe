"""What every sampler offers: points to train on, points to test on, and their extent."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.findings import Findings
from keras_shotgun.paths.sample import LEGS
from keras_shotgun.paths.stepper import Stepper
from keras_shotgun.plan import Plan
from keras_shotgun.problem import Field, PDEAdapter, State
from keras_shotgun.problem.surface import Edge


class Points(NamedTuple):
    """Points for the residual, ordered by time and then by path, and for the conditions."""

    t: Tensor
    x: Tensor
    stream: Stream
    ends: Tensor = None
    edge: Edge | None = None
    # What the points and the ends count for in the loss, (n,), if they were not drawn evenly.
    weights: Tensor = None
    end_weights: Tensor = None
    dated: Edge | None = None  # points on the equation's dates
    jets: Tensor = None  # what an estimator has worked out for each point, whatever the weights

    def joined(self, other: Points) -> Points:
        def stack(name: str) -> Tensor:
            return tf.concat([getattr(self, name), getattr(other, name)], axis=0)

        keys = tf.concat([self.stream.keys, other.stream.keys], axis=0)
        weights = (
            None if part is None else tf.concat([part, tf.ones_like(other.t[:, 0])], axis=0)
            for part in (self.weights, self.end_weights)
        )
        return Points(stack("t"), stack("x"), Stream(keys), stack("ends"), None, *weights)

    def one_each(self, stream: Stream) -> Points:
        """One random point of each path. `stream` has a row for each path."""
        count = stream.keys.shape[0]
        rows = stream.integers(self.x.shape[0] // count) * count + tf.range(count)
        return self._replace(t=tf.gather(self.t, rows), x=tf.gather(self.x, rows), stream=stream)


@dataclass(frozen=True)
class Sampler:
    """Where a step looks. Each row of a stream is one path, with points of its own.

    A path may hand a row of `memory` on to the next step.
    """

    equation: PDEAdapter
    plan: Plan
    findings: Findings
    field: Field
    steps: int
    memory: Tensor = None
    for_training: bool = True
    noise_factor: Tensor = None
    graded_share: float = 1.0  # of the paths, whose times follow the plan's `transient`
    nears_centre: bool = False  # see `Stepper`

    cure_when_far: ClassVar[str]

    @property
    def stepper(self) -> Stepper:
        law = self.for_training, self.noise_factor, self.plan.varied_noise, self.nears_centre
        return Stepper(self.equation, self.findings.bounds, self.plan.substeps, True, *law)

    @property
    def memory_width(self) -> int:
        return 0

    def draw(self, stream: Stream, extra_ends: bool = False) -> Points:
        """`steps` + 1 points for each path. `extra_ends` asks for more points to match g at."""
        raise NotImplementedError

    def covering(
        self, stream: Stream, state_at: Callable[[Tensor, Tensor], State], ends: int
    ) -> Points:
        """Returns points from everywhere that training looks, with so many `ends` for each path."""
        if ends == 1 or not self.equation.timed:
            return self.draw(stream)
        return self.draw(stream)._replace(ends=self.draw(stream.fork(-1).tile(ends)).ends)

    def graded(self, t: Tensor) -> Tensor:
        """Even times, moved so that each power of ten of a transient gets its share of them."""
        if not (transient := self.plan.transient):
            return t
        horizon = self.equation.horizon
        share = 1 - t / horizon
        growth = math.log1p(horizon / transient)
        moved = t > 0
        if self.graded_share < 1:  # the last axis but one is that of the paths
            moved &= np.arange(t.shape[-2])[:, None] < self.graded_share * t.shape[-2]
        has_layers = self.equation.has_events or self.plan.is_pooled
        if has_layers and len(self.equation.dates) and self.graded_share < 1:
            return tf.where(moved, self._towards_dates(t), t)
        return tf.where(moved, tf.nn.relu(horizon - transient * tf.math.expm1(growth * share)), t)

    def _towards_dates(self, t: Tensor) -> Tensor:
        """Each period has a layer before its end, so the share of it that is left is cubed."""
        edges = np.array([0, *self.equation.dates, self.equation.horizon], self.equation.dtype)
        period = tf.reduce_sum(tf.cast(t[..., None] > edges[1:-1], "int32"), axis=-1)
        start, end = tf.gather(edges, period), tf.gather(edges, period + 1)
        return end - (end - t) * tf.square((end - t) / (end - start))

    def one_each(self, stream: Stream, extra_ends: bool) -> Points:
        """One point for each path."""
        return self.draw(stream.fork(0), extra_ends).one_each(stream.fork(1))

    def at_times(self, times: Tensor, longest: float, stream: Stream) -> Tensor:
        """Points (k, paths, dim) at rising `times` (k, paths, 1), at most `longest` apart."""
        raise NotImplementedError

    def on_dates(self, stream: Stream) -> tuple[Tensor, Tensor]:
        """Returns points (t, x) on the equation's dates: for each path, one from each stratum."""
        dates, count = self.equation.dates, min(len(self.equation.dates), self.steps)
        offsets = stream.fork(0).uniform(1, "float32")[:, 0]
        shares = (tf.range(count, dtype="float32")[:, None] + offsets) / count
        chosen = tf.minimum(tf.cast(shares * len(dates), "int32"), len(dates) - 1)
        times = tf.gather(dates.astype(self.equation.dtype), chosen)[..., None]
        skipped = -(-len(dates) // count)
        longest = float(np.max(dates - np.pad(dates, (skipped, 0))[: len(dates)]))
        x = self.at_times(times, longest, stream.fork(1))
        return tf.reshape(times, (-1, 1)), tf.reshape(x, (-1, self.equation.dim))

    def with_dates(self, points: Points, stream: Stream) -> Points:
        """Returns `points`, with some on the equation's dates if it has any."""
        if not len(self.equation.dates):
            return points
        return points._replace(dated=Edge(*self.on_dates(stream.fork(7))))

    def with_memory(self, points: Points, memory: Tensor, stream: Stream) -> Points:
        return points

    def next_memory(self, points: Points, state: State) -> Tensor:
        """From the solution's `state` at the points that `with_memory` returned."""

    def test_points(self, stream: Stream, times: Array) -> Iterator[Tensor]:
        """One point for each row of `stream`, at each of the even `times`."""
        raise NotImplementedError

    def is_alive(self, t: Array, x: Array) -> Array:
        """Marks rows that lie within the terms' walls: shape (n,)."""
        t, x = (tf.constant(np.asarray(part, self.equation.dtype)) for part in (t, x))
        return self._alive(t, x).numpy()

    def is_untrained(self, t: Tensor, x: Tensor) -> Tensor:
        """Marks far rows, but for those beyond a term's wall, where u is known."""
        return self.is_far(t, x) & self._alive(t, x)

    def _alive(self, t: Tensor, x: Tensor) -> Tensor:
        return self.equation.is_alive(t, self.equation.wrap(x))[:, 0]

    def is_far(self, t: Tensor, x: Tensor) -> Tensor:
        """Marks rows well beyond every trained point at about their time: shape (n,)."""
        visited = self.findings.visited
        # A trace keeps only the ranges, and not the steered paths, which hold rows of `fit(X)`.
        with tf.init_scope():
            means, spreads = tf.unstack(visited.region)
            ranges = tf.stack([*self._core(means), tf.maximum(spreads[:-1], spreads[1:])])
        low, high, spread = tf.unstack(tf.gather(ranges, self._leg_of(t[:, 0]), axis=1))
        warped = self.findings.scales.warp(x)
        scores = tf.nn.relu(tf.maximum(low - warped, warped - high)) / spread
        overall = tf.sqrt(tf.reduce_mean(tf.square(scores), axis=1))
        farthest, farthest_overall = tf.unstack(visited.region_limits)
        # The margins leave room for more paths than the pilot drew.
        margins = np.array([1.15 + 0.6 / self.equation.dim**0.5, 1.6], self.equation.dtype)
        limit = tf.where(farthest_overall < 2, *margins) * farthest_overall + 0.1
        most = 2 * farthest + 0.5
        if self.plan.noiseless_coordinates and not self.plan.steering:
            # Nothing is known of u off the one value of such a coordinate. Its spread is 5 % of
            # how far it travels, which leaves room for a curved course, or else of its size.
            travels = tf.reduce_max(means, axis=0) > tf.reduce_min(means, axis=0)
            room = tf.cast(tf.where(travels, 1.0, 2e-3), most.dtype)
            most = tf.where(visited.noiseless > 0, room, most)
        return tf.reduce_any(scores > most, axis=1) | (overall > limit)

    def _core(self, means: Tensor) -> tuple[Tensor, Tensor]:
        """The range of the points' `means` during each leg of the pilot."""
        return tf.minimum(means[:-1], means[1:]), tf.maximum(means[:-1], means[1:])

    def _leg_of(self, times: Tensor) -> Tensor:
        return tf.cast(
            tf.clip_by_value(times * (LEGS / self.plan.time_scale), 0, LEGS - 1), "int32"
        )
