"""Paths along which the residual adds up to the error at their start.

To first order the error solves the linearised equation, with the residual as its source. So it is
the mean of the residual's weighted integral, plus the gap to g or to the boundary's values where
a path ends. The steps are coarse: they are to find the error's size, not to correct it.
"""

from __future__ import annotations

import numpy as np
import tensorflow as tf
from scipy import special

from keras_shotgun.basics import Array, Stream, Tensor, traced
from keras_shotgun.gauge.derivatives import linearised_residuals
from keras_shotgun.networks.solution import Solution
from keras_shotgun.problem.rates import local_rates
from keras_shotgun.sampling.sampler import Sampler

SEED = 2**31 - 2
MOST_STEPS = 400
# A path that counts for less than this is dropped, and one that counts for more is split.
_LIGHT, _HEAVY = 2e-3, 2.0


class ErrorPaths:
    """Traces one step, for residuals with so many `directions`."""

    def __init__(self, solution: Solution, sampler: Sampler, directions: int, steps: int) -> None:
        self.solution, self.stepper, self.directions = solution, sampler.stepper, directions
        self.equation, self.plan = equation, plan = sampler.equation, sampler.plan
        self.longest = plan.time_scale / steps
        signature = [tf.TensorSpec((None, width), equation.dtype) for width in (1, equation.dim)]
        self._step = traced(
            self._advance, input_signature=[*signature, tf.TensorSpec((None, 1), tf.uint32)]
        )

    def sums(self, t: Array, x: Array, label: int) -> Array:
        """One estimate of the error at each row, with the random streams of `label`."""
        equation, count = self.equation, len(t)
        total, owner, weight = np.zeros(count), np.arange(count), np.ones(count)
        ended = []
        for index in range(MOST_STEPS):
            keys = Stream.start(label, SEED - index, tf.range(len(t))).keys
            span, x, residual, rate = (
                part.numpy() for part in self._step(tf.constant(t), tf.constant(x), keys)
            )
            growth = (span * rate)[:, 0].astype(float)
            np.add.at(total, owner, weight * span[:, 0] * residual * special.exprel(growth))
            t, weight = t + span, weight * np.exp(growth)
            left, surface = equation.domain.exits(x) if equation.domain else (weight < 0, x)
            done = left | (equation.timed & (t[:, 0] >= equation.horizon * (1 - 1e-6)))
            x = np.where(left[:, None], surface, x).astype(x.dtype)
            ended.append([part[done] for part in (t, x, owner, weight, left)])
            if not np.isfinite(total).all():
                return total
            # Where errors grow, as at a shock, a few heavy paths would be all the noise.
            copies = (~done & (weight > _LIGHT)) * (1 + (weight > _HEAVY) * (len(t) < 4 * count))
            t, x, owner, weight = (
                np.repeat(part, copies, 0) for part in (t, x, owner, weight / copies.clip(1))
            )
            if not len(t):
                break
        t, x, owner, weight, left = map(np.concatenate, zip(*ended, strict=True))
        if len(t):
            ends = tf.constant(t), tf.constant(x)
            known = np.where(left[:, None], equation.boundary(*ends), equation.terminal(ends[1]))
            np.add.at(total, owner, weight * (known - self.solution.call(*ends).numpy())[:, 0])
        return total

    def _advance(self, t: Tensor, x: Tensor, keys: Tensor) -> tuple[Tensor, ...]:
        """A step short enough for the equation's rates there: its length, its end, r and dr/du."""
        equation, plan, stream = self.equation, self.plan, Stream(keys)
        state, residuals, rate, push = linearised_residuals(
            self.solution, t, x, stream.fork(0), self.directions
        )
        units = self.solution.inputs.scales.units(x)
        speed = 3 * tf.abs(rate) + 4 * tf.reduce_max(tf.abs(push) / units, 1, True)
        if not equation.has_paths:
            rates = local_rates(equation, state, units)
            speed += (30 * rates.noise + 8 * rates.drift)[:, None]
        span = 1 / tf.maximum(speed, 1 / self.longest)
        if equation.timed:
            remaining = equation.horizon - t
            if plan.boundary_layer or plan.transient:
                span = tf.minimum(span, remaining / 3 + 2 * plan.shot_dt)
            span = tf.minimum(span, remaining)
        dw = self.stepper.increment(stream.fork(1), span)
        return (
            span,
            self.stepper.step(state, span, dw, span * push),
            tf.reduce_mean(residuals, (0, 1)),
            rate,
        )
