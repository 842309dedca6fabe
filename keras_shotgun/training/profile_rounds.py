"""When a fit solves for its profiles, and whether it keeps them.

Before the first step they are solved for alone. If that is enough, the network stays switched off.
If there are many taps, the network learns what the profiles leave, and they are solved for again
after each round. With few taps the network does better by itself, and they are its rival.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.profiles import Basis
from keras_shotgun.basics import Array, Stream, full_precision
from keras_shotgun.error.tap_motion import fewest_shots
from keras_shotgun.settings import LEAST_ERROR
from keras_shotgun.training import snapshots
from keras_shotgun.training.growth import grow
from keras_shotgun.training.profile_solver import ProfileSolver, Solved

# The unexplained shares at which the noise of its shots stops the network: with few taps, and many.
_NETWORK_FLOORS = 1e-4, 2e-3
# With more dimensions, u varies so little that the network stops at the higher floor in any case.
_WIDE = 4096
# Profiles whose loss has a larger root than this are not worth measuring: with few taps, and many.
_HOPELESS = 0.01, 0.5
# Profiles that leave more than this are no sum of the right kind, and only hinder the network.
_USEFUL = 0.05
# The operations that a default fit may spend: as long as training might take.
_WORK = 8e10
# Larger frames would cost more than the training that they save.
_MOST_SHOTS = 256
# Each profile costs a step as much as a dozen coordinates, so more than this get fewer paths.
_MANY_PROFILES = 256


class ProfileRounds:
    """For one fit of a model. Least squares stops early once `has_time` returns False."""

    def __init__(self, model: Any, has_time: Callable[[], bool]) -> None:
        self.model, self.has_time, self.work = model, has_time, 0.0
        self._alone: tuple[Inputs, Solved] | None = None  # a resumed fit finds it again
        equation, taps = model.equation, model.plan.taps
        # The network's own inputs follow up to three directions, and the layers at walls.
        self.many = min(taps, equation.dim) >= 4 and not equation.is_bounded
        self._is_noisy = self.many or equation.dim > _WIDE
        self._floor = _NETWORK_FLOORS[self._is_noisy]

    def begin(self, only_if_enough: bool) -> None:
        """`only_if_enough` is for Gauss-Newton, which needs no start and beats a few taps."""
        record = self.model.record
        self._floor = _NETWORK_FLOORS[self._is_noisy and not only_if_enough]
        self._record(solved_at=record.start)
        if only_if_enough:
            if self.many and self._applies() and not record.start:
                self._solve_alone(only_if_enough=True)
        elif self._applies() and self._are_present():
            self._solve_again()
        elif self._applies():
            self._solve_alone(self.model.agreed_error().relative if record.start else None)
        self.before_round()

    def before_round(self) -> None:
        """Lets a network that is switched off learn, from zero, what the profiles leave."""
        solution = self.model.solution
        is_off = self._are_present() and not float(solution.profiles.gain)
        if is_off and (self.model.has_fixed_length or not self.are_enough()):
            # Its outputs then stay of the size that its learning rate suits.
            solution.profiles.gain.assign(min(3 * self.model.agreed_error().unexplained, 1))

    def after_round(self, is_last: bool) -> None:
        """Keeps the best of the profiles, the network and their sum."""
        model, step = self.model, int(self.model.progress.numpy()[0])
        self._record(solved_at=step)
        if self._are_present() and float(model.solution.profiles.gain):
            parts = model.solution.profiles.gain, model.solution.network.last
            together, trained = self.model.agreed_error().relative, [part.numpy() for part in parts]
            for part in parts:
                part.assign(np.zeros(part.shape))
            if not self.model.agreed_error().relative < together:
                for part, value in zip(parts, trained, strict=True):
                    part.assign(value)
                if self._applies() and not self.are_enough() and self.work < self._budget() / 2:
                    self._solve_again()
        elif (rival := model.record.rival_error) and self.has_time():
            error = self.model.agreed_error()
            is_last |= not model.settings.has_goal and error.unexplained <= model.plan.aim
            # With few taps, a further round may gain the network up to a factor of three.
            if rival < error.relative / (1 if is_last or self.many else 3):
                self._solve_alone(error.relative)

    def are_enough(self) -> bool:
        """Returns whether there are profiles, which leave nothing that training could gain."""
        settings = self.model.settings
        if not self._are_present():
            return False
        # Shapes that took most of the budget to find are too fine for the network to improve.
        is_spent = self.many and self.work > self._budget() * 0.9 and not settings.steps
        return (is_spent and not settings.has_goal) or self._meets_aim()

    def _meets_aim(self) -> bool:
        settings, error = self.model.settings, self.model.agreed_error()
        if settings.has_goal:
            return bool(error.relative <= (settings.tolerance or LEAST_ERROR[settings.dtype]))
        return bool(error.unexplained <= self._floor)

    def _are_present(self) -> bool:
        return bool(self.model.plan.profile_degrees)

    def _applies(self) -> bool:
        """Returns whether the fit is long enough to repay the seconds that least squares takes."""
        model = self.model
        has_steps = model.record.budget >= (100 if self.many else 1000)
        is_smooth_in_time = not model.equation.dates_of and "knots" not in model.findings.numbers
        return (
            bool(model.plan.taps)
            and has_steps
            and is_smooth_in_time
            and (model.settings.time_limit or math.inf) >= 15
        )

    def _record(self, **changes: Any) -> None:
        self.model.record = replace(self.model.record, **changes)

    def _solve_alone(self, to_beat: float | None = None, only_if_enough: bool = False) -> None:
        model = self.model
        before, known = replace(model.solution.inputs, plan=model.plan), model.get_weights()
        self._record(rival_error=0.0)
        if self._alone is None:
            inputs = self._with_shots(replace(before, plan=replace(model.plan, hinges=0)))
            if not inputs.plan.tap_shots:
                return
            self._alone = self._solved(inputs, None, None)
        inputs, (weights, loss) = self._alone
        if not loss < _HOPELESS[self.many and not only_if_enough] ** 2:
            return
        model.earlier_shapes.keep(before, known)
        model._reshape(self._with_profiles(inputs, weights))
        model.solution.profiles.table.assign(weights)
        model.solution.profiles.gain.assign(0.0)
        error = self.model.agreed_error()
        if to_beat:
            is_kept = error.relative < to_beat
        elif only_if_enough:
            snapshots.keep_if_best(model, error.relative)
            is_kept = self._meets_aim()
        else:
            # While a policy is learned, u may change by more than the network's gain allows for.
            is_start = self.many and not model.equation.is_steered
            # Degrees that went on helping show that u is such a sum, however hard.
            is_start &= error.unexplained < (0.5 if model.plan.profile_degrees[0] > 9 else _USEFUL)
            # So many steps as were asked for must train something, so then these wait for the end.
            is_kept = not model.has_fixed_length if self.are_enough() else is_start
            self._record(rival_error=0.0 if is_kept else error.relative)
        if not is_kept:
            model.set_weights(known)

    def _solve_again(self) -> None:
        """With the network held. The new profiles are kept only if `error_` falls."""
        model, before = self.model, self.model.agreed_error()
        inputs, profiles = replace(model.solution.inputs, plan=model.plan), model.solution.profiles
        known, gain = profiles.table.numpy(), profiles.gain.value if float(profiles.gain) else None
        weights = self._solved(inputs, gain, known)[1].weights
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
        for aligned in (False, True)[: 1 + bool(may_align)]:
            plan = replace(inputs.plan, aligned_tap_shots=aligned)
            shots = fewest_shots(Basis(replace(inputs, plan=plan), 0, 1), state, _MOST_SHOTS)
            plans.append(replace(plan, tap_shots=shots))
            if shots == 1:
                break
        return replace(inputs, plan=min(plans, key=lambda plan: plan.tap_shots or math.inf))

    def _solved(self, inputs: Inputs, gain: Any, start: Array | None) -> tuple[Inputs, Solved]:
        settings, budget = self.model.settings, self._budget() - self.work

        def enough(work: float) -> float:
            if settings.has_goal:
                return (settings.tolerance or LEAST_ERROR[settings.dtype]) ** 2
            # The loss overstates the error a few times. The dearer digits get, the fewer will do.
            return (2 * _NETWORK_FLOORS[0] * max(40 * work / _WORK, 1)) ** 2

        solver = ProfileSolver(
            self.model, inputs, gain, enough, lambda work: work < budget and self.has_time()
        )
        solved = solver.climb(start)
        self.work += solver.work
        return solver.inputs, solved

    def _budget(self) -> float:
        model, settings = self.model, self.model.settings
        if settings.time_limit:
            return math.inf
        length = 5 if settings.tolerance else min(model.record.budget / 2000, 1)
        # A training step costs more too, once the dimension outweighs the network.
        return _WORK * length * max(model.equation.dim / 500, 1)

    def _with_profiles(self, inputs: Inputs, weights: Array) -> Inputs:
        plan, degrees = inputs.plan, Basis.of(inputs, weights)[1:]
        plan = replace(plan, profiles=plan.taps, profile_degrees=degrees)
        if plan.taps > _MANY_PROFILES and not (
            self.model.settings.paths or self.model._is_distributed
        ):
            plan = replace(plan, paths=min(plan.paths, 16))
        return replace(inputs, plan=plan)
