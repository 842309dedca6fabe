"""The training loop around a model's `train_step`: the schedule, and many steps in one call."""

import math
import time
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Tensor, full_precision
from keras_shotgun.basics.keras_private import set_first_epoch
from keras_shotgun.basics.tracing import unless_unsupported, without_rewrites
from keras_shotgun.basics.workers import beside
from keras_shotgun.io.optimizers import has_plain_rate, inner_optimizers
from keras_shotgun.training.compiling import has_spare_core, plain_steps
from keras_shotgun.training.gradients import GradientDescent
from keras_shotgun.training.interfaces import STEPS_PER_CALL, TrainedModel
from keras_shotgun.training.soap import Soap

# A step is shared by so many cores, if there are any to spare. More have not been measured.
_CORES = 2
# With more dimensions, each operation is large enough for XLA to share it among the cores itself.
_WIDEST_SHARED = 256
# Compiling takes up to six times as long as tracing, and must not use half of a `time_limit`.
_LIMIT_OVER_TRACING = 12


def steps_per_epoch(steps: int) -> int:
    """About ten epochs, of at most 200 steps, in whole compiled calls."""
    return STEPS_PER_CALL * min(max(steps // (10 * STEPS_PER_CALL), 1), 10)


def rate_factor(schedule: str, step: Tensor, first: Tensor, last: Tensor) -> Tensor:
    """What multiplies the learning rate at `step` of a fit that runs from `first` to `last`."""
    done, length, total = (tf.cast(n, "float32") for n in (step - first, last - first, last))
    if schedule == "paper":
        return 0.2 ** tf.floor(4 * done / length)
    warm_up = tf.minimum((done + 1) / (0.03 * length + STEPS_PER_CALL), 1.0)
    # A short continuation of a long fit must not shake off what was learned.
    return length / total * warm_up * (1 + tf.cos(math.pi * done / length)) / 2


class Loop:
    """Keras's `train_function`: up to `steps_per_execution` steps in one compiled call.

    With `auto_jit`, a fit that would not repay compiling runs without XLA.
    """

    def __init__(self, model: TrainedModel, descent: GradientDescent, auto_jit: bool) -> None:
        self.model, self._descent = model, descent
        self.strategy = model.distribute_strategy
        self._plain_steps = plain_steps(model) if auto_jit else 0
        parts = inner_optimizers(model.optimizer)
        self._soaps = [part for part in parts if isinstance(part, Soap)]
        self.plain, self.steps = (self._traced(self._steps, j) for j in (False, model.jit_compile))
        self._has_spare_core, self._is_first = has_spare_core(model), True
        is_narrow = model.equation.dim <= _WIDEST_SHARED
        if self._has_spare_core and is_narrow and model.jit_compile and not model.chunk % _CORES:
            self.steps = self._traced(self._shared_steps, False)
        self._long = unless_unsupported(self.steps, self.plain) if auto_jit else self.steps
        self._refresh = self._traced(self._refresh_bases, False)
        self._scheduled = [p for p in parts if model.settings.schedule and has_plain_rate(p)]
        self._loss, self._uses_xla, self._tracing_seconds = 0.0, False, 0.0
        self.start_epoch(0)

    def _traced(self, function: Any, jit: bool) -> Any:
        return function if self.model.run_eagerly else self.model.program(function, jit, True)

    def _refresh_bases(self) -> None:
        for soap in self._soaps:
            soap.refresh()

    def _step(self) -> Tensor:
        model = self.model
        # The schedule scales the optimizer's rate for one step and puts it back, so callbacks
        # can still read and set that rate.
        rates = [(part, tf.identity(part.learning_rate)) for part in self._scheduled]
        for part, rate in rates:
            progress = tf.unstack(model.progress.value - model.plan.first_step)
            factor = rate_factor(str(model.settings.schedule), *progress)
            part.learning_rate = rate * tf.cast(factor, rate.dtype)
        logs = self.strategy.run(model.train_step, (None,))
        for part, rate in rates:
            part.learning_rate = rate
        return self.strategy.experimental_local_results(logs["loss"])[0]

    def _steps(self, count: Tensor) -> Tensor:
        def body(done: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
            return done + 1, total + self._step()

        start = 0, tf.zeros((), self.model.equation.dtype)
        return tf.while_loop(lambda done, _: done < count, body, start, parallel_iterations=1)[1]

    def _shared_steps(self, count: Tensor) -> Tensor:
        self._descent.cores = _CORES
        try:
            return self._steps(count)
        finally:
            self._descent.cores = 1

    def _run(self, steps: Any, count: Tensor) -> Tensor:
        """TensorFlow is slow to start a graph, so the checks are made ready in the meantime."""
        is_first, self._is_first = self._is_first, False
        if not (is_first and self._has_spare_core) or self.model.uses_gauss_newton:
            return steps(count)
        (self.plain if steps is self.plain else self.steps).bind(count)
        return beside(lambda: steps(count), self.model.prepare_checks)

    def _chosen(self, last: int) -> Any:
        """Returns the steps with XLA once there are enough of them, and time, to repay it."""
        if not self._uses_xla and last > self._plain_steps:
            self._uses_xla = self._has_time_to_compile()
        return self._long if self._uses_xla else self.plain

    def _has_time_to_compile(self) -> bool:
        model = self.model
        if not (self._plain_steps and model.settings.time_limit):
            return True
        began = time.monotonic()
        with full_precision():
            self.steps.bind(tf.constant(1))
        self._tracing_seconds += model.agreed(time.monotonic() - began) * self._is_first
        return bool(model.settings.time_limit > _LIMIT_OVER_TRACING * self._tracing_seconds)

    def start_epoch(self, steps: int) -> None:
        self._left, self._done, self._total = steps, 0, 0.0

    def __call__(self, iterator: Any) -> dict[str, float]:
        """Returns the epoch's mean loss so far. The steps draw their own data."""
        step, _, last = (int(n) for n in self.model.progress.numpy())
        count = min(self.model.steps_per_execution, self._left, last - step)
        plan, is_small = self.model.plan, self.model.uses_gauss_newton
        start = plan.first_step + plan.start_steps  # at which Gauss-Newton takes over
        if count > 0 and is_small and step >= start:
            self._total += count * self._iterate(step, count)
        elif count > 0:
            steps = self._chosen(min(last, plan.start_steps) if is_small else last)
            with full_precision(), without_rewrites(at_all=is_small):
                self._total += float(self._run(steps, tf.constant(count)))
                if self._soaps and (step + count) // STEPS_PER_CALL > step // STEPS_PER_CALL:
                    self._refresh()
        self._left, self._done = self._left - max(count, 0), self._done + max(count, 0)
        return {"loss": self._total / max(self._done, 1)}

    def _iterate(self, step: int, count: int) -> float:
        """One Gauss-Newton iteration stands for `STEPS_PER_CALL` steps, and costs about as much."""
        model = self.model
        for number in range(step, step + count):
            if not number % STEPS_PER_CALL:
                model.is_second_order = True
                try:
                    model.progress.assign(np.array([number, *model.progress.numpy()[1:]]))
                    self._loss = float(model.train_step(None)["loss"])
                finally:
                    model.is_second_order = False
        model.progress.assign(np.array([step + count, *model.progress.numpy()[1:]]))
        model.optimizer.iterations.assign_add(count)
        return self._loss


class Epochs(keras.callbacks.Callback):
    """Ends each epoch at its own step, wherever a backup has resumed. It runs last."""

    def __init__(self, first: int, length: int) -> None:
        super().__init__()
        self._first, self._length = first, length
        self.logs: dict[str, Any] = {}

    def _done(self) -> int:
        return int(self.model.progress.numpy()[0]) - self.model.record.start

    def on_train_begin(self, logs: Any = None) -> None:
        step, _, last = self.model.progress.numpy()
        epoch = self._first + self._done() // self._length
        # A fit that needs no steps still has one epoch, for the callbacks.
        has_epoch = step < last or not self._done()
        set_first_epoch(self.model, epoch if has_epoch else self.params["epochs"])

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self.model.train_function.start_epoch(self._length - self._done() % self._length)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self.logs = logs
