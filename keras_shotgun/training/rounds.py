"""A fit in rounds: each runs the whole schedule, and the error then decides whether one follows."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import keras
import numpy as np

from keras_shotgun.error.fit_error import FitError
from keras_shotgun.plan import Plan
from keras_shotgun.settings import LEAST_ERROR, Settings
from keras_shotgun.training import gauss_newton_rounds, snapshots
from keras_shotgun.training.growth import grow, grown_plan, with_spare_profiles
from keras_shotgun.training.loop import STEPS_PER_CALL
from keras_shotgun.training.profile_rounds import ProfileRounds

# With a `tolerance`, the first round is short, so that an easy equation is soon done.
_SHORT_ROUND = 600
# Each round takes the steps so far to this multiple.
_GROWTH = 3
# Without `steps` or a `time_limit`, a `tolerance` gets so many times the plan's first round.
_LONGEST_STRETCH = 100
# A round of Gauss-Newton that raises the error by this factor, which is beyond chance, is undone.
_SETBACK = 2.0
# Fewer seconds than this would be spent on compiling a larger model.
_WORTH_GROWING = 60.0
# About what measuring the error takes for each further unknown of a system.
_SECONDS_PER_UNKNOWN = 0.25


@dataclass(frozen=True)
class FitRecord:
    """How a fit has gone. It is saved with the weights, so that a resumed fit decides alike."""

    start: int = 0
    budget: int = 0
    errors: tuple[float, ...] = ()
    seconds: float = 0.0
    finished: bool = False
    solved_at: int = -1  # the step at which the profiles were last solved for
    rival_error: float = 0.0  # that of profiles alone, if they were solved for and set aside
    work: float = 0.0  # the multiply-adds of Gauss-Newton's rounds


def outline(settings: Settings, plan: Plan) -> tuple[int, int]:
    """The steps of the first round, and the most steps of all rounds."""
    if not settings.has_goal:
        return settings.steps or plan.steps, settings.steps or max(plan.most_steps, plan.steps)
    budget = settings.steps or (10**8 if settings.time_limit else _LONGEST_STRETCH * plan.steps)
    return min(_SHORT_ROUND if settings.tolerance else plan.steps, budget), budget


def further_steps(model: Any) -> int:
    """Returns the steps that Gauss-Newton may add to those of `outline`."""
    is_default = not (model.has_fixed_length or model.settings.has_goal)
    return gauss_newton_rounds.MOST_STEPS * (is_default and _suits_gauss_newton(model))


def _suits_gauss_newton(model: Any) -> bool:
    if model.plan.start_steps or not model.may_use_gauss_newton:
        return bool(model.may_use_gauss_newton)
    is_untrained = not model.progress.numpy()[0]
    return is_untrained and not model.has_fixed_length and gauss_newton_rounds.is_affordable(model)


class Rounds(keras.callbacks.Callback):
    """Runs after the user's callbacks, so that these store a model before it grows."""

    def __init__(self, epoch_length: int, began: float) -> None:
        super().__init__()
        self._length, self._began = epoch_length, began
        self._ticks: list[tuple[int, float]] = []

    def on_train_begin(self, logs: Any = None) -> None:
        model = self.model
        self._began -= model.record.seconds
        self._profiles, step = ProfileRounds(model, self._has_time), model.record.start
        if model.record.solved_at < 0 and model.progress.numpy()[0] == step:  # and not resumed
            suits = _suits_gauss_newton(model)
            if step and not model.has_fixed_length:
                snapshots.keep_if_best(model, model.agreed_error().relative)
            self._profiles.begin(only_if_enough=suits)
            if suits and not model.plan.profile_degrees:
                self._begin_gauss_newton(step)
            elif self._profiles.are_enough() and not model.has_fixed_length:
                # One call still makes it a Keras fit, with an epoch for the callbacks.
                steps = min(STEPS_PER_CALL, self._length, model.record.budget)
                model.progress.assign(np.array([step, step, step + steps]))
                model.record = replace(model.record, budget=steps)
            elif model.plan.profile_degrees and not model.settings.has_goal:
                # Least squares, and the profiles' share of each step, take a second round's time.
                model.record = replace(model.record, budget=int(model.progress.numpy()[2]) - step)
        self._planned = int(model.progress.numpy()[2]), model.record.budget
        self.on_epoch_end(None)

    def _begin_gauss_newton(self, step: int) -> None:
        model = self.model
        if not step:
            snapshots.take(model, "untrained")
            if not gauss_newton_rounds.begin(model):
                return
        if not model.has_fixed_length:
            budget = model.record.budget if model.settings.has_goal else further_steps(model)
            model.record = replace(model.record, budget=budget)
            steps = min(self._whole_epochs(gauss_newton_rounds.first_round(model, step)), budget)
            model.progress.assign(np.array([step, step, step + steps]))

    def _whole_epochs(self, steps: int) -> int:
        return -(-steps // self._length) * self._length

    def update_profiles(self, epoch: Any = None, logs: Any = None) -> None:
        """It comes before the user's callbacks too, so that they see what a round ends with."""
        model, (step, _, last) = self.model, self.model.progress.numpy()
        if step >= last and not model.record.finished and model.record.solved_at != step:
            self._profiles.after_round(is_last=step - model.record.start >= model.record.budget)
            if logs and model.plan.profile_degrees:
                model.make_test_function()
                logs["val_loss"] = model.test_function(None)["loss"]

    def _has_time(self) -> bool:
        """Least squares may take half of a `time_limit`, and the rest is for compiling."""
        return not (limit := self.model.settings.time_limit) or self._seconds() < limit / 2

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        """Fits the round, and so its schedule, to the time that is left."""
        model = self.model
        if not model.settings.time_limit:
            return
        (step, first, last), seconds = model.progress.numpy(), self._seconds()
        model.record = replace(model.record, seconds=seconds)
        if model.record.finished or (self._ticks and step == self._ticks[-1][0]):
            return
        self._ticks.append((step, seconds))
        # The round grows again, up to its planned end, when the steps turn out to be faster.
        end, budget = self._planned
        if (affordable := step + self._affordable(seconds)) < end:
            end, budget = affordable, int(affordable) - model.record.start
        if end != last and end >= step:
            model.progress.assign(np.array([step, first, end]))
            model.record = replace(model.record, budget=budget)

    def on_epoch_end(self, epoch: Any, logs: Any = None) -> None:
        model, (step, _, last) = self.model, self.model.progress.numpy()
        if step < last:
            return
        if model.record.finished:  # a callback may have loaded the weights of such a fit
            model.stop_training = True
            return
        self.update_profiles()
        model.check_fit()
        length = 0 if model.stop_training else self._next_round(int(step) - model.record.start)
        if length:
            self._profiles.before_round()
            model.progress.assign(np.array([step, step, step + length]))
            self._planned = int(step) + length, model.record.budget
            self._ticks.clear()
        else:
            if "least_error" in model.carried and not model.stop_training:
                snapshots.restore_best(model, model.agreed_error().relative)
            model.record, model.stop_training = replace(model.record, finished=True), True

    def _next_round(self, done: int) -> int:
        """Returns the next round's steps, or zero to stop. It may first grow the model."""
        model, settings, left = self.model, self.model.settings, self.model.record.budget - done
        if left <= 0 or done % self._length:
            return 0
        error = model.agreed_error()
        snapshots.keep_if_best(model, error.relative)
        errors = (*model.record.errors, error.relative)
        model.record = replace(model.record, errors=errors)
        if model.plan.start_steps and model.may_use_gauss_newton:
            return self._next_gauss_newton_round(error, done)
        if not settings.has_goal:
            # A second round gains up to a factor of three, which must beat any earlier method.
            is_behind = error.relative > 3 * model.carried.get("least_error", math.inf)
            if is_behind or not error.unexplained > model.plan.aim:
                return 0
            if model.plan.spare_profiles:
                grow(model, with_spare_profiles(model.plan))
            return left
        if not error.relative > (settings.tolerance or LEAST_ERROR[model.dtype]):
            return 0
        # Three times the steps would gain a factor of 1.7 against noise alone.
        stalled = len(errors) > 1 and errors[-1] > errors[-2] / 2.5
        plan = grown_plan(model, stalled) if done >= model.plan.steps else model.plan
        # Two rounds, with nine times the steps, have gained less than `error_` can resolve.
        flat = len(errors) > 3 and errors[-1] > 0.9 * min(errors[:-2])
        if flat and plan == model.plan and settings.tolerance:
            return 0
        if settings.time_limit:
            seconds = self._seconds()
            # Until the next round has timed itself, its steps are taken to be no slower.
            left = min(left, self._affordable(seconds)) if len(self._ticks) > 1 else left
            if left < done / 2:
                return 0
            plan = plan if settings.time_limit - seconds > _WORTH_GROWING else model.plan
        if plan != model.plan:
            grow(model, plan)
        length = (_GROWTH - 1) * done
        # A last round that is shorter than the one before would gain nothing.
        return left if left < 3 * length else length

    def _next_gauss_newton_round(self, error: FitError, done: int) -> int:
        model, settings = self.model, self.model.settings
        if error.relative > _SETBACK * min(model.record.errors):
            snapshots.restore_best(model, error.relative)
        error = model.agreed_error()
        steps_left = self._affordable(self._seconds()) if settings.time_limit else math.inf
        length = gauss_newton_rounds.next_round(model, error, steps_left)
        if not length and gauss_newton_rounds.has_failed(error) and not settings.time_limit:
            return self._start_again(done)
        return min(self._whole_epochs(length), model.record.budget - done)

    def _start_again(self, done: int) -> int:
        """Goes back to the untrained network of the usual size, and returns SOAP's first round."""
        model = self.model
        if "untrained.header" not in model.carried:
            return 0
        snapshots.restore(model, "untrained")
        steps, budget = outline(model.settings, model.plan)
        budget = model.record.budget if model.settings.has_goal else done + budget
        model.record = replace(model.record, budget=budget, errors=())
        return min(self._whole_epochs(steps), budget - done)

    def _affordable(self, now: float) -> int:
        """The steps that the time left allows, less what measuring the error will take."""
        left = self.model.settings.time_limit - now
        if len(self._ticks) < 2:  # the first call of a round may have compiled
            return 10**8 if left > 0 else 0
        steps, seconds = np.diff(self._ticks, axis=0).T
        spare = 1 + min(0.05 * (seconds.sum() + left), 10)
        spare += _SECONDS_PER_UNKNOWN * (self.model.equation.rows_per_point - 1)
        # One pause, as for a checkpoint or a suspended process, says nothing of the speed.
        usual = np.argsort(seconds / steps)[: max(len(steps) - 1, 1)]
        speed = steps[usual].sum() / max(seconds[usual].sum(), 1e-3)
        return max(int((left - spare) * speed), int(left > spare and len(steps) == 1))

    def _seconds(self) -> float:
        return self.model.agreed(time.monotonic() - self._began)
