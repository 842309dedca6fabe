"""Rounds of Gauss-Newton: when they are affordable, on how wide a network, and how long."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.plan import Plan
from keras_shotgun.training import snapshots
from keras_shotgun.training.batches import POINTS_PER_WEIGHT
from keras_shotgun.training.controller import Offer, least_unexplained
from keras_shotgun.training.growth import grow
from keras_shotgun.training.interfaces import STEPS_PER_CALL
from keras_shotgun.training.methods.base import START, Allowance, Method, is_untrained

# SOAP's steps before the first iteration, where a policy needs a rough u to follow, or an infinite
# horizon its stable root.
LONG_START = 400
# Residuals without noise resolve layers that are so many times younger than a shot does.
SHARPENING = 16
# The first round of a refit. So many follow a small change of the equation.
_ITERATIONS_OF_REFIT = 10
# The most steps of a default fit's rounds.
_MOST_STEPS = 8000
# The multiply-adds in one unit of work.
_UNIT_OF_WORK = 1.2e12
# A round that raises the error by this factor, which is beyond chance, is undone.
_SETBACK = 2.0
# Further rounds can be hoped to divide the error by so much. If another method has done better
# than that, they are not worth their work.
_HOPED_GAIN = 4.0


class GaussNewtonRounds(Method):
    """An iteration counts for `STEPS_PER_CALL` steps. A refined round has a wider network.

    A subclass says which network that is, and what its residuals cost.
    """

    # The network's options at each of its sizes, which differ in their "width".
    sizes: ClassVar[Sequence[Mapping[str, int]]]
    # The iterations in a round, and the most work that one of them may take at the first size.
    iterations: ClassVar[int]
    most_work_of_iteration: ClassVar[float]
    # The name of the snapshot of its best round.
    own_best: ClassVar[str]

    def weight_count(self, plan: Plan) -> int:
        raise NotImplementedError

    def cost_of_residuals(self, plan: Plan) -> tuple[float, float]:
        """Returns the multiply-adds that an iteration spends for each point, and the bytes."""
        raise NotImplementedError

    def units_of_work(self) -> float:
        """Returns the usual units, of about two minutes, that count as one for this equation."""
        return 1.0

    def applies(self) -> bool:
        model = self.model
        if self.describes_model():
            return True
        has_room = not model.has_fixed_length and (model.settings.steps or math.inf) > LONG_START
        if not (has_room and is_untrained(model) and model.may_use_gauss_newton):
            return False
        first = self.first_inputs(self._present_inputs)
        work = self._iteration_work(first.plan) if first else math.inf
        return work * self.units_of_work() <= self.most_work_of_iteration

    def most_steps(self) -> int:
        return _MOST_STEPS

    def first_round(self) -> list[Offer]:
        model = self.model
        if model.has_fixed_length:
            return [Offer(self.name, model.record.budget)]
        if self.describes_model():
            start = model.plan.first_step + model.plan.start_steps - int(model.progress.numpy()[0])
        else:
            start = self.start_steps()
        iterations = _ITERATIONS_OF_REFIT if model.error_to_regain else self.iterations
        return [Offer(self.name, max(start, 0) + iterations * STEPS_PER_CALL)]

    def start_steps(self) -> int:
        """Returns SOAP's steps before the first iteration."""
        model = self.model
        return (
            LONG_START if model.solution.term_layers or model.equation.region.has_false_roots else 0
        )

    def further_rounds(self, left: Allowance) -> list[Offer]:
        """Returns a round at the present width and one at the next, as far as the work allows."""
        model, spent = self.model, self.model.record.rounds_of(self.name)
        work_left = left.work
        if model.settings.time_limit:
            work_left = min(
                left.work, self._iteration_work(model.plan) * left.steps / STEPS_PER_CALL
            )
        first = max(model.record.start, model.plan.first_step)
        taken = (int(model.progress.numpy()[0]) - first) / STEPS_PER_CALL

        reach = least_unexplained(spent) / _HOPED_GAIN

        def offers(plan: Plan | None, fewest: float, is_refined: bool) -> list[Offer]:
            each = self._iteration_work(plan) if plan else math.inf
            if not (math.isfinite(each) and work_left >= fewest * each):
                return []
            # Longer fits take longer rounds, whose errors differ by more than chance.
            wanted = max(self.iterations, min(taken / 2, sum(past.work for past in spent) / each))
            steps = STEPS_PER_CALL * int(min(wanted, work_left / each))
            return [Offer(self.name, steps, reach=reach, is_refined=is_refined)]

        # A wider network must first make up for the time that tracing it takes.
        wider = offers(self._wider(), 0.75 * self.iterations, True)
        return offers(model.plan, max(self.iterations // 2, 1), False) + wider

    def begin(self, offer: Offer) -> bool:
        model, wider = self.model, self._wider()
        if self.is_first_round and not self.describes_model():
            if not self._take_first_network():
                return False
        elif self.is_first_round:
            if not model.has_fixed_length:
                snapshots.keep_if_best(model, model.agreed_error().relative, self.own_best)
        else:
            last = model.record.rounds[-1].error
            snapshots.keep_if_best(model, last, self.own_best)
            snapshots.restore_best(model, last / _SETBACK, self.own_best)
        model.record = replace(model.record, exact_validation=True)
        if offer.is_refined and wider:
            grow(model, wider)
            self.initialise()
        return True

    def end(self, offer: Offer) -> float:
        plan, (step, first, _) = self.model.plan, self.model.progress.numpy().tolist()
        iterations = (step - max(first, plan.first_step + plan.start_steps)) / STEPS_PER_CALL
        return float(max(iterations, 0) * self._iteration_work(plan))

    def initialise(self) -> None:
        """Sets whatever a new or a wider network needs to take from the equation's points."""

    @property
    def _present_inputs(self) -> Inputs:
        return replace(self.model.solution.inputs, plan=self.model.plan)

    def _wider(self) -> Plan | None:
        plan = self.model.plan
        width = dict(plan.network_options)["width"]
        return next(
            (with_options(plan, size) for size in self.sizes if size["width"] > width), None
        )

    def _take_first_network(self) -> bool:
        """Returns False, and changes nothing, if the equation lacks the derivatives for a step."""
        model, step = self.model, int(self.model.progress.numpy()[0])
        if START in snapshots.names(model):
            snapshots.restore(model, START)
        usual = self._present_inputs
        first = self.first_inputs(usual)
        assert first is not None
        snapshots.remember_shape(model)
        plan = replace(first.plan, start_steps=self.start_steps(), first_step=step)
        model.reshape(replace(first, plan=plan))
        self.initialise()
        for key in [
            key for key in model.fit_state if key.startswith(("step.", "damping.", "iteration"))
        ]:
            del model.fit_state[key]  # it belongs to another method's network
        if not (works := model.has_derivatives_for_gauss_newton()):
            model.reshape(usual)
        return works

    def _iteration_work(self, plan: Plan) -> float:
        """Returns the work of an iteration, or infinity if it does not fit in memory."""
        size, (multiply_adds, memory) = self.weight_count(plan), self.cost_of_residuals(plan)
        rows = POINTS_PER_WEIGHT * size * (1.3 if plan.terminal_form == "soft" else 1.0)
        if rows * (12 * size + memory) + 16 * size**2 > self.model.settings.memory_limit:
            return math.inf
        normal_equations = rows * size**2 / 2 + size**3 / 2
        return (normal_equations + rows * multiply_adds) / (_UNIT_OF_WORK * self.units_of_work())


def with_options(plan: Plan, options: Mapping[str, int]) -> Plan:
    """Returns the plan with some of its network's options changed."""
    return replace(plan, network_options=tuple({**dict(plan.network_options), **options}.items()))
