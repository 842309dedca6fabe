"""Keras callbacks. `TrueError` is public; the solver adds the others itself."""

import math
import time
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.basics import arguments
from keras_shotgun.basics.progress import Status
from keras_shotgun.evaluation import tables
from keras_shotgun.training.fitting import callback_list

__all__ = ["TrueError"]

Logs = Any

# `error_` is measured for the display only in a fit that keeps people waiting, and takes at most
# this share of its time.
_FIRST_MEASURE_SECONDS, _MEASURING_SHARE = 10.0, 0.05


class TrueError(keras.callbacks.Callback):
    """Logs `true_error` after each epoch: the relative L2 error on fixed test paths.

    The equation needs an `exact`. The solver runs this before your other callbacks, so that
    they see its value. For a system it is the worst unknown's.

    Args:
        paths: How many test paths there are.
        time_steps: Into how many steps they cut the horizon.
    """

    def __init__(self, paths: int = 100, time_steps: int = 10) -> None:
        super().__init__()
        self.paths = arguments.whole_number("paths", paths)
        self.time_steps = arguments.whole_number("time_steps", time_steps)

    def on_train_begin(self, logs: Logs = None) -> None:
        equation = self.model.equation.users
        if equation.pde.exact is None:
            raise ValueError("TrueError needs an equation with an `exact`. Monitor `val_loss`.")
        self._batches = []
        for _, when, x, _ in tables.fresh_points(self.model, self.paths, self.time_steps, seed=0):
            t = np.full((len(x), 1), when)
            alive = self.model.sampler.is_alive(t, x)
            t, x = t[alive], x[alive]
            truth = tables.exact_values(equation, t, x.numpy())
            self._batches.append((tf.constant(t, x.dtype), x, truth))

    def on_epoch_end(self, epoch: int, logs: Logs = None) -> None:
        solution = self.model.solution
        errors = [solution.reported(t, x).numpy()[:, 0] - truth for t, x, truth in self._batches]
        x, truths = (np.concatenate(part) for part in [*zip(*self._batches, strict=True)][1:])
        unknown = tables.unknown_numbers(self.model.equation, x)
        squares, sizes = (np.bincount(unknown, v**2) for v in (np.concatenate(errors), truths))
        logs["true_error"] = float(np.sqrt(np.max(squares / sizes)))


class Guard(keras.callbacks.Callback):
    """Stops a diverged fit before any callback can store it."""

    def on_train_batch_end(self, batch: int, logs: Logs = None) -> None:
        self._check(logs["loss"])

    def on_epoch_end(self, epoch: int, logs: Logs = None) -> None:
        self._check(logs["val_loss"])
        logs["step"] = int(self.model.progress.numpy()[0])

    def _check(self, loss: float) -> None:
        if not math.isfinite(loss):
            raise FloatingPointError(
                f"The loss became {loss} by step {self.model.progress.numpy()[0]}. Try a lower "
                '`learning_rate`, more `substeps` or `dtype="float64"`, and make sure that the '
                "coefficients and their derivatives are finite for any u and grad_u: guard "
                "roots, logarithms and divisions."
                + "".join(effect.advice_on_divergence for effect in self.model.equation.effects)
            )


class Record(keras.callbacks.Callback):
    """Collects each epoch's logs and its method, even if the fit is interrupted."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: list[dict[str, float | str]] = []

    def on_epoch_begin(self, epoch: int, logs: Logs = None) -> None:
        self._method = self.model.method

    def on_epoch_end(self, epoch: int, logs: Logs = None) -> None:
        numbers = {
            key: float(value)
            for key, value in logs.items()
            if np.ndim(value) == 0 and not isinstance(value, str)
        }
        self.rows.append(
            {"epoch": epoch, **numbers, "step": int(logs["step"]), "method": self._method}
        )


class Display(keras.callbacks.Callback):
    """Shows the method, the steps so far, and the latest error of the network in training."""

    def __init__(self, status: Status) -> None:
        super().__init__()
        self._status, self._method, self._rounds = status, "", 0
        self._error: tuple[float, int] | None = None  # and the step at which it was measured
        self._quickest_measure = math.inf
        self._next_measure = time.monotonic() + _FIRST_MEASURE_SECONDS

    def on_method(self, name: str) -> None:
        is_news, self._method = name != self._method, name
        if is_news:
            self._error = None  # it was another method's
        self._show(is_news)

    def on_train_batch_end(self, batch: int, logs: Logs = None) -> None:
        self._method, (step, _, last) = (
            self._method or self.model.method,
            self.model.progress.numpy(),
        )
        if step < last and (began := time.monotonic()) >= self._next_measure:
            self._error, now = (self.model.measured_error().relative, self._steps), time.monotonic()
            # A network's first measurement is slow, since it is traced.
            self._quickest_measure = min(self._quickest_measure, now - began)
            pause = max(self._quickest_measure / _MEASURING_SHARE, _FIRST_MEASURE_SECONDS)
            self._next_measure = now + pause
        self._show(False)

    def on_epoch_end(self, epoch: int, logs: Logs = None) -> None:
        rounds = self.model.record.rounds
        if len(rounds) > self._rounds and self.model.shown_name(rounds[-1].method) == self._method:
            self._rounds, self._error = len(rounds), (rounds[-1].error, self._steps)
            self._show(True)
        elif self.model.record.finished:
            self._show(True)

    @property
    def _steps(self) -> int:
        return int(self.model.progress.numpy()[0]) - self.model.record.start

    def _show(self, is_news: bool) -> None:
        model, details = self.model, []
        if steps := self._steps:
            total = f" of {model.record.budget}" if model.has_fixed_length else ""
            details.append(f"step {steps}{total}")
        if self._error is not None:
            error, measured_at = self._error
            details.append(
                f"error_ {error:.1e}" + ("" if measured_at == steps else f" at step {measured_at}")
            )
        self._status.show(f"Solving by {self._method}", *details, is_news=is_news)


def with_own_callbacks(
    given: Any, record: Record, status: Status | None
) -> list[keras.callbacks.Callback]:
    """The user's callbacks between ours, with any `TrueError` first."""
    ordered = sorted(callback_list(given), key=lambda callback: not isinstance(callback, TrueError))
    return [Guard(), *ordered, record, *([Display(status)] if status else [])]
