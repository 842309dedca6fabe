"""The forward process of an equation, and grids of time to follow it on."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.findings import PathBounds
from keras_shotgun.paths.zero import step_above_zero, step_short_of_floor
from keras_shotgun.problem import Field, PDEAdapter, State, dates
from keras_shotgun.problem.constants import start_of
from keras_shotgun.problem.term import Steering


def times_at(shares: Tensor, horizon: float, dtype: str) -> Tensor:
    """The times at float64 `shares` of the horizon.

    If t / T were a float32, it would round back to that and (t + dt) / T would not: an error of
    one sign in every residual. So the shares are moved off those numbers.
    """
    return tf.cast(horizon * (shares + 1e-6 * shares * (1 - shares)), dtype)


def offset_grid(stream: Stream, horizon: float, steps: int, dtype: str) -> Tensor:
    """0, δ, δ + T/N, ..., T with δ uniform for each path: shape (N + 2, paths, 1)."""
    ticks = tf.range(-1, steps + 1, dtype="float64")[:, None, None]
    shares = tf.clip_by_value((ticks + stream.uniform(1, "float64")) / steps, 0.0, 1.0)
    return times_at(shares, horizon, dtype)


@dataclass(frozen=True)
class Stepper:
    """Moves every path of the package. `substeps` Euler steps lie between two times of a grid.

    A path that `rebounds` from walls goes wherever a stopped one can, and never ends. Paths
    `for_training` may have another law than the true one, so as to visit every state that matters.
    In many dimensions no start with a `spread` is near x0, unless the stepper `nears_centre`.
    """

    equation: PDEAdapter
    bounds: PathBounds = PathBounds()
    substeps: int = 1
    rebounds: bool = True
    for_training: bool = True
    noise_factor: Tensor = None
    varies_noise: bool = False
    nears_centre: bool = False

    def start(self, stream: Stream) -> Tensor:
        x = self._stated_start(stream)
        if unknowns := self.equation.unknowns:
            x = unknowns.numbered(x, stream.fork(-8).integers(len(unknowns)))
        for steering in self.equation.playing(Steering) if self.for_training else ():
            x = steering.scatter(x, stream)
        return x

    def _stated_start(self, stream: Stream) -> Tensor:
        pde, dtype = self.equation.pde, self.equation.dtype
        scattered = pde._original._scattered
        if (starts := self.bounds.starts) is not None:
            return scattered(tf.gather(starts, stream.integers(starts.shape[0])), stream)
        x0, spread = start_of(pde.x0, pde.spread, dtype)
        if not pde.spread.any():
            return tf.tile(x0[None], (tf.shape(stream.keys)[0], 1))
        offsets = stream.normal(pde.dim, dtype) * spread
        if self.nears_centre:  # a tenth of the paths start at x0, and a third on the way there
            offsets *= tf.clip_by_value(3 * stream.fork(-12).uniform(1, dtype) - 0.3, 0, 1)
        x = self.bounds.reflect(offsets + x0)
        x = scattered(x, stream)
        if self.equation.is_bounded:
            for other in (self.bounds.reflect(2 * x0 - x), 0 * x + x0):
                x = tf.where(self.equation.is_alive(0 * x[:, :1], x), x, other)
        return x

    def increment(self, stream: Stream, dt: Tensor) -> Tensor:
        size = tf.sqrt(dt) if self.noise_factor is None else self.noise_factor * tf.sqrt(dt)
        if self.varies_noise and self.for_training:  # the variance is right on average
            size *= tf.sqrt(2 * stream.fork(9).uniform(1, self.equation.dtype))
        return size * stream.normal(self.equation.noise_dim, self.equation.dtype)

    def step(self, state: State, dt: Tensor, dw: Tensor, shift: Tensor = None) -> Tensor:
        """The states after one step, moved on by `shift` if they follow another drift."""
        equation = self.equation
        if equation.has("transition"):
            x = equation.call("transition", t=state.t, x=state.x, dt=dt, dw=dw)
        else:
            x, zero_limits = state.x + dt * equation.drift(state), self.bounds.zero_limits
            if zero_limits is None and self.bounds.self_scaled is not None:
                x = step_short_of_floor(equation, self.bounds.self_scaled, state, x, dt, dw)
            elif zero_limits is None:
                x += equation.diffusion(state, dw)
            else:
                x = step_above_zero(equation, zero_limits, state, x, dw)
            x = self.bounds.confine(x)
        x = x if shift is None else self.bounds.confine(x + shift)
        return tf.ensure_shape(x, state.x.shape)

    def floored(self, x: Tensor) -> Tensor:
        """Returns the end `x` of a plain path's `step`, kept above any floors."""
        return x if self.bounds.floors is None else tf.maximum(x, self.bounds.floors)

    def after_step(self, before: State, dt: Tensor, x: Tensor, stream: Stream) -> Tensor:
        """Returns the end `x` of a `step`, as the terms change it."""
        for effect in self.equation.playing(MovesPaths):
            x = tf.ensure_shape(effect.after_step(self, before, dt, x, stream), x.shape)
        if len(self.equation.moving_dates):
            x = dates.moved_between(self.equation, before.t, before.t + dt, x)
        return x

    def advance(self, field: Field, t: Tensor, x: Tensor, span: Tensor, stream: Stream) -> Tensor:
        """The states a time `span` later. Only a coupled system calls `field`."""
        dt, control = span / self.substeps, self.equation.control(x, stream.fork(-2))

        def substep(index: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
            state = self.equation.path_state(field, t + tf.cast(index, dt.dtype) * dt, x)
            state = state._replace(control=control)
            x = self.floored(self.step(state, dt, self.increment(stream.fork(index), dt)))
            return index + 1, self.after_step(state, dt, x, stream.fork(index))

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


@runtime_checkable
class MovesPaths(Protocol):
    """The role of a term that changes a path after each of its steps."""

    def after_step(
        self, stepper: Stepper, before: State, dt: Tensor, x: Tensor, stream: Stream
    ) -> Tensor:
        """Returns where a path goes on from, whose Euler step from `before` has ended at `x`."""
