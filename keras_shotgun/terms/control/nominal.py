"""The nominal control, roughly the best constant one: the pilot's paths need one."""

from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor, traced
from keras_shotgun.findings import PathBounds
from keras_shotgun.paths.stepper import Stepper
from keras_shotgun.pilot import motion
from keras_shotgun.pilot.sample import first_points
from keras_shotgun.problem import PDEAdapter, State, gradient_of

# The result is only where exploration starts, so all three are small.
_FEWEST_STEPS, _MOST_STEPS, _ITERATIONS = 16, 256, 30
# The search ends once it moves by less than this share, since exploration will move it by more.
_SETTLED = 0.03
# A control that has gone so many first steps away has no best constant value.
_RUNAWAY = 1e5
# Steps are unstable if halving them divides the outcome's size by so much.
_UNSTABLE = 3
# A control under which a smaller share of the paths stays finite is ruinous.
_LEAST_FINITE = 0.8


def best_constant(equation: PDEAdapter, term: Any, starts: Array | None) -> Array:
    """Returns it by Rprop, whose steps follow the slope's sign and so need no scale."""
    if not equation.has_paths:
        return term._inside()
    outcome = _Outcome(equation.users, term._sense, starts)
    candidates = [term._inside(share) for share in (1, 1 / 4, 1 / 16, 1 / 256)]
    outcome.refine(candidates[-1])
    start = control = best = max(candidates, key=lambda tried: outcome(tried)[0])
    first = step = np.abs(start - term._inside(0)) / 2
    highest, before = -np.inf, np.zeros(term.dim)
    for _ in range(_ITERATIONS):
        value, slope = outcome(control)
        if not np.isfinite(value):
            control, step, before = best, step / 2, 0 * before
            continue
        if value > highest:
            highest, best = value, control
        step = step * np.select([slope * before > 0, slope * before < 0], [1.7, 0.5], 1)
        moved = control + np.sign(slope) * step
        # A bound may be singular, so it is only approached.
        moved = np.clip(moved, *((control + 3 * bound) / 4 for bound in (term.low, term.high)))
        if np.all(np.abs(moved - control) < _SETTLED * np.maximum(np.abs(control), first)):
            break
        control, before = moved, slope
    # Whether the control really runs away is for the Hamiltonian to say.
    return start if np.any(np.abs(best - start) > _RUNAWAY * first) else best


class _Outcome:
    """What a constant control earns, and its slope, on fixed paths that ignore any walls."""

    def __init__(self, equation: PDEAdapter, sense: int, starts: Array | None) -> None:
        self.equation, self.sense, self.steps = equation, sense, _FEWEST_STEPS
        first = first_points(equation, bounds := PathBounds(starts), 32)
        positive = motion.positive_coordinates(equation, first, np.random.default_rng(0))
        bounds = replace(bounds, self_scaled=motion.self_scaled_coordinates(equation, first))
        if bounds.self_scaled is not None and positive.any():
            bounds = replace(bounds, positive=positive)
        # Long steps would hide the risk of a large control.
        if bounds.self_scaled is not None or equation.region.guesses_terminal:
            self.steps *= 4
        self.stepper = Stepper(equation, bounds, rebounds=False)
        self.count = int(np.clip(2**16 // equation.dim, 16, 256))
        self._traced = traced(self._values_and_slopes)

    def refine(self, control: Array) -> None:
        """Takes more steps while the outcome shows that they are unstable."""
        while self.steps < _MOST_STEPS:
            with np.errstate(all="ignore"):
                coarse, fine = (
                    np.abs(self._rows(control, n * self.steps)[0]).mean() for n in (1, 2)
                )
            if not coarse > _UNSTABLE * fine and (np.isfinite(coarse) or np.isnan(fine)):
                return
            self.steps *= 2

    def __call__(self, control: Array) -> tuple[float, Array]:
        """Higher is better. A few paths may fail, as an Euler step below zero does."""
        values, slopes = self._rows(control, self.steps)
        kept = np.isfinite(values) & np.isfinite(slopes).all(axis=1)
        if kept.mean() < _LEAST_FINITE:
            return -np.inf, 0 * control
        return self.sense * values[kept].mean(), self.sense * slopes[kept].mean(axis=0)

    def _rows(self, control: Array, steps: int) -> tuple[Array, Array]:
        controls = tf.constant(np.tile(control, (2 * self.count, 1)), self.equation.dtype)
        values, slopes = self._traced(controls, tf.constant(steps))
        return values.numpy()[:, 0].astype(float), slopes.numpy().astype(float)

    def _values_and_slopes(self, controls: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Returns g(X_T) - ∫ f dt, discounted, on each path, and its slope in the control."""
        equation, stream = self.equation, Stream.start(0, 4, tf.range(self.count))
        start = tf.tile(self.stepper.start(stream.fork(-1)), (2, 1))
        zeros = tf.zeros_like(start[:, :1])
        dt = zeros + equation.horizon / tf.cast(steps, equation.dtype)

        def value(controls: Tensor) -> Tensor:
            def step(index: Tensor, x: Tensor, weight: Tensor, total: Tensor) -> tuple[Tensor, ...]:
                g, t = tf.stop_gradient(equation.terminal(x)), tf.cast(index, dt.dtype) * dt
                g = tf.where(tf.math.is_finite(g), g, 0 * t)  # it need only hold where paths end
                state = State(t, x, g, tf.zeros_like(x), controls)
                # The source, linearised about g, is a running cost and a discount.
                source, rate = gradient_of(lambda u: equation.source(state._replace(u=u)), g)
                dw = self.stepper.increment(stream.fork(index), dt[: self.count])
                dw = tf.concat([dw, -dw], axis=0)
                x = self.stepper.step(state, dt, dw)
                total -= weight * dt * (source - rate * g)
                total = tf.where(_overshoots(equation, state, x, dw), np.nan + zeros, total)
                return index + 1, x, weight * tf.exp(-dt * rate), total

            first = tf.constant(0), start, 1 + zeros, zeros
            _, x, weight, total = tf.while_loop(lambda index, *_: index < steps, step, first)
            return total + weight * equation.terminal(x)

        return gradient_of(value, controls)


def _overshoots(equation: PDEAdapter, before: State, x: Tensor, dw: Tensor) -> Tensor:
    """Marks the steps to `x` that take a coordinate past a zero which it cannot cross: (n, 1).

    Beyond such a zero a utility may change its sign, and a ruinous control would look best.
    """
    before = before.map(tf.stop_gradient)
    has_crossed = (before.x * tf.stop_gradient(x) < 0) & (equation.diffusion(before, dw) == 0)
    at_zero = equation.drift(before._replace(x=tf.where(has_crossed, 0 * before.x, before.x)))
    return tf.reduce_any(has_crossed & (at_zero == 0), axis=1, keepdims=True)
