"""Coarse paths on randomly offset time grids."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from keras_shotgun.arguments import Tensor
from keras_shotgun.pdes.equation import Equation, Field, State
from keras_shotgun.randomness import Stream


def offset_grid(stream: Stream, horizon: float, steps: int, dtype: str) -> Tensor:
    """0, δ, δ + T/N, ..., T with δ uniform for each path: shape (N + 2, paths, 1)."""
    offset = stream.uniform(1, dtype)
    ticks = tf.range(-1, steps + 1, dtype=dtype)[:, None, None]
    return horizon * tf.clip_by_value((ticks + offset) / steps, 0.0, 1.0)


def even_grid(horizon: float, steps: int, paths: int, dtype: str) -> Tensor:
    """0, T/N, ..., T for every path: shape (N + 1, paths, 1)."""
    times = np.linspace(0, horizon, steps + 1, dtype=dtype)
    return tf.tile(times[:, None, None], (1, paths, 1))


@dataclass(frozen=True)
class Dynamics:
    """The forward process of an equation.

    Attributes:
        positive: Marks the coordinates that cannot cross zero, or None if there are none.
        starts: Rows to start from in place of `x0` and `spread`, or None.
        substeps: Euler steps between two times of a grid.
        box: Rows (low, high), far outside the pilot paths, that stop a rare Euler step from
            running away; or None.
    """

    equation: Equation
    positive: Tensor = None
    starts: Tensor = None
    substeps: int = 1
    box: Tensor = None

    def start(self, stream: Stream) -> Tensor:
        pde, dtype = self.equation.pde, self.equation.dtype
        if self.starts is not None:
            return tf.gather(self.starts, stream.integers(self.starts.shape[0]))
        if not pde.spread.any():
            return tf.tile(pde.x0.astype(dtype)[None], (tf.shape(stream.keys)[0], 1))
        return self.reflect(stream.normal(pde.dim, dtype) * pde.spread + pde.x0)

    def reflect(self, x: Tensor) -> Tensor:
        return x if self.positive is None else tf.where(self.positive, tf.abs(x), x)

    def confine(self, x: Tensor) -> Tensor:
        return x if self.box is None else tf.clip_by_value(x, self.box[0], self.box[1])

    def increment(self, stream: Stream, dt: Tensor) -> Tensor:
        return tf.sqrt(dt) * stream.normal(self.equation.noise_dim, self.equation.dtype)

    def step(self, state: State, dt: Tensor, dw: Tensor) -> Tensor:
        equation = self.equation
        if equation.has("transition"):
            return equation.call("transition", t=state.t, x=state.x, dt=dt, dw=dw)
        moved = state.x + dt * equation.drift(state) + equation.diffusion(state, dw)
        return self.confine(self.reflect(moved))

    def advance(self, field: Field, t: Tensor, x: Tensor, span: Tensor, stream: Stream) -> Tensor:
        """The states a time `span` later. Only a coupled system calls `field`."""
        dt = span / self.substeps

        def substep(index: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
            state = self.equation.path_state(field, t + tf.cast(index, dt.dtype) * dt, x)
            moved = self.step(state, dt, self.increment(stream.fork(index), dt))
            return index + 1, tf.ensure_shape(moved, x.shape)

        if self.substeps == 1:
            return substep(tf.constant(0), x)[1]
        return tf.while_loop(lambda index, _: index < self.substeps, substep, (0, x))[1]

    def simulate(self, field: Field, times: Tensor, stream: Stream, start: Tensor = None) -> Tensor:
        """Paths through `times` (k, paths, 1), from `start` if given: shape (k, paths, dim)."""
        count = times.shape[0]

        def leg(index: Tensor, x: Tensor, visited: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            t = times[index - 1]
            x = self.advance(field, t, x, times[index] - t, stream.fork(index))
            return index + 1, x, visited.write(index, x)

        start = self.start(stream.fork(0)) if start is None else start
        visited = tf.TensorArray(start.dtype, count, element_shape=start.shape).write(0, start)
        visited = tf.while_loop(lambda index, *_: index < count, leg, (1, start, visited))[2]
        return tf.stop_gradient(tf.ensure_shape(visited.stack(), (count, *start.shape)))
