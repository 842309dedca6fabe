"""A corrected value, with an interval that covers noise, discretisation and nonlinearity."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor, traced
from keras_shotgun.basics.tracing import unless_unsupported, without_memory_rewrites
from keras_shotgun.evaluation import allowances, newton
from keras_shotgun.evaluation.moments import Moments
from keras_shotgun.evaluation.step_bias import step_bias
from keras_shotgun.sampling.shots import frame_size
from keras_shotgun.training.memory import rows_in_memory
from keras_shotgun.training.path_model import PathModel

_FEWEST_BATCHES, _FEWEST_STEPS = 2, 8
_MORE_TRAINING = "Train for more `steps`."


@dataclass(frozen=True)
class Estimate:
    """For the equation that was trained. `doubts` says why the interval may not hold."""

    network: float
    value: float
    std_error: float
    half_width: float
    doubts: tuple[str, ...]
    # How much lower and higher the best decisions might take `value`, that of the learned ones.
    below: float = 0.0
    above: float = 0.0


class Corrector:
    """Compiles the Newton step once for a model, and runs it a batch of paths at a time."""

    # One batch in this many is repeated with longer steps.
    probe_every = 4

    def __init__(self, model: PathModel) -> None:
        self.model = model
        plan = model.plan
        self.batch = min(512, rows_in_memory(model, 6), max(2**18 // model.equation.dim, 32))
        nonlinear = 2 if plan.steering or plan.boundary_layer else 1
        # Finer steps cost little in few dimensions, where no noise hides their bias.
        fewest = _FEWEST_STEPS * nonlinear * (4 if model.equation.dim <= 4 else 1)
        fewest *= 1 if model.equation.control is None else 2
        self.steps = 4 * -(-max(fewest, plan.substeps * model.settings.path_steps) // 2)
        # A whole frame has no noise, and is cheap for a few noises.
        noises = model.equation.noise_dim
        self.directions = frame_size(noises) if noises <= 8 else 1
        self._plain = traced(self._walk)
        self._compiled = unless_unsupported(traced(self._walk, jit_compile=True), self._plain)

    def default_paths(self, points: int) -> int:
        """A few seconds' work for one point, shared out among many."""
        work = 3 * 2**17 // self.steps * 100 // max(self.model.equation.dim, 100)
        return max(max(work, 8 * self.batch) // points, 1)

    def batches(self, paths: int) -> int:
        return max(-(-paths // self.batch), _FEWEST_BATCHES)

    def network(self, t: Array, x: Array) -> float:
        t, x = (tf.constant(part[None], self.model.dtype) for part in (t, x))
        return float(self.model.solution.answer(t, x)[0, 0])

    def _walk(self, t: Tensor, x: Tensor, counters: Tensor) -> newton.Walk:
        seed, row, number, stride = tf.unstack(counters)
        paths = tf.range(self.batch, dtype=tf.int64) + number * self.batch
        stream = Stream.start(seed, 2**31 + row, paths)
        t, x = (tf.tile(part[None], (self.batch, 1)) for part in (t, x))
        return newton.walk(
            self.model, t, x, stream, self.steps, tf.cast(stride, tf.int32), self.directions
        )

    def _run(
        self, t: Array, x: Array, key: tuple[int, int], number: int, stride: int
    ) -> newton.Walk:
        counters = np.array([*key, number, stride], np.int64)
        function = self._compiled if self.model.allows_xla else self._plain
        with without_memory_rewrites():
            walk = function(*map(tf.constant, (t, x, counters)))
        return newton.Walk(*(part.numpy().astype(float) for part in walk))

    def _lifetime(self, t: Array) -> float:
        """For how long the paths from the time `t` run."""
        return self.model.equation.horizon - float(t[0])

    def correct(
        self,
        t: Array,
        x: Array,
        network: float,
        key: tuple[int, int],
        batches: int,
        tolerance: float | None,
        tick: Callable[[int], None],
    ) -> Estimate:
        """Corrects `network` at `t` (1,) and `x` (dim,), with the random streams of `key`."""
        model, dtype = self.model, self.model.dtype
        t, x = t.astype(dtype), x.astype(dtype)

        run = functools.partial(self._run, t, x, key)
        correction, products, by_steps, by_longer = (Moments() for _ in range(4))
        for number in range(batches):
            walk = run(number, 1)
            values = walk.corrections.mean(axis=1)
            if not np.isfinite(values).all():
                doubt = f"the correcting paths reach NaN or infinity. {_MORE_TRAINING}"
                return Estimate(network, np.nan, np.nan, np.inf, (doubt,))
            correction.add(values)
            products.add(walk.corrections.prod(axis=1))
            if number % self.probe_every == 0:
                coarse, coarser = self._with_longer_steps(run, number, values)
                by_steps.add(values - coarse)
                by_longer.add(coarse - coarser)
                sample = walk
            tick(number + 1)
            if tolerance and number and 1.96 * correction.error < tolerance / 2:
                break

        # Products of independent estimates leave their noise out of the error's mean square.
        spread = math.sqrt(max(products.mean - correction.mean**2, 0) + products.error)
        size = math.hypot(correction.mean, spread)
        left = self._lifetime(t)
        remainder = allowances.remainder(model, sample, size, spread, left)
        std_error, value = correction.error, network + correction.mean
        rounding = allowances.rounding(model, sample, value, left)
        steps = step_bias(by_steps, by_longer)
        half_width = 1.96 * std_error + steps.size + 2 * remainder + rounding
        doubts = self._doubts(sample, correction, by_steps, size, remainder)
        if not steps.known and by_steps.size > std_error + rounding:
            doubts.append("the order of the steps' bias is unknown. Raise `substeps`.")
        doubts += model.plan.doubts
        if unfit := model.measured_error().doubt():
            doubts.append(f"the fit has not converged: {unfit}. {_MORE_TRAINING}")
        if not math.isfinite(half_width):
            doubts.append(f"the bias of the steps cannot be bounded. {_MORE_TRAINING}")
        found = Estimate(network, value, std_error, half_width, tuple(doubts))
        if (control := model.equation.control) is None:
            return found
        weights = self._time_weights(sample.t[:, 0], left)
        allowance = allowances.control_shortfall(model, sample, spread, left, weights)
        if control._sense > 0:
            return replace(found, above=allowance)
        return replace(found, below=allowance)

    def _with_longer_steps(
        self, run: Callable[..., newton.Walk], number: int, values: Array
    ) -> list[Array]:
        return [run(number, stride).corrections.mean(axis=1) for stride in (2, 4)]

    def _time_weights(self, t: Array, left: float) -> Array | float:
        """What undoes the crowding of the nodes in a boundary layer."""
        crowded, horizon = self.model.plan.boundary_layer, self.model.equation.horizon
        return 2 * np.sqrt(np.abs(horizon - t) / left) if crowded else 1.0

    def _doubts(
        self,
        sample: newton.Walk,
        correction: Moments,
        by_steps: Moments,
        size: float,
        remainder: float,
    ) -> list[str]:
        floor = 1e-4 * float(self.model.solution.scale[0])
        weights = sample.weight[:, 0]
        t, x = (tf.constant(part, self.model.dtype) for part in (sample.t, sample.x))
        strayed = np.mean(self.model.sampler.is_far(t, x))
        tests = {
            "the error is too large to linearise about. " + _MORE_TRAINING: remainder
            > 0.1 * size + floor,
            "the paths' steps are too coarse for this drift. Raise `substeps`.": (
                by_steps.size - 2 * by_steps.error > 0.25 * size + floor
                or allowances.contraction(self.model, sample, self.steps) > 0.05
            ),
            "a few paths carry most of the weight. Pass more `paths`.": (
                weights.sum() ** 2 < 0.2 * len(weights) * (weights @ weights)
                or correction.largest**2 > 0.5 * correction.squares + floor**2
            ),
            "the paths leave the region that was trained. Use `spread` or `fit(X)`.": strayed > 0.1,
        }
        return [doubt for doubt, raised in tests.items() if raised]
