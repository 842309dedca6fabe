"""Gauss-Newton for the profiles, at rising degrees, with each step judged on other points."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.profiles import Basis
from keras_shotgun.basics import Array, Stream, Tensor, full_precision
from keras_shotgun.training.compiling import slow_numbers
from keras_shotgun.training.interfaces import TrainedModel
from keras_shotgun.training.least_squares import (
    Preconditioner,
    Rows,
    own_curves_fit,
    solve,
    squared_norm,
    trimmed_norm,
)
from keras_shotgun.training.profile_rows import Linearisation

# Degrees in the tap. Each has nearly twice the weights of the one before.
_DEGREES = 0, 4, 9, 16, 26, 40
_FIRST_DEGREE_IN_TIME = 4
# A sine in float64 takes as long as so many other operations.
_SINE = 25
# With four equations for each weight, the error at fresh points is close to that at fitted ones.
_ROWS_PER_WEIGHT = 4
# The rows that are worked out at once, and on which a step is judged: as many as `_CHUNK_WORK`
# operations pay for, since the tails of few rows are left to chance.
_CHUNK_ROWS, _CHUNK_WORK = (512, 4096), 2e8
# The bytes of a chunk's factors, and of all those that are held at once.
_CHUNK_BYTES, _HELD_BYTES = 2**26, 2**29
# A step that leaves more of the loss than the first share is the last at its degree. A degree that
# leaves more than the second has gained no more than chance might.
_STALLED, _NO_GAIN = 0.5, 0.8
# A loss above which u is no sum of the shapes so far, and the degree in time is not to blame.
_POOR = 0.05**2
# Policy iteration has needed half as many steps at one degree, and as many without a gain.
_MOST_STEPS, _MOST_SETBACKS = 10, 3
# Operations that take about a second. Until then, it aims for more digits than were asked.
_CHEAP = 5e8
# Keeps these streams apart from those of training steps.
_FIRST_STREAM = 2**30
# Shapes that leave a larger share of the loss do not help at all.
_ANY_GAIN = 0.95
# Below this loss, u is close enough to a sum of curves that a higher degree may yet help.
_PROMISING = 0.02**2
# The loss is a square, so it falls by this factor when the error halves.
_HALVED_ERROR = 4
# A step that divides the loss by more was held back by its ridge, so another would gain again.
_MOST_GAIN = 3000
# A loss within this factor of the linear problem's shows that the problem is nearly linear.
_AS_PREDICTED = 1.5


class Solved(NamedTuple):
    """The `weights` of a `Basis`. The root of their `loss` is a rough bound on the error."""

    weights: Array
    loss: float


class ProfileSolver:
    """For profiles beside a model's network times `gain`, or beside no network if that is None.

    Given the operations counted so far, `enough` is the loss to stop at, and `may_go_on` whether
    more can be afforded.
    """

    def __init__(
        self,
        model: TrainedModel,
        inputs: Inputs,
        gain: Tensor,
        enough: Callable[[float], float],
        may_go_on: Callable[[float], bool],
    ) -> None:
        self.model, self.problem = model, Linearisation(model, inputs, gain)
        self.enough, self.may_go_on = enough, may_go_on
        self.work, self._stream = 0.0, _FIRST_STREAM
        self.best = Solved(np.zeros((4, 1, 1)), np.inf)  # so far, in case of Ctrl-C
        self._promised = np.inf  # the loss of the linear problem, with the first shapes
        self._rows_per_path = model.settings.path_steps + 1 + 3 * inputs.plan.steering

    def least_work_on_sines(self) -> float:
        """Returns the operations that the first step would spend on sines within the taps."""
        basis = Basis(self.inputs, 0, _FIRST_DEGREE_IN_TIME + 1)
        sines = 2 * self.inputs.plan.tap_shots * slow_numbers(basis.variables, self.inputs.equation)
        return _SINE * sines * _ROWS_PER_WEIGHT * math.prod(basis.shape)

    @full_precision()
    def raise_degrees(self, start: Array | None) -> Solved:
        """Returns the best solution, at degrees that rise from those of the weights `start`."""
        best = Solved(np.zeros((4, 1, 1)) if start is None else start, np.inf)
        self._stream += 0 if start is None else 1 + int(self.model.progress.numpy()[0]) % 2**29
        stalls, times = 0, _FIRST_DEGREE_IN_TIME if start is None else start.shape[2] - 1
        for degree in (degree for degree in _DEGREES if degree + 4 >= len(best.weights)):
            # Smooth functions of time need a degree or two for each digit.
            digits = -np.log10(np.clip(best.loss, 1e-30, 1)) / 2
            times = max(times + 1, round(4 + 1.3 * digits))
            basis = Basis(self.inputs, degree, times if self.inputs.equation.timed else 1)
            found = self._iterate(basis, basis.padded(best.weights))
            if (
                degree == _DEGREES[1]
                and start is None
                and _POOR < found.loss < _ANY_GAIN * best.loss
            ):
                found = self._narrowed(basis, basis.padded(best.weights), found)
            if not degree and basis.times > 1:
                found = self._lengthened(found)
                times = found.weights.shape[2]
            best, stalls = (found, 0) if found.loss < _NO_GAIN * best.loss else (best, stalls + 1)
            self.best = best
            # While it costs little, one degree that does not help is forgiven.
            if self._is_over(found.loss) or stalls > (
                self.work < _CHEAP and best.loss < _PROMISING
            ):
                break
        return best

    def _lengthened(self, found: Solved) -> Solved:
        """Raises the degree in time alone, which is cheap at first, while that halves the error."""
        while found.loss < _POOR and not self._is_over(found.loss):  # or the shapes are at fault
            basis = Basis(self.inputs, 0, found.weights.shape[2] + 4)
            longer = self._iterate(basis, basis.padded(found.weights))
            if not longer.loss < found.loss / _HALVED_ERROR:
                break
            found = longer
        return found

    def _narrowed(self, basis: Basis, start: Array, found: Solved) -> Solved:
        """Crowds the polynomials towards the middle while that helps, as at a sharp drift."""
        plan = self.inputs.plan
        while plan.kinked_taps < plan.taps and self.may_go_on(self.work):
            wider, plan = self.problem, replace(plan, profile_width=plan.profile_width / 3)
            self.problem = Linearisation(self.model, replace(self.inputs, plan=plan), wider.gain)
            narrower = self._iterate(basis, start)
            if not narrower.loss < _NO_GAIN * found.loss:
                self.problem = wider
                break
            found = narrower
        return found

    @property
    def inputs(self) -> Inputs:
        return self.problem.inputs

    def _is_over(self, loss: float) -> bool:
        is_enough = loss < self.enough(self.work) * min(self.work / _CHEAP, 1)
        return not self.may_go_on(self.work) or is_enough

    def _iterate(self, basis: Basis, weights: Array) -> Solved:
        """Takes Gauss-Newton steps at one degree while they gain, and returns the best weights."""

        def judged(weights: Array) -> tuple[list[Rows], float]:
            rows = self._batch(weights, 0, _FIRST_STREAM, 1)
            return rows, self.model.agreed(trimmed_norm(rows, weights))

        others, loss = judged(weights)
        best, setbacks = Solved(weights, loss), 0
        for _ in range(_MOST_STEPS):
            if not np.isfinite(loss):
                break
            weights, is_whole = self._step(basis, weights, best.loss)
            predicted = self.model.agreed(trimmed_norm(others, weights))
            if basis.degree == _DEGREES[1] and predicted > max(0.95 * self._promised, _POOR):
                break
            self._promised = predicted if not basis.degree else self._promised
            (others, loss), before = judged(weights), best.loss
            best, setbacks = (Solved(weights, loss), 0) if loss < before else (best, setbacks + 1)
            # If even the linear problem fits badly, only other shapes can help.
            needs_shapes = is_whole and not basis.degree and predicted > _POOR
            # The step solved a linear problem, unless it gained far more than its ridge allowed.
            is_solved = (
                is_whole and min(before, 0.01) / _MOST_GAIN < loss < _AS_PREDICTED * predicted
            )
            # Newton's method may overshoot at first, and is followed while it promises much.
            has_stalled = predicted > _STALLED * before or setbacks > _MOST_SETBACKS
            if self._is_over(best.loss) or is_solved or has_stalled or needs_shapes:
                break
        return best

    def _step(self, basis: Basis, weights: Array, loss: float) -> tuple[Array, bool]:
        """Returns the solution of the linearised problem, and whether one batch held all its rows.

        If too few rows fit in memory, batches of them take turns, and none is fitted to the end.
        """
        rows, bytes_per_row = self._paths(weights) * self._rows_per_path, 16 * weights[..., 0].size
        wanted = max(-(-_ROWS_PER_WEIGHT * weights.size // rows), 2 + (weights.shape[1] >= 4))
        room = min(self.model.settings.memory_limit // 2, _HELD_BYTES) // (rows * bytes_per_row)
        held = min(wanted, max(room, 1))
        # As in a Bayesian regression: the variance of the residuals, over that of the weights.
        # The loss is taken to fall thirtyfold, and rounding the weights costs their size times eps.
        ridge = min(loss, 0.01) / 30 / (wanted * rows) + np.finfo(self.model.dtype).eps ** 2
        ridge, is_whole, precondition = ridge * basis.precisions(), 2 * held >= wanted, None
        for _ in range(1 if is_whole else -(-wanted // held)):
            self._stream += 1
            batch = self._batch(weights, int(self.model.seed.numpy()), self._stream, held)
            if not np.isfinite(squared_norm(batch, weights)):
                break
            # Batches would take long to find g, though it is likely a sum of the own curves.
            is_first = not (is_whole or weights.any()) and basis.times > 1
            if is_first and (weights := own_curves_fit(batch, basis.shape)).any():
                del batch
                continue
            if precondition is None:
                precondition = Preconditioner(batch, ridge)
                self.work += held * rows * weights.size * (4 + precondition.roots.shape[1] / 30)
            weights, taken = solve(batch, weights, ridge, precondition, 0.0 if is_whole else 0.15)
            self.work += (taken + 2) * held * rows * bytes_per_row / 4
            del batch
            if not self.may_go_on(self.work):
                break
        return weights, is_whole

    def _row_work(self, weights: Array) -> float:
        """Returns the elementwise operations of the shapes, the taps' shots, and the rest of u."""
        plan, dim, problem = self.inputs.plan, self.inputs.equation.dim, self.problem
        of_rest = problem.directions * (100 * dim + 20_000 * (problem.gain is not None))
        each = 160 if plan.steering else 100  # steered paths need P's gradient at every step
        return each * weights[..., 0].size + 10 * plan.tap_shots * (dim + plan.taps) + of_rest

    def _paths(self, weights: Array) -> int:
        """Returns how many make a chunk."""
        each = 16 * weights[..., 0].size + 32 * self.problem.directions * self.inputs.equation.dim
        rows = np.clip(_CHUNK_WORK / self._row_work(weights[:4]), *_CHUNK_ROWS)
        rows = min(int(rows), min(self.model.settings.memory_limit // 8, _CHUNK_BYTES) // each)
        # Few sizes need few compilations.
        return max((1 << max(rows, 1).bit_length() - 1) // self._rows_per_path, 1)

    def _batch(self, weights: Array, seed: int, step: int, chunks: int) -> list[Rows]:
        paths = self._paths(weights)
        self.work += chunks * paths * self._rows_per_path * self._row_work(weights)
        streams = (Stream.start(seed, step, k * paths + tf.range(paths)) for k in range(chunks))
        batch = []
        for index, stream in enumerate(streams):
            # Wider paths, of little weight, keep high degrees in check where others seldom go.
            noise, share = (1.5, 0.05) if index % 4 == 2 else (1.0, 1.0)
            batch += self.problem.rows(weights, stream, share / chunks, noise)
        return batch
