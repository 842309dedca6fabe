"""One Monte Carlo Newton step, with an interval that covers noise, steps and nonlinearity."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.solution import ExercisePenalty, Policy
from keras_shotgun.basics import Array
from keras_shotgun.error.steps import Grid, Steps
from keras_shotgun.error.walker import PathSums, Walker
from keras_shotgun.evaluation import allowances
from keras_shotgun.evaluation.moments import Moments
from keras_shotgun.evaluation.step_bias import bias_at_zero, step_bias
from keras_shotgun.paths.shots import frame_size
from keras_shotgun.problem.term import StoppingRight
from keras_shotgun.training.memory import rows_in_memory
from keras_shotgun.training.path_model import PathModel

# The scatter needs two batches, and a stride of four must leave a path a few steps.
_FEWEST_BATCHES, _FEWEST_STEPS = 2, 8
# Stopping only at nodes lowers one bound, and noise under a maximum raises the other.
_STEPS_WITH_OBSTACLE = 256
# The interval allows twice what the linearisation, or a path's early end, leaves out. That covers a
# geometric series whose terms fall by this factor, with as much again to spare.
_MOST_LEFT_OUT = 0.25
# One path may dominate the variance, unless it moves the answer by this share.
_MOST_OF_ONE_PATH = 0.01
# So many batches look for rare events. Each finds an order of magnitude, and their median counts.
_BATCHES_FOR_RARE_EVENTS = 3
# So many paths show how long they live. Beyond so many steps, only a smaller batch takes seconds.
_TRIAL_PATHS, _STEPS_OF_LONG_PATH, _BATCH_OF_LONG_PATHS = 32, 160, 256
# Paths without noise differ only in the times at which they read the residual.
_BATCH_WITHOUT_NOISE = 64
_MORE_TRAINING = "Train for more `steps`."
# A whole frame of directions has no noise, and is cheap for up to so many noises.
_FEW_NOISES = 8
# In up to so many dimensions, finer steps cost little, and no noise hides their bias.
_FEW_DIMENSIONS = 4
# If a smaller share of the surface stops paths, they live long, and a batch has fewer.
_LEAST_ABSORPTION = 0.25
# With up to so many directions a path is cheap, so twice as many are affordable.
_FEW_DIRECTIONS = 4
# The half-width of a normal 95 % interval, in standard errors.
_NORMAL_95 = 1.96
# The allowance for rare events is only an order of magnitude, so it may be at most so many times
# the rest of the interval.
_MOST_UNSEEN = 10
# Of the error's size: if doubling the steps changes more, they are too long to extrapolate from.
_MOST_STEP_BIAS = 0.25
# If the drift undoes a larger share of a step's noise within that step, Euler's rule is too coarse.
_MOST_CONTRACTION = 0.05
# If the effective number of paths is a smaller share of all, their standard error is not reliable.
_LEAST_EFFECTIVE_SHARE = 0.2
# One path dominates if it has over this share of the variance.
_DOMINANT_SHARE = 0.5
# If a larger share of the paths leaves the trained region, the error there is too large to
# linearise.
_MOST_STRAYED = 0.1
# A rougher outline of a sampled surface would stop paths in the wrong places.
_MOST_ROUGHNESS = 0.1


class Estimate(NamedTuple):
    """For the equation that was trained. `doubts` says why the interval may not hold."""

    network: float
    value: float
    std_error: float
    half_width: float
    doubts: tuple[str, ...]
    # How much lower and higher the best decisions might take `value`, that of the learned ones.
    below: float = 0.0
    above: float = 0.0
    # The part of `half_width` that the equation's nonlinearity has brought, beyond rounding.
    remainder: float = 0.0


class Corrector:
    """Adds the mean of the walker's sums to the network, a batch of paths at a time."""

    def __init__(self, model: PathModel) -> None:
        self.model, plan, equation = model, model.plan, model.equation
        if equation.is_at_rest:
            raise ValueError(
                "A density at rest has no paths that end, so its values cannot be corrected. Rely "
                "on `error_`, and set a `tolerance` for more digits."
            )
        directions = frame_size(equation.noise_dim) if equation.noise_dim <= _FEW_NOISES else 1
        count = _FEWEST_STEPS * (4 if equation.dim <= _FEW_DIMENSIONS else 1)
        count *= (1 + (plan.steering or plan.boundary_layer)) * (
            2 if equation.playing(Policy) else 1
        )
        self.steps = 4 * -(-max(count, plan.substeps * model.settings.path_steps) // 2)
        # Each default is a few seconds' work. Paths between reflecting sides live long.
        may_stop = bool(equation.playing(ExercisePenalty))
        if Steps.are_needed(equation):
            most = 2048 if plan.absorption > _LEAST_ABSORPTION and not may_stop else 512
            most = most if plan.has_noise else _BATCH_WITHOUT_NOISE
            rows = rows_in_memory(model, 4 * directions + 4)
            self.batch = min(most, rows, max(2**17 // equation.dim, 32))
            count, self.paths = self.steps // 2, 2 * self.batch
            if may_stop:
                # Dates have nodes of their own, and the pooled network's residuals have no noise.
                is_smooth = plan.is_pooled and all(
                    len(k.dates) for k in equation.playing(StoppingRight)
                )
                count = max(
                    count, _STEPS_WITH_OBSTACLE // (8 if is_smooth else 1 if equation.timed else 4)
                )
                self.paths = int(
                    np.clip(2**18 // equation.dim, 2048, 2048 << (directions <= _FEW_DIRECTIONS))
                )
            steps = Steps(model.solution.inputs, count)
        else:
            self.batch = min(512, rows_in_memory(model, 6), max(2**18 // equation.dim, 32))
            self.paths = max(
                3 * 2**17 // self.steps * 100 // max(equation.dim, 100), 8 * self.batch
            )
            if plan.profile_degrees:  # the taps' shots make each path cost more
                self.paths //= 1 + plan.tap_shots // 4
            if plan.is_pooled:  # its residuals cost more, and have no noise
                self.paths = max(self.paths // 8, 4 * self.batch)
            steps = Grid(model.solution.inputs, self.steps)
        # XLA is slower than TensorFlow's own kernels on the pooled network's narrow tables.
        self.jit = model.allows_xla and not plan.is_pooled
        self.walker = Walker(model.solution, model.sampler, directions, steps, self.jit)

    def batches(self, paths: int) -> int:
        return max(-(-paths // self.batch), _FEWEST_BATCHES)

    def network(self, t: Array, x: Array) -> float:
        t, x = (tf.constant(part[None], self.model.dtype) for part in (t, x))
        return float(self.model.solution.answer(t, x)[0, 0])

    def usual_batch(self, t: Array, x: Array) -> int:
        """Returns the paths in a batch of a default estimate at `t` (1,) and `x` (dim,).

        Without a horizon, only walking from the point shows how long its paths live.
        """
        equation = self.model.equation
        t, x = (part.astype(self.model.dtype) for part in (t, x))
        if equation.timed or equation.has_paths or equation.excludes(tf.constant(x[None]))[0]:
            return self.batch
        is_long = 4 * self._walk(t, x, (0,), 4, _TRIAL_PATHS).steps > _STEPS_OF_LONG_PATH
        return min(self.batch, _BATCH_OF_LONG_PATHS) if is_long else self.batch

    def _walk(self, t: Array, x: Array, key: tuple[int, ...], stride: int, batch: int) -> PathSums:
        if not self.walker.steps.in_lockstep:  # only a grid shares its noise between strides
            key += (stride,)
        label = int(np.random.SeedSequence(key).generate_state(1)[0] >> 1)
        t, x = (np.tile(part, (batch, 1)) for part in (t, x))
        return self.walker.follow(t, x, label, stride)

    def correct(
        self,
        t: Array,
        x: Array,
        network: float,
        key: tuple[int, int],
        batches: int,
        batch: int,
        tolerance: float | None,
        tick: Callable[[int], None],
    ) -> Estimate:
        """Corrects `network` at `t` (1,) and `x` (dim,), with the random streams of `key`."""
        model, equation = self.model, self.model.equation
        t, x = t.astype(model.dtype), x.astype(model.dtype)
        if equation.excludes(tf.constant(x[None]))[0]:
            doubt = f"the point is {equation.outside_in_words}."
            return Estimate(np.nan, np.nan, np.nan, np.inf, (doubt,))
        if not model.sampler.is_alive(t[None], x[None])[0]:
            return Estimate(network, network, 0.0, 0.0, ())
        x = np.asarray(equation.wrap(tf.constant(x[None])))
        # Strides that share their noise need few paths to show the bias of the steps.
        probe_every = 4 if self.walker.steps.in_lockstep else 1
        correction, products, by_steps, by_longer, surplus = (Moments() for _ in range(5))
        walks: list[PathSums] = []
        for number in range(batches):
            sums = self._walk(t, x, (*key, number), 1, batch)
            values = coarse = coarser = sums.errors.mean(axis=1)
            if not np.isfinite(values).all():
                doubt = f"the correcting paths reach NaN or infinity. {_MORE_TRAINING}"
                return Estimate(network, np.nan, np.nan, np.inf, (doubt,))
            walks = [*walks[1 - _BATCHES_FOR_RARE_EVENTS :], sums]
            correction.add(values)
            products.add(sums.errors.prod(axis=1))
            surplus.add(sums.surplus)
            if number % probe_every == 0:
                if not self.walker.rule:  # whose bounds would drift apart, which is no bias
                    coarse, coarser = (
                        self._walk(t, x, (*key, number), k, batch).errors.mean(axis=1)
                        for k in (2, 4)
                    )
                by_steps.add(values - coarse)
                by_longer.add(coarse - coarser)
            tick(number + 1)
            if tolerance and number and _NORMAL_95 * correction.error < tolerance / 2:
                break

        # Products of independent estimates leave their noise out of the error's mean square.
        spread = math.sqrt(max(products.mean - correction.mean**2, 0) + products.error)
        size, left = math.hypot(correction.mean, spread), float(sums.lifetime.mean())
        envelope = float(np.mean(equation.envelope(x)))
        std_error, value = correction.error, network + correction.mean
        remainder = allowances.remainder(model, sums, size / envelope, spread, left)
        remainder += envelope * allowances.date_remainder(model, float(t[0]), size / envelope)
        remainder += allowances.flux_remainder(model, sums, size / envelope)
        remainder += allowances.diffusion_remainder(model, sums, size / envelope, spread, left)
        rounding = allowances.rounding(model, sums, value, left)
        bias = step_bias(by_steps, by_longer)
        if model.findings.bounds.touches_zero(sums.x):
            bias = bias._replace(size=max(bias.size, bias_at_zero(by_steps)))
        # Paths that end in the wrong place, or not at all, miss a like share of their sums.
        missed = 2 * (self.walker.roughness + sums.unfinished) * np.abs(values).mean()
        # An event that one path has met may be three times as likely as it seems.
        outlier = 2 * correction.largest_share * correction.largest / correction.count
        half_width = 1.96 * std_error + bias.size + 2 * remainder + rounding + missed + outlier

        doubts = self._doubts(sums, correction, by_steps, size, remainder, value)
        rare = [self.walker.unseen_error(float(t[0]), each, correction.count) for each in walks]
        unseen = sorted(rare)[len(rare) // 2]
        if unseen > _MOST_UNSEEN * half_width + self._least_error(sums):
            doubts.append("much of the error may lie where no path went. Pass more `paths`.")
        half_width += 2 * unseen
        if not bias.known and by_steps.size > std_error + rounding:
            doubts.append("the order of the steps' bias is unknown. Raise `substeps`.")
        doubts += model.plan.doubts
        if unfit := model.measured_error().doubt():
            doubts.append(f"the fit has not converged: {unfit}. {_MORE_TRAINING}")
        if not math.isfinite(half_width):
            doubts.append(f"the bias of the steps cannot be bounded. {_MORE_TRAINING}")
        shortfall = allowances.shortfall(model, sums, spread, left)
        below, above = max(-shortfall, 0), max(shortfall, 0) + surplus.mean + 1.96 * surplus.error
        further = below, above, remainder * (remainder > rounding)
        return Estimate(network, value, std_error, half_width, tuple(doubts), *further)

    def _least_error(self, sums: PathSums) -> float:
        """Smaller errors are mostly rounding."""
        return 1e-4 * float(np.min(self.model.solution.scale_at(sums.x)))

    def _doubts(
        self,
        sums: PathSums,
        correction: Moments,
        by_steps: Moments,
        size: float,
        remainder: float,
        value: float,
    ) -> list[str]:
        """Returns the assumptions that fail by more than the interval's margins allow for."""
        floor = self._least_error(sums)
        weights = np.abs(sums.weight) * np.ravel(self.model.equation.envelope(sums.x))
        strayed = np.mean(self.model.sampler.is_far(tf.constant(sums.t), tf.constant(sums.x)))
        one_path = correction.largest / correction.count
        tests = {
            "the error is too large to linearise about. " + _MORE_TRAINING: remainder
            > _MOST_LEFT_OUT * size + floor,
            "the paths' steps are too coarse for this drift. Raise `substeps`.": (
                by_steps.size - 2 * by_steps.error > _MOST_STEP_BIAS * size + floor
                or allowances.contraction(self.model, sums, self.steps) > _MOST_CONTRACTION
            ),
            "a few paths carry most of the weight. Pass more `paths`.": (
                weights.sum() ** 2 < _LEAST_EFFECTIVE_SHARE * len(weights) * (weights @ weights)
                or (
                    correction.largest_share > _DOMINANT_SHARE
                    and one_path > _MOST_OF_ONE_PATH * abs(value) + floor
                )
            ),
            "the paths leave the region that was trained. Use `spread` or `fit(X)`.": strayed
            > _MOST_STRAYED,
            "the sampled surface is too rough for paths. Give `Sampled` a `normal`, or use a "
            "`Barrier` in a `Box` or a `Ball`.": self.walker.roughness > _MOST_ROUGHNESS,
            "the paths take too long to end. Rely on `error_`.": sums.unfinished > _MOST_LEFT_OUT,
        }
        return [doubt for doubt, raised in tests.items() if raised]
