"""Paths along which the residual adds up to the error at their start.

To first order the error solves the linearised equation, with the residual as its source. So it is
the mean of the residual's weighted integral, plus the gaps to the conditions that a path meets.
Each step is as long as the equation's rates there allow, and a path that has ended costs nothing.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import special

from keras_shotgun.basics import Array, Stream, Tensor, traced
from keras_shotgun.basics.randomness import CHECK_STEP
from keras_shotgun.findings import TINY
from keras_shotgun.gauge.crossings import crossing
from keras_shotgun.gauge.derivatives import linearised_residuals
from keras_shotgun.gauge.stopping import Ledger, offer
from keras_shotgun.networks.solution import Solution
from keras_shotgun.problem import State, exercise, jumps
from keras_shotgun.problem.rates import local_rates
from keras_shotgun.sampling.sampler import Sampler

MOST_STEPS = 400
# A path that counts for less than this is dropped, and one that counts for more is split.
_LIGHT, _HEAVY = 2e-3, 2.0


class Followed(NamedTuple):
    """One row a path: estimates of the error, and its (t, x, w) at a random time of its life."""

    errors: Array
    t: Array
    x: Array
    weight: Array
    lifetime: Array
    unfinished: float  # the mean weight that is not accounted for, if the steps ran out
    surplus: Array  # what the best exercise could add to `errors`, which are the policy's


class ErrorPaths:
    """Traces one step, for residuals with so many `directions`.

    For the error's size, each cell of time has its residual read at its start. A `precise` walk
    reads it at a random time in the cell, which has no bias, and makes two independent estimates.
    Exercise needs that: the policy looks at the node, and the residual jumps where it stops.
    """

    def __init__(
        self,
        solution: Solution,
        sampler: Sampler,
        directions: int,
        steps: int,
        precise: bool = False,
    ) -> None:
        self.solution, self.directions = solution, directions
        self.precise = precise or bool(sampler.equation.exercise)
        self.stepper = replace(sampler.stepper, rebounds=False)
        self.equation, self.plan = equation, plan = sampler.equation, sampler.plan
        # Asked for here, since a sampled surface cannot be outlined within a trace.
        self.roughness = equation.domain.roughness if equation.domain else 0.0
        self.longest = plan.time_scale / steps
        signature = [tf.TensorSpec((None, n), equation.dtype) for n in (1, equation.dim, 2)]
        signature += [tf.TensorSpec((), equation.dtype), tf.TensorSpec((None, 1), tf.uint32)]
        self._step = traced(self._advance, input_signature=signature)

    def follow(
        self, t: Array, x: Array, label: int, stretch: float = 1.0, cap: float = np.inf
    ) -> Followed:
        """From each row, with the random streams of `label`, and steps `stretch` times as long.

        No residual counts for more than `cap`.
        """
        equation, count, rng = self.equation, len(t), np.random.default_rng(label)
        total, lifetime = np.zeros((count, 1 + self.precise)), np.zeros(count)
        owner, weight, cells = np.arange(count), np.ones(count), np.zeros((count, 2), t.dtype)
        seen, ended, marks = (t.copy(), x.copy(), weight.copy()), [], []
        quarter = int(
            MOST_STEPS
            * (1 + 2 * (self.precise and (equation.timed or equation.is_american)))
            / (4 * stretch)
        )
        quarter += len(equation.breaks)
        ledger = None
        if equation.exercise:
            ledger = Ledger(count, total.shape[1], equation.is_american)
            start = tf.constant(t), tf.constant(x)
            total += (self.solution.call(*start) - self.solution.answer(*start)).numpy()
        for index in range(4 * quarter):
            if index % quarter == 0:
                marks.append((total.copy(), float(weight.sum() / count)))
            keys = Stream.start(label, CHECK_STEP - index, tf.range(len(t))).keys
            given = (tf.constant(part, t.dtype) for part in (t, x, cells, stretch))
            rest = cells[:, 1:]
            step, passed = self._step(*given, keys)
            share, residuals, rate, span, cells, after, stopped, gain, growth = map(
                np.asarray, step
            )
            if ledger:
                t, jump, offered, taken = map(np.asarray, passed)
                total[owner] += weight[:, None] * jump
                sums = total[owner] + weight[:, None] * ((share - rest) * residuals + offered)
                ledger.enter(index, owner, sums, taken[:, 0])
            np.add.at(lifetime, owner, share[:, 0])
            chosen = rng.random(len(t)) * lifetime[owner] < share[:, 0]
            for kept, now in zip(seen, (t, x, weight), strict=True):
                kept[owner[chosen]] = now[chosen]

            exponent = (span * rate).astype(float)
            added = share * residuals.clip(-cap, cap)
            added = added * (1 if self.precise else special.exprel(exponent))
            np.add.at(total, owner, weight[:, None] * (added + gain * np.exp(exponent / 2)))
            t, x, weight = t + span, after, weight * np.exp(exponent + growth)[:, 0]
            over = equation.timed & (t[:, 0] >= equation.horizon * (1 - 1e-6)) & ~stopped[:, 0]
            ended.append([part[over] for part in (x, owner, weight)])
            if not np.isfinite(total).all():
                break
            # Where errors grow, as at a shock, a few heavy paths would be all the noise.
            copies = ~over & ~stopped[:, 0] & (weight > _LIGHT)
            copies = copies * (1 + (weight > _HEAVY) * (len(t) < 4 * count and not ledger))
            t, x, cells, owner, weight = (
                np.repeat(part, copies, 0) for part in (t, x, cells, owner, weight / copies.clip(1))
            )
            if not len(t):
                break
        unfinished = float(weight.sum() / count)
        if ledger:
            unfinished = float(weight @ ~ledger.stopped[owner] / count)
        elif len(t) and equation.timed:  # paths that are cut short are taken to go on as they began
            ahead = np.bincount(owner, (equation.horizon - t[:, 0]) * weight.clip(0, 1), count)
            total *= 1 + (ahead / (lifetime + TINY))[:, None]
        elif len(t) and len(marks) == 4:
            total, unfinished = _with_tail(total, unfinished, marks)
        x, owner, weight = map(np.concatenate, zip(*ended, strict=True))
        if len(x):
            ends = tf.constant(x)
            gaps = equation.terminal(ends) - self.solution.call(equation.final_times(ends), ends)
            np.add.at(total, owner, weight[:, None] * gaps.numpy())
        total, surplus = ledger.close(total) if ledger else (total, np.zeros(count))
        return Followed(total, *seen, lifetime, unfinished, surplus)

    def _advance(
        self, t: Tensor, x: Tensor, cells: Tensor, stretch: Tensor, keys: Tensor
    ) -> tuple[Tensor, ...]:
        """The step; and with exercise the node's time, the network's jump to it, and the offer.

        `cells` holds the length of each node's cell of time, and what is left of it.
        """
        equation, stream, before = self.equation, Stream(keys), t
        t = exercise.just_after(equation, t)
        state, residuals, rate, push = linearised_residuals(
            self.solution, t, x, stream.fork(0), self.directions, 1 + self.precise, stretch
        )
        share, rest = tf.split(cells, 2, axis=1)
        span = cell = self._cell(state, rate, push, rest, stretch)
        if self.precise:
            lead = cell * stream.fork(2).uniform(1, equation.dtype)
            span, cells = rest + lead, tf.concat([cell, cell - lead], axis=1)
        else:
            share = cell
        dw = self.stepper.increment(stream.fork(1), span)
        x = self.stepper.step(state, span, dw, span * push)
        met = crossing(self.solution, state, span, x, stream.fork(3))
        if equation.jumps:  # beyond a wall the residual took u as given, so no gap is left there
            x = self.stepper.leap(t, met.x, span, stream, true=True)
            lost = jumps.is_lost(equation, t + span / 2, x) & tf.reduce_any(x != met.x, 1, True)
            met = met._replace(x=x, stopped=met.stopped | lost)
        step = share, tf.transpose(tf.reduce_mean(residuals, 0)), rate, span, cells, *met
        if not equation.exercise:
            return step, ()
        jump = 0 * t
        if len(equation.breaks):
            jump = tf.where(t > before, state.u - self.solution.call(before, state.x), jump)
        return step, (t, jump, *offer(self.solution, state))

    def _cell(
        self, state: State, rate: Tensor, push: Tensor, ahead: Tensor, stretch: Tensor
    ) -> Tensor:
        """The length of a cell that begins `ahead` of `state`."""
        equation, plan = self.equation, self.plan
        units = self.solution.inputs.scales.units(state.x)
        speed = 3 * tf.abs(rate) + 4 * tf.reduce_max(tf.abs(push) / units, 1, True)
        if equation.is_bounded:
            rates = local_rates(equation, state, units)
            # Reflected paths live long, and their errors are smooth.
            speed += ((8 + 22 * plan.absorption) * rates.noise + 8 * rates.drift)[:, None]
            if equation.jumps:
                arrivals = jumps.rates(equation, equation.jumps, state.t, state.x)
                speed += 4 * tf.reduce_sum(arrivals, axis=1, keepdims=True)
        cell = stretch / tf.maximum(speed, 1 / self.longest)
        if not equation.timed:
            return cell
        remaining = tf.nn.relu(equation.horizon - state.t - ahead)
        if plan.boundary_layer or plan.transient:
            # Next to a kink the residual is a spike, and one reading of it must not count for long.
            shortest = plan.shot_dt * (0.125 if self.precise else 2)
            cell = tf.minimum(cell, stretch * (remaining / 3 + shortest))
        if len(equation.breaks):  # so that a node falls on each date
            remaining = tf.nn.relu(equation.period_end(state.t) - state.t - ahead)
            cell = tf.minimum(cell, remaining / 2 + equation.horizon / 1024)
        return tf.minimum(cell, remaining)


def _with_tail(total: Array, left: float, marks: list[tuple[Array, float]]) -> tuple[Array, float]:
    """Adds what paths of mean weight `left` would still gather, and says how much is in doubt.

    Without a horizon, they come to end at a steady rate, and their sum is a geometric series.
    `marks` holds the sums and the mean weight at the start of each quarter of the steps.
    """
    (halfway, before), (_, between) = marks[2:]
    kept = min(left / before, 0.99)
    unsteady = abs(1 - np.log(left / between) / min(np.log(between / before), -1e-3))
    return total + (total - halfway) * kept / (1 - kept), left * min(unsteady, 1)
