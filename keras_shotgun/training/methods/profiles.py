"""Least squares for a sum of curves: alone, or beside a network that learns what they leave."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.profiles import Basis
from keras_shotgun.basics import Array, Stream, Tensor, full_precision
from keras_shotgun.error.tap_motion import fewest_shots
from keras_shotgun.plan import Plan
from keras_shotgun.settings import LEAST_ERROR
from keras_shotgun.training import snapshots
from keras_shotgun.training.controller import GOOD_ENOUGH, Offer
from keras_shotgun.training.growth import grow
from keras_shotgun.training.interfaces import TrainedModel
from keras_shotgun.training.methods.base import Method, is_untrained
from keras_shotgun.training.methods.small_network import SmallNetworkRounds
from keras_shotgun.training.methods.soap import SoapRounds, has_many_taps
from keras_shotgun.training.profile_solver import ProfileSolver, Solved

# Profiles whose loss has a larger root than this are not worth measuring: if they are to stand
# alone, and if a network may learn the rest.
_HOPELESS_ALONE, _HOPELESS = 0.01, 0.5
# Profiles that leave more than this are no sum of the right kind, and only hinder the network.
_USEFUL = 0.05
# Degrees that went on helping beyond this show that u is such a sum, however much is left.
_HIGH_DEGREE = 9
# The operations in one unit of work.
_UNIT_OF_WORK = 8e10
# A solution takes dozens of steps, so the first may spend at most this share of a unit on sines.
_MOST_ON_SINES = 0.25
# Shapes that took this share of the allowed work to find are too fine for the network to improve.
_MOSTLY_SPENT = 0.9
# Larger frames would cost more than the training that they save.
_MOST_SHOTS = 256
# Each profile costs a step as much as a dozen coordinates, so more than this get fewer paths.
_MANY_PROFILES = 256
# Least squares takes some seconds, which a fit of fewer steps or seconds would not repay.
_FEWEST_STEPS, _FEWEST_STEPS_WITH_MANY_TAPS, _FEWEST_SECONDS = 1000, 100, 15


def is_sum_of_curves(plan: Plan) -> bool:
    """Returns whether least squares has shown that u is such a sum."""
    return bool(plan.profile_degrees) and plan.profile_degrees[0] > _HIGH_DEGREE


class Profiles(Method):
    """One round of least squares, which takes no training steps. The network is switched off."""

    name = "profiles"

    def __init__(self, model: TrainedModel, has_time: Callable[[], bool]) -> None:
        super().__init__(model, has_time)
        self.work = 0.0

    def applies(self) -> bool:
        model, many = self.model, has_many_taps(self.model)
        # Gauss-Newton needs no start, and beats a few taps.
        if SmallNetworkRounds(model, self.has_time).applies() and not (
            many and is_untrained(model)
        ):
            return False
        return self.is_worthwhile()

    def is_worthwhile(self) -> bool:
        model = self.model
        fewest = _FEWEST_STEPS_WITH_MANY_TAPS if has_many_taps(model) else _FEWEST_STEPS
        is_smooth_in_time = not model.equation.dates_of and "knots" not in model.findings.numbers
        is_long = (
            model.record.budget >= fewest
            and (model.settings.time_limit or math.inf) >= _FEWEST_SECONDS
        )
        return bool(model.plan.taps) and is_smooth_in_time and is_long

    def describes_model(self) -> bool:
        model = self.model
        return bool(model.plan.profile_degrees) and not float(model.solution.profiles.gain)

    def first_round(self) -> list[Offer]:
        return [Offer(self.name, 0)]

    def begin(self, offer: Offer) -> bool:
        if self.model.plan.profile_degrees:
            self.solve_again()
            return True
        return self._solve_alone()

    def end(self, offer: Offer) -> float:
        return self.work

    def allowed_work(self) -> float:
        model, settings = self.model, self.model.settings
        if settings.time_limit:
            return math.inf
        # A short fit gets a share, and a `tolerance` several times as much.
        length = 5 if settings.tolerance else min(model.record.budget / 2000, 1)
        # A training step costs more too, once the dimension outweighs the network.
        return length * max(model.equation.dim / 500, 1)

    def _solve_alone(self) -> bool:
        model = self.model
        inputs = self._with_shots(
            replace(model.solution.inputs, plan=replace(model.plan, hinges=0))
        )
        if not inputs.plan.tap_shots:
            return False
        solver = self._solver(inputs, None)
        if solver.least_work_on_sines() > _MOST_ON_SINES * _UNIT_OF_WORK:
            return False
        try:
            solved = solver.raise_degrees(None)
        except KeyboardInterrupt:
            self._adopt(solver.inputs, solver.best)
            raise
        return self._adopt(solver.inputs, solved)

    def _adopt(self, inputs: Inputs, solved: Solved) -> bool:
        """Makes the profiles the model's function, unless they are hopeless."""
        model = self.model
        may_be_start = has_many_taps(model) and SmallNetworkRounds.name not in model.record.methods
        if not solved.loss < (_HOPELESS if may_be_start else _HOPELESS_ALONE) ** 2:
            return False
        snapshots.remember_shape(model)
        model.reshape(self._with_profiles(inputs, solved.weights))
        model.solution.profiles.table.assign(solved.weights)
        model.solution.profiles.gain.assign(0.0)
        return True

    def solve_again(self) -> None:
        """With the network held. The new profiles are kept only if `error_` falls."""
        model, before = self.model, self.model.agreed_error()
        inputs, profiles = replace(model.solution.inputs, plan=model.plan), model.solution.profiles
        known, gain = profiles.table.numpy(), profiles.gain.value if float(profiles.gain) else None
        weights = self._solver(inputs, gain).raise_degrees(known).weights
        if weights.shape != known.shape:
            grow(model, self._with_profiles(inputs, weights).plan)
        model.solution.profiles.table.assign(weights)
        if not self.model.agreed_error().relative < before.relative:
            model.solution.profiles.table.assign(Basis.of(inputs, weights).padded(known))

    @full_precision()
    def _with_shots(self, inputs: Inputs) -> Inputs:
        points = self.model.sampler.draw(Stream.start(0, 0, tf.range(2)))
        state = self.model.solution.state(points.t / 2, points.x, True)[0]
        plans = []
        may_align = inputs.plan.aligned_axes or inputs.plan.taps == 1
        for aligned in (False, True) if may_align else (False,):
            plan = replace(inputs.plan, aligned_tap_shots=aligned)
            shots = fewest_shots(Basis(replace(inputs, plan=plan), 0, 1), state, _MOST_SHOTS)
            plans.append(replace(plan, tap_shots=shots))
            if shots == 1:
                break
        return replace(inputs, plan=min(plans, key=lambda plan: plan.tap_shots or math.inf))

    def _solver(self, inputs: Inputs, gain: Tensor) -> ProfileSolver:
        """Returns a solver that adds what it spends to `work`."""
        settings, before = self.model.settings, self.work

        def enough(operations: float) -> float:
            if settings.has_goal:
                return (settings.tolerance or LEAST_ERROR[settings.dtype]) ** 2
            # The loss overstates the error a few times. The target is relaxed as the cost grows.
            return (2 * GOOD_ENOUGH * max(40 * operations / _UNIT_OF_WORK, 1)) ** 2

        def may_go_on(operations: float) -> bool:
            self.work = before + operations / _UNIT_OF_WORK
            return self.work < self.allowed_work() and self.has_time()

        return ProfileSolver(self.model, inputs, gain, enough, may_go_on)

    def _with_profiles(self, inputs: Inputs, weights: Array) -> Inputs:
        model, plan, degrees = self.model, inputs.plan, Basis.of(inputs, weights)[1:]
        plan = replace(plan, profiles=plan.taps, profile_degrees=degrees)
        if plan.taps > _MANY_PROFILES and not (model.settings.paths or model.is_distributed):
            plan = replace(plan, paths=min(plan.paths, 16))
        return replace(inputs, plan=plan)


class SoapBesideProfiles(SoapRounds):
    """The network learns what the profiles leave. They are solved for again after each round."""

    name, measurements = "profiles and SOAP", 2

    def applies(self) -> bool:
        model = self.model
        if model.plan.profile_degrees:
            return True
        # While a policy is learned, u may change by more than the network's gain allows for.
        is_suited = has_many_taps(model) and not model.solution.term_layers
        has_better = SmallNetworkRounds(model, self.has_time).applies()
        return is_suited and not has_better and self._profiles().is_worthwhile()

    def describes_model(self) -> bool:
        model = self.model
        return bool(model.plan.profile_degrees and float(model.solution.profiles.gain))

    def most_steps(self) -> int:
        """Least squares, and the profiles' share of each step, take a second round's time."""
        return self.model.plan.steps

    def _profiles(self) -> Profiles:
        """Returns least squares, with the work that this fit has spent on it."""
        profiles = Profiles(self.model, self.has_time)
        profiles.work = sum(past.work for past in self.model.record.rounds_of(Profiles.name))
        return profiles

    def first_round(self) -> list[Offer]:
        model = self.model
        if not model.plan.profile_degrees:
            return []
        if SoapRounds.name in model.record.methods:  # which would do better from a poor start
            is_sum = is_sum_of_curves(model.plan)
            if not model.agreed_error().unexplained < (_HOPELESS if is_sum else _USEFUL):
                return []
        return [self._first_offer()]

    def begin(self, offer: Offer) -> bool:
        model, profiles = self.model, self._profiles()
        # The network alone is now out of the question.
        methods = tuple(name for name in model.record.methods if name != SoapRounds.name)
        model.record = replace(model.record, methods=methods)
        if self.is_default_fit and profiles.work > _MOSTLY_SPENT * profiles.allowed_work():
            return False
        if not self.is_first_round:
            super().begin(offer)
        if not float(gain := model.solution.profiles.gain):
            # The network's outputs then stay of the size that its learning rate suits.
            gain.assign(min(3 * model.agreed_error().unexplained, 1))
        return True

    def end(self, offer: Offer) -> float:
        """Switches the network off if it has not helped, and else solves for the profiles again."""
        model, profiles = self.model, self._profiles()
        parts = model.solution.profiles.gain, model.solution.network.last
        together, trained = model.agreed_error(), [part.numpy() for part in parts]
        for part in parts:
            part.assign(np.zeros(part.shape))
        if not model.agreed_error().relative < together.relative:
            for part, value in zip(parts, trained, strict=True):
                part.assign(value)
            is_short = model.settings.has_goal or together.unexplained > self.floor
            is_short = is_short and self.has_time()
            if (
                is_short
                and profiles.is_worthwhile()
                and profiles.work < profiles.allowed_work() / 2
            ):
                profiles.solve_again()
        return offer.work
