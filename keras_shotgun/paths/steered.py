"""Steered points, which follow the drift of the linearised equation.

With a source that is nonlinear in grad u, u(0, x0) depends on the states that the drift
`drift - d source / d grad u` leads to: for a control problem, the optimally controlled ones. So it
is with a term that steers, whose learned policy they follow. Plain paths may never go there, and
coarse steps cannot follow so stiff a drift. So one point for each path takes one fine step per
training step, with the gradient that the residual needs anyway. At the horizon it starts again, or
branches off its plain path at a random time: the values there depend on steered futures too.

Each is a row of the model's memory: (t, x, where it last reached the horizon).
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.paths.coarse import PathSampler
from keras_shotgun.paths.sampler import Points
from keras_shotgun.problem import State, operator

# Over the horizon. A stiff linearised drift needs far more than a coarse path's six.
_STEPS = 48
# In place of a time: a point with no position, and one that only knows where it last landed.
_NEW, _BRANCHING = -1.0, -2.0


class SteeredSampler(PathSampler):
    """Draws points on plain paths, and on paths that follow the learned control."""

    @property
    def memory_width(self) -> int:
        return 1 + 2 * self.equation.dim

    def with_memory(self, points: Points, memory: Tensor, stream: Stream) -> Points:
        """A steered point without a position takes a random point of its plain path."""
        count, dim = memory.shape[0], self.equation.dim
        fresh = points.one_each(stream.fork(0))
        t, x, ends = tf.split(memory, [1, dim, dim], axis=1)
        t, x, new = tf.where(t < 0, fresh.t, t), tf.where(t < 0, fresh.x, x), t == _NEW
        ends = tf.where(new, points.ends[-count:], ends)
        return points.joined(Points(t, x, stream.fork(1), ends))

    def next_memory(self, points: Points, state: State) -> Tensor:
        equation, stepper = self.equation, self.stepper
        mine = slice(-(points.t.shape[0] // (self.steps + 2)), None)
        t, stream = points.t[mine], Stream(points.stream.keys[mine])
        state = state.map(lambda part: tf.stop_gradient(part[mine]))
        span = (
            equation.horizon / self._fine_steps * (0.5 + stream.fork(0).uniform(1, equation.dtype))
        )
        arrives = t + span >= equation.horizon
        span = tf.minimum(span, equation.horizon - t)
        x = self._step(state, span, stream.fork(1))
        next_time = _BRANCHING * (stream.fork(3).signs(1, equation.dtype) + 1) / 2
        restarted = tf.concat([next_time, stepper.start(stream.fork(2)), x], axis=1)
        return tf.where(arrives, restarted, tf.concat([t + span, x, points.ends[mine]], axis=1))

    @property
    def _fine_steps(self) -> int:
        return max(_STEPS, 9 * self.plan.substeps)

    def _step(self, state: State, span: Tensor, stream: Stream) -> Tensor:
        equation, stepper = self.equation, self.stepper
        # An untrained network may steer anywhere, so the shift is bounded.
        bound = 0.5 * self.findings.scales.units(state.x)
        shift = tf.clip_by_value(span * operator.steering(equation, state), -bound, bound)
        shift -= span * operator.controlled_drift(equation, state)
        x = stepper.step(state, span, stepper.increment(stream, span), shift)
        return stepper.after_step(state, span, x, stream)

    def covering(
        self, stream: Stream, state_at: Callable[[Tensor, Tensor], State], ends: int
    ) -> Points:
        """Each plain path gets a steered branch, with three points and its end.

        If it `nears_centre`, half of the branches leave at the start, along the closed loop itself.
        """
        points, horizon = super().covering(stream.fork(0), state_at, ends), self.equation.horizon
        start, steps = points.one_each(stream.fork(1)), self._fine_steps // 2
        is_whole, count = (
            (stream.fork(5).signs(1, "float32") > 0) & self.nears_centre,
            stream.keys.shape[0],
        )
        start = start._replace(
            t=tf.where(is_whole, points.t[:count], start.t),
            x=tf.where(is_whole, points.x[:count], start.x),
        )
        span, dtype = (horizon - start.t) / steps, self.equation.dtype
        shares = tf.range(3.0)[:, None, None] + stream.fork(2).uniform(1, "float32")
        kept = tf.cast(shares * (steps / 3), "int32")

        def step(index: Tensor, x: Tensor, seen: Tensor) -> tuple[Tensor, ...]:
            state = state_at(start.t + span * tf.cast(index, dtype), x)
            moved = self._step(state, span, stream.fork(3).fork(index))
            return index + 1, moved, tf.where(kept == index, x, seen)

        first = tf.constant(0), start.x, tf.stack([start.x] * 3)
        _, last, seen = tf.while_loop(lambda index, *_: index < steps, step, first)
        t = tf.reshape(start.t + span * tf.cast(kept, dtype), (-1, 1))
        x = tf.reshape(seen, (-1, self.equation.dim))
        return points.joined(Points(t, x, stream.fork(4).tile(3), last))

    def memory_of(self, covered: Array, count: int) -> Array:
        """Returns `count` rows of memory, from the rows (t, x) of the points of `covering`."""
        steered = covered[-3 * (len(covered) // (self.steps + 4)) :]
        rows = steered[np.linspace(0, len(steered) - 1, count).astype(int)]
        return np.hstack([rows, rows[:, 1:]])

    def _core(self, means: Tensor) -> tuple[Tensor, Tensor]:
        (low, high), steered = super()._core(means), self.memory.value
        legs = tf.range(low.shape[0])[:, None]
        near = (tf.abs(self._leg_of(steered[:, 0]) - legs) <= 1) & (steered[:, 0] >= 0)
        count = tf.reduce_sum(near := tf.cast(near, low.dtype), axis=1, keepdims=True)
        places = self.findings.scales.warp(steered[:, 1 : 1 + self.equation.dim])
        centres = tf.where(count > 0, near @ places / count, low)
        return tf.minimum(low, centres), tf.maximum(high, centres)
