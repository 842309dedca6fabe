"""Keras callbacks. `TrueError` is public; the solver adds the others itself."""

from __future__ import annotations

import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.basics import arguments
from keras_shotgun.basics.progress import Bar
from keras_shotgun.evaluation import tables
from keras_shotgun.training.fitting import callback_list

__all__ = ["TrueError"]

Logs = Any


class TrueError(keras.callbacks.Callback):
    """Logs `true_error` after each epoch: the relative L2 error on fixed test paths.

    The equation needs an `exact`. The solver runs this before your other callbacks, so that
    they see its value.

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
        for _, time, x, _ in tables.fresh_points(self.model, self.paths, self.time_steps, seed=0):
            t = np.full((len(x), 1), time)
            alive = self.model.sampler.is_alive(t, x)
            t, x = t[alive], x[alive]
            truth = tables.exact_values(equation, t, x.numpy())
            self._batches.append((tf.constant(t, x.dtype), x, truth))

    def on_epoch_end(self, epoch: int, logs: Logs = None) -> None:
        solution = self.model.solution
        errors = [solution.reported(t, x).numpy()[:, 0] - truth for t, x, truth in self._batches]
        size = np.linalg.norm(np.concatenate([truth for *_, truth in self._batches]))
        logs["true_error"] = float(np.linalg.norm(np.concatenate(errors)) / size)


class Guard(keras.callbacks.Callback):
    """Stops a diverged fit before any callback can store it."""

    def on_train_batch_end(self, batch: int, logs: Logs = None) -> None:
        self._check(logs["loss"])

    def on_epoch_end(self, epoch: int, logs: Logs = None) -> None:
        self._check(logs["val_loss"])
        logs["step"] = int(self.model.progress.numpy()[0])

    def _check(self, loss: float) -> None:
        if not math.isfinite(loss):
            control = self.model.equation.control
            raise FloatingPointError(
                f"The loss became {loss} by step {self.model.progress.numpy()[0]}. Try a lower "
                '`learning_rate`, more `substeps` or `dtype="float64"`, and make sure that the '
                "coefficients and their derivatives are finite for any u and grad_u: guard "
                "roots, logarithms and divisions."
                + " If the control runs away, give `Control` bounds."
                * (control is not None)
            )


class Record(keras.callbacks.Callback):
    """Collects each epoch's logs, even if the fit is interrupted, and draws each round's bar."""

    def __init__(self, show: bool) -> None:
        super().__init__()
        self.rows: list[dict[str, float]] = []
        self.show = show
        self._round: Any = None

    def on_train_batch_end(self, batch: int, logs: Logs = None) -> None:
        if not self.show:
            return
        model, (step, first, last) = self.model, self.model.progress.numpy().tolist()
        values = [("loss", logs["loss"])]
        values += [("val_loss", row["val_loss"]) for row in self.rows[-1:]]
        values += [("error", error) for error in model.course.errors[-1:]]
        if self._round != first:
            self._round = first
            self._bar = Bar(last - first, stateful_metrics=["loss", "val_loss", "error"])
        self._bar.show(step - first, values, last - first)

    def on_epoch_end(self, epoch: int, logs: Logs = None) -> None:
        numbers = {
            key: float(value)
            for key, value in logs.items()
            if np.ndim(value) == 0 and not isinstance(value, str)
        }
        self.rows.append({"epoch": epoch, **numbers, "step": int(logs["step"])})


def with_own_callbacks(given: Any, record: Record) -> list[keras.callbacks.Callback]:
    """The user's callbacks between ours, with any `TrueError` first."""
    ordered = sorted(callback_list(given), key=lambda callback: not isinstance(callback, TrueError))
    return [Guard(), *ordered, record]
