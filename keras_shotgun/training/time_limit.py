"""Fits the rounds of a fit to its `time_limit`."""

import math
import time
from dataclasses import replace

import numpy as np

from keras_shotgun.training.interfaces import TrainedModel

# About what measuring the error takes, before it has been timed: at least, and for each further
# unknown of a system.
_MEASURING_SECONDS, _SECONDS_PER_UNKNOWN = 1.0, 0.25
# The share of the limit that is kept in reserve besides, and the most seconds.
_RESERVE, _MOST_RESERVE = 0.05, 10.0
# A network of another shape is traced and compiled again. That must leave twice as long to train.
_LEFT_OVER_SET_UP = 3


class Clock:
    """The time of one fit, and the speed of the steps of its present round."""

    def __init__(self, model: TrainedModel, seconds_before: float) -> None:
        self.model, self.limit = model, model.settings.time_limit or math.inf
        self._began = time.monotonic() - seconds_before
        self.measuring = _MEASURING_SECONDS
        self.measuring += _SECONDS_PER_UNKNOWN * (model.equation.rows_per_point - 1)
        self._set_up = 0.0
        self.begin_round()

    def seconds(self) -> float:
        return self.model.agreed(time.monotonic() - self._began)

    def begin_round(self, measurements: int = 1) -> None:
        self._measurements = measurements
        self._ticks: list[tuple[int, float]] = []
        self._round_began = time.monotonic() - self._began

    def tick(self) -> None:
        """Shortens the round, and so its schedule, to the time that is left. It may grow back."""
        model, (step, first, last) = self.model, self.model.progress.numpy().tolist()
        if self.limit == math.inf or model.record.running is None:
            return
        planned, seconds = first + model.record.running.steps, self.seconds()
        model.record = replace(model.record, seconds=seconds)
        if self._ticks and step == self._ticks[-1][0]:
            return
        if not self._ticks:
            self._set_up = max(self._set_up, model.agreed(seconds - self._round_began))
        self._ticks.append((step, seconds))
        if (end := int(min(planned, step + self.affordable_steps(seconds)))) != last:
            model.progress.assign(np.array([step, first, end]))

    def affordable_steps(self, now: float | None = None) -> float:
        """Returns the steps that the time left allows, less what measuring the error will take."""
        if self.limit == math.inf:
            return math.inf
        left = self.limit - (self.seconds() if now is None else now)
        if len(self._ticks) < 2:  # the first call of a round may have compiled
            return math.inf if left > 0 else 0
        steps, seconds = np.diff(self._ticks, axis=0).T
        left -= self._measurements * self.measuring + min(_RESERVE * self.limit, _MOST_RESERVE)
        # One pause, as for a checkpoint or a suspended process, says nothing of the speed.
        usual = np.argsort(seconds / steps)[: max(len(steps) - 1, 1)]
        speed = steps[usual].sum() / max(seconds[usual].sum(), 1e-3)
        return max(int(left * speed), 1 if left > 0 and len(steps) == 1 else 0)

    def allows_another_network(self) -> bool:
        # Until a step has been compiled, the first measurement shows how slow tracing is.
        set_up = self._set_up or 2 * self.measuring
        return self.limit == math.inf or self.limit - self.seconds() > _LEFT_OVER_SET_UP * set_up

    def allows_least_squares(self) -> bool:
        """It may take half of the limit, and the rest is for compiling."""
        return self.limit == math.inf or self.seconds() < self.limit / 2
