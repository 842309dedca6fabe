"""The training loop around a model's `train_step`: the schedule, and many steps in one call."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_shotgun.basics import Tensor, full_precision, traced
from keras_shotgun.training.soap import Soap

STEPS_PER_CALL = 20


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
    """Keras's `train_function`: up to `steps_per_execution` steps in one compiled call."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.strategy = model.distribute_strategy
        self.steps = self._compiled(self._steps, model.jit_compile)
        is_soap = isinstance(model.optimizer, Soap)
        self._refresh = self._compiled(model.optimizer.refresh, False) if is_soap else lambda: None
        self.start_epoch(0)

    def _compiled(self, function: Callable[..., Any], jit: bool) -> Any:
        if self.model.run_eagerly:
            return function
        return traced(function, jit_compile=jit)

    def _step(self) -> Tensor:
        model, optimizer = self.model, self.model.optimizer
        # The schedule scales the optimizer's rate for one step and puts it back, so callbacks
        # can still read and set that rate.
        scheduled = model.settings.schedule and not callable(optimizer._learning_rate)
        if scheduled:
            rate = tf.identity(optimizer.learning_rate)
            factor = rate_factor(model.settings.schedule, *tf.unstack(model.progress.value))
            optimizer.learning_rate = rate * tf.cast(factor, rate.dtype)
        logs = self.strategy.run(model.train_step, (None,))
        if scheduled:
            optimizer.learning_rate = rate
        return self.strategy.experimental_local_results(logs["loss"])[0]

    def _steps(self, count: Tensor) -> Tensor:
        def body(done: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
            return done + 1, total + self._step()

        start = 0, tf.zeros((), self.model.equation.dtype)
        return tf.while_loop(lambda done, _: done < count, body, start, parallel_iterations=1)[1]

    def start_epoch(self, steps: int) -> None:
        self._left, self._done, self._total = steps, 0, 0.0

    def __call__(self, iterator: Any) -> dict[str, float]:
        """Returns the epoch's mean loss so far. The steps draw their own data."""
        step, _, last = (int(n) for n in self.model.progress.numpy())
        count = min(self.model.steps_per_execution, self._left, last - step)
        if count > 0:
            with full_precision():
                self._total += float(self.steps(tf.constant(count)))
                if (step + count) // STEPS_PER_CALL > step // STEPS_PER_CALL:
                    self._refresh()
            self._left, self._done = self._left - count, self._done + count
        return {"loss": self._total / max(self._done, 1)}
