"""Runs a fit's rounds: it measures the error, keeps the best weights, and asks the controller."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import keras
import numpy as np

from keras_shotgun.settings import LEAST_ERROR
from keras_shotgun.training import snapshots
from keras_shotgun.training.controller import Goal, Offer, Round, counted_share, decide
from keras_shotgun.training.interfaces import TrainedModel
from keras_shotgun.training.methods import METHODS, Method
from keras_shotgun.training.methods.base import START, Allowance, is_untrained
from keras_shotgun.training.time_limit import Clock


def methods_of(model: TrainedModel, has_time: Callable[[], bool] = lambda: True) -> list[Method]:
    """Returns every method, in the order in which a fit tries them."""
    return [kind(model, has_time) for kind in METHODS]


def present_method(model: TrainedModel) -> str:
    """Returns the name of the method whose function and optimizer the model has now."""
    return next(method.name for method in methods_of(model) if method.describes_model())


def most_default_steps(model: TrainedModel) -> int:
    """Returns the steps that a default fit would take if it went through all its methods."""
    return sum(method.most_steps() for method in methods_of(model) if method.applies())


def _goal(model: TrainedModel) -> Goal:
    settings = model.settings
    if settings.has_goal:
        return Goal(settings.tolerance or LEAST_ERROR[model.dtype], not settings.tolerance)
    return Goal(0.0) if model.has_fixed_length else Goal(enough=model.error_to_regain)


class Rounds(keras.callbacks.Callback):
    """Runs after the user's callbacks, so that these store a model before it changes its shape.

    `end_round` runs before them, so that they see what a round, and the whole fit, ends with.

    Args:
        epoch_length: The steps of an epoch. Only a round of whole epochs is followed by another.
        seconds_before: The time that counts against the `time_limit` already.
        announce: Is told the name of the method that is at work, now and then.
    """

    model: TrainedModel

    def __init__(
        self, epoch_length: int, seconds_before: float, announce: Callable[[str], None]
    ) -> None:
        super().__init__()
        self._length, self._announce = epoch_length, announce
        self._began = time.monotonic() - seconds_before
        self.has_begun = False

    def on_train_begin(self, logs: Any = None) -> None:
        model, self.has_begun = self.model, True
        self._clock = Clock(model, time.monotonic() - self._began + model.record.seconds)
        self._methods = {method.name: method for method in methods_of(model, self._has_time)}
        self._decision: tuple[Any, Offer | None] = None, None
        if not (model.record.methods or model.record.finished):  # else a backup has been resumed
            self._choose_methods()
        self.end_round()
        self.on_epoch_end()

    def _choose_methods(self) -> None:
        model, (_, first, last) = self.model, self.model.progress.numpy().tolist()
        names = [name for name, method in self._methods.items() if method.applies()]
        if last > first:  # a backup of a format that kept no rounds
            running = Offer(present_method(model), last - first)
            names += ["SOAP"] if START in snapshots.names(model) and "SOAP" not in names else []
            names = list(dict.fromkeys([running.method, *names]))
            model.record = replace(model.record, methods=tuple(names), running=running)
            return
        model.record = replace(model.record, methods=tuple(names))
        if len(names) > 1:
            snapshots.take(model, START)
        if not (is_untrained(model) or model.has_fixed_length):
            snapshots.keep_if_best(model, model.agreed_error().relative)

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self._clock.tick()

    def end_round(self, epoch: Any = None, logs: Any = None) -> None:
        """Records a round that has taken its steps. After the last, it restores the best."""
        model, (step, _, last) = self.model, self.model.progress.numpy()
        if logs and step == model.record.start:  # least squares was enough
            logs["loss"] = logs["val_loss"]
        if step < last or model.record.running is None:
            return
        weights = model.get_weights()
        self._record(model.record.running)
        if self._next_offer() is None:
            self._finish()
        if logs and not all(map(np.array_equal, weights, model.get_weights())):
            logs["val_loss"] = model.current_val_loss()

    def on_epoch_end(self, epoch: Any = None, logs: Any = None) -> None:
        """Begins the next round, once the last has ended. One without steps ends at once."""
        model = self.model
        while model.record.running is None and not (model.record.finished or model.stop_training):
            if offer := self._next_offer():
                self._begin(offer)
                self.end_round()
            else:
                self._finish()
        step, _, last = model.progress.numpy()
        if model.record.finished and step >= last:  # a callback may have loaded such a fit, too
            model.stop_training = True

    def on_train_end(self, logs: Any = None) -> None:
        """The best round stands, even if a callback or Ctrl-C has stopped or changed the fit."""
        model = self.model
        if snapshots.BEST in snapshots.names(model):
            error = np.inf  # unless a second Ctrl-C leaves time to measure it
            try:
                error = model.agreed_error().relative
            finally:
                snapshots.restore_best(model, error)

    def _begin(self, offer: Offer) -> None:
        model, step = self.model, int(self.model.progress.numpy()[0])
        self._running_name = offer.method
        self._announce(offer.method)
        self._clock.begin_round(self._methods[offer.method].measurements)
        if self._methods[offer.method].begin(offer):
            steps = min(-(-offer.steps // self._length) * self._length, self._steps_left())
            model.progress.assign(np.array([step, step, step + steps]))
            model.record = replace(model.record, running=replace(offer, steps=steps))
        else:
            others = tuple(name for name in model.record.methods if name != offer.method)
            model.record = replace(model.record, methods=others)

    def _record(self, offer: Offer) -> None:
        model, self._running_name = self.model, offer.method
        work = self._methods[offer.method].end(offer)
        model.check_fit()
        model.record = replace(model.record, running=None)
        # A fit of one round has nothing to decide, and its caller may not want the error.
        if self._steps_left() or len(model.record.methods) > 1 or snapshots.names(model):
            began, error = time.monotonic(), model.agreed_error()
            took = model.agreed(time.monotonic() - began)
            self._clock.measuring = max(self._clock.measuring, took)
            snapshots.keep_if_best(model, error.relative)
            unexplained = counted_share(error.unexplained, error.least_gradient)
            result = Round(offer.method, work, error.relative, unexplained)
            model.record = replace(model.record, rounds=(*model.record.rounds, result))

    def _finish(self) -> None:
        model = self.model
        if snapshots.BEST in snapshots.names(model):
            snapshots.restore_best(model, model.agreed_error().relative)
        model.record = replace(model.record, finished=True)

    def _next_offer(self) -> Offer | None:
        """The controller's decision stands until the record changes."""
        record = self.model.record
        if self._decision[0] is not record:
            self._decision = record, decide(_goal(self.model), self._offers(), record.rounds)
        return self._decision[1]

    def _offers(self) -> list[Offer]:
        record, offers = self.model.record, []
        steps = min(self._steps_left(), self._clock.affordable_steps())
        has_stepped = self._steps_left() < record.budget
        if has_stepped and (record.budget - self._steps_left()) % self._length:
            steps = 0
        enough = max(
            (self._methods[past.method].suffices_below() for past in record.rounds), default=0
        )
        for method in map(self._methods.__getitem__, record.methods):
            if method.is_first_round:
                # However short the time, a fit without any answer takes one round.
                first = method.first_round() if steps or not record.rounds else []
                offers += [replace(offer, reach=max(offer.reach, enough)) for offer in first]
            elif steps and method.name == record.rounds[-1].method:
                work = _goal(self.model).work_left(method.name, record.rounds)
                offers += method.further_rounds(Allowance(work, steps))
        if record.rounds and not self._clock.allows_another_network():
            offers = [o for o in offers if record.rounds_of(o.method) and not o.is_refined]
        return offers if self._steps_left() else []

    def _steps_left(self) -> int:
        record = self.model.record
        return record.start + record.budget - int(self.model.progress.numpy()[0])

    def _has_time(self) -> bool:
        self._announce(self._running_name)
        return self._clock.allows_least_squares()
