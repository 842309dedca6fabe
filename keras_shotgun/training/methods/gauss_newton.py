"""Rounds of Gauss-Newton: when they are affordable, on how wide a network, and how long."""

import math
from dataclasses import replace

import numpy as np

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.plan import Plan
from keras_shotgun.training import snapshots
from keras_shotgun.training.batches import CANDIDATES, POINTS_PER_WEIGHT
from keras_shotgun.training.controller import Offer
from keras_shotgun.training.growth import grow
from keras_shotgun.training.interfaces import STEPS_PER_CALL, TrainedModel
from keras_shotgun.training.methods.base import START, Allowance, Method, is_untrained

# Each has about twice the weights of the one before, and so eight times the cost of a step.
_WIDTHS = 16, 24, 32, 44
_SMALL = {"width": _WIDTHS[0], "gates": 4, "policy_width": 12}
# SOAP's steps before the first iteration. A policy first needs a rough u to follow, and an infinite
# horizon its stable root.
_START, _LONG_START = 100, 400
# Iterations in a round. Smooth problems need about so many for five digits.
_ROUND = 35
# The most steps of a default fit's rounds.
_MOST_STEPS = 8000
# The multiply-adds of a matrix product that take as long as one unit of the network does, with its
# derivatives along one direction at one point.
_UNIT_COST = 500
# The multiply-adds in one unit of work.
_UNIT_OF_WORK = 1.2e12
# With more work in one iteration, a round would take as long as all of SOAP's.
_MOST_WORK_OF_ITERATION = 1 / 75
# A round that raises the error by this factor, which is beyond chance, is undone.
_SETBACK = 2.0
# The name of the snapshot of its best round.
_OWN_BEST = "best_of_gauss_newton"
# Exact derivatives resolve layers that are so many times younger than a shot does.
_SHARPENING = 16


class GaussNewtonRounds(Method):
    """An iteration counts for `STEPS_PER_CALL` steps. A refined round has a wider network."""

    name = "Gauss-Newton"

    def applies(self) -> bool:
        model = self.model
        if self.describes_model():
            return True
        has_room = not model.has_fixed_length and (model.settings.steps or math.inf) > _LONG_START
        if not (has_room and is_untrained(model) and model.may_use_gauss_newton):
            return False
        return _iteration_work(model, _WIDTHS[0]) <= _MOST_WORK_OF_ITERATION

    def describes_model(self) -> bool:
        return self.model.uses_gauss_newton

    def most_steps(self) -> int:
        return _MOST_STEPS

    def first_round(self) -> list[Offer]:
        model = self.model
        if model.has_fixed_length:
            return [Offer(self.name, model.record.budget)]
        start = model.plan.start_steps or _start_steps(model)
        steps = max(start - int(model.progress.numpy()[0]), 0) + _ROUND * STEPS_PER_CALL
        return [Offer(self.name, steps)]

    def further_rounds(self, left: Allowance) -> list[Offer]:
        model, width = self.model, self._width
        each, spent = _iteration_work(model, width), model.record.rounds_of(self.name)
        work_left = (
            min(left.work, each * left.steps / STEPS_PER_CALL)
            if model.settings.time_limit
            else left.work
        )
        taken = (int(model.progress.numpy()[0]) - model.record.start) / STEPS_PER_CALL

        def offers(width: int, fewest: float, is_refined: bool) -> list[Offer]:
            each = _iteration_work(model, width)
            if not (math.isfinite(each) and work_left >= fewest * each):
                return []
            # Longer fits take longer rounds, whose errors differ by more than chance.
            wanted = max(_ROUND, min(taken / 2, sum(past.work for past in spent) / each))
            steps = STEPS_PER_CALL * int(min(wanted, work_left / each))
            return [Offer(self.name, steps, is_refined=is_refined)]

        # A wider network must first make up for the time that tracing it takes.
        wider = [offers(w, 0.75 * _ROUND, True) for w in _WIDTHS if w > width]
        return offers(width, max(_ROUND // 2, 1), False) + (wider[0] if wider else [])

    @property
    def _width(self) -> int:
        return int(dict(self.model.plan.network_options)["width"])

    def begin(self, offer: Offer) -> bool:
        model, width = self.model, self._width
        if self.is_first_round and not self.describes_model():
            if not self._take_small_network():
                return False
        elif self.is_first_round:
            if not model.has_fixed_length:
                snapshots.keep_if_best(model, model.agreed_error().relative, _OWN_BEST)
        else:
            last = model.record.rounds[-1].error
            snapshots.keep_if_best(model, last, _OWN_BEST)
            snapshots.restore_best(model, last / _SETBACK, _OWN_BEST)
        model.record = replace(model.record, exact_validation=True)
        if offer.is_refined:
            grow(model, _with_width(model.plan, next(w for w in _WIDTHS if w > width)))
        return True

    def end(self, offer: Offer) -> float:
        model, (step, first, _) = self.model, self.model.progress.numpy().tolist()
        iterations = (step - max(first, model.plan.start_steps)) / STEPS_PER_CALL
        return float(max(iterations, 0) * _iteration_work(model, self._width))

    def _take_small_network(self) -> bool:
        """Returns False, and changes nothing, if the equation lacks the derivatives for a step."""
        model = self.model
        if START in snapshots.names(model):
            snapshots.restore(model, START)
        usual, plan = replace(model.solution.inputs, plan=model.plan), model.plan
        snapshots.remember_shape(model)
        small = replace(
            plan,
            network_options=tuple((dict(plan.network_options) | _SMALL).items()),
            start_steps=_start_steps(model),
            youngest_layer=plan.shot_dt / _SHARPENING,
        )
        # In few dimensions, the network may as well see the coordinates themselves.
        summaries = replace(usual.findings.summaries, directions=None, tap_slopes=None)
        model.reshape(Inputs(usual.equation, small, replace(usual.findings, summaries=summaries)))
        if not (works := model.has_derivatives_for_gauss_newton()):
            model.reshape(usual)
        return works


def _start_steps(model: TrainedModel) -> int:
    return _LONG_START if model.solution.term_layers or model.equation.is_perpetual else _START


def _size(model: TrainedModel, width: int) -> int:
    """Returns the number of weights of a small network."""
    inputs, gates = model.solution.inputs, _SMALL["gates"]
    given = inputs.equation.width + inputs.clock(np.zeros((1, 1), model.dtype)).shape[1]
    given += inputs.findings.summaries.summary_scale.shape[0] if model.plan.features else 0
    outputs = 2 * width + 1 + gates + 3 * model.plan.hinges
    return (given + 1) * (width + gates) + (width + 1) * outputs


def _iteration_work(model: TrainedModel, width: int) -> float:
    """Returns the work of an iteration, or infinity if it does not fit in memory."""
    equation, size = model.equation, _size(model, width)
    rows, units = 1.3 * POINTS_PER_WEIGHT * size, 3 * width + 4 * equation.width
    calls = equation.noise_dim + sum(effect.network_calls(1) for effect in equation.effects) / 2
    calls *= 1 + len(model.solution.term_layers)
    if 12 * rows * size + 16 * size**2 + 200 * rows * calls * units > model.settings.memory_limit:
        return math.inf
    normal_equations = rows * size**2 / 2 + size**3 / 2
    # The candidates, the Jacobian, and two trial steps.
    residuals = _UNIT_COST * (CANDIDATES + 8) * rows * calls * units / 2
    return (normal_equations + residuals) / _UNIT_OF_WORK


def _with_width(plan: Plan, width: int) -> Plan:
    return replace(
        plan, network_options=tuple((dict(plan.network_options) | {"width": width}).items())
    )
