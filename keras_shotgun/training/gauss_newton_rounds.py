"""When a fit uses Gauss-Newton, on how wide a network, and for how long.

Work is counted from the sizes and never timed, so that a seed repeats a fit.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.error.fit_error import FitError
from keras_shotgun.plan import Plan
from keras_shotgun.settings import LEAST_ERROR
from keras_shotgun.training.collocation import CANDIDATES, POINTS_PER_WEIGHT
from keras_shotgun.training.growth import grow
from keras_shotgun.training.loop import STEPS_PER_CALL

# Each has about twice the weights of the one before, and so eight times the cost of a step.
_WIDTHS = 16, 24, 32, 44
_SMALL = {"width": _WIDTHS[0], "gates": 4, "policy_width": 12}
# SOAP's steps before the first iteration. A policy first needs a rough u to follow, and an infinite
# horizon its stable root.
_START, _LONG_START = 100, 400
# Iterations in a round. Smooth problems need about so many for five digits.
_ROUND = 35
# The most steps of a default fit's rounds.
MOST_STEPS = 8000
# The multiply-adds of a matrix product that take as long as one unit of the network does, with its
# derivatives along one direction at one point.
_UNIT_COST = 500
# Of an iteration: beyond this, a round would take as long as all of SOAP's.
_DEAREST = 1.6e10
# A default fit goes on until it leaves less unexplained than a share whose work it has spent.
_AIMS = (1e-4, 0.0), (1e-3, 2e11), (math.inf, 1.2e12)
# SOAP has seldom left less than this unexplained where Gauss-Newton could not.
_POOR = 5e-3
# Exact derivatives resolve layers that are so many times younger than a shot does.
_SHARPENING = 16


def _size(model: Any, width: int) -> int:
    """Returns the number of weights of a small network."""
    inputs, gates = model.solution.inputs, _SMALL["gates"]
    given = inputs.equation.width + inputs.clock(np.zeros((1, 1), model.dtype)).shape[1]
    given += inputs.findings.summaries.summary_scale.shape[0] if model.plan.features else 0
    outputs = 2 * width + 1 + gates + 3 * model.plan.hinges
    return (given + 1) * (width + gates) + (width + 1) * outputs


def iteration_work(model: Any, width: int) -> float:
    """Returns the multiply-adds of an iteration, or infinity if it does not fit in memory."""
    equation, size = model.equation, _size(model, width)
    rows, units = 1.3 * POINTS_PER_WEIGHT * size, 3 * width + 4 * equation.width
    calls = equation.noise_dim + sum(effect.network_calls(1) for effect in equation.effects) / 2
    calls *= 1 + len(model.solution.term_layers)
    if 12 * rows * size + 16 * size**2 + 200 * rows * calls * units > model.settings.memory_limit:
        return math.inf
    # The candidates, the Jacobian, and two trial steps.
    return (
        rows * size**2 / 2 + size**3 / 2 + _UNIT_COST * (CANDIDATES + 8) * rows * calls * units / 2
    )


def is_affordable(model: Any) -> bool:
    """Returns whether an iteration is cheap enough, and the most `steps` leave room for some."""
    has_room = (model.settings.steps or math.inf) > _LONG_START
    return has_room and iteration_work(model, _WIDTHS[0]) <= _DEAREST


def begin(model: Any) -> bool:
    """Gives an untrained model a small network, unless Gauss-Newton cannot work on its equation."""
    usual, plan = replace(model.solution.inputs, plan=model.plan), model.plan
    model.earlier_shapes.keep(usual, model.get_weights())
    needs_long_start = model.solution.term_layers or model.equation.is_perpetual
    small = replace(
        plan,
        network_options=tuple((dict(plan.network_options) | _SMALL).items()),
        start_steps=_LONG_START if needs_long_start else _START,
        youngest_layer=plan.shot_dt / _SHARPENING,
    )
    # In few dimensions, the network may as well see the coordinates themselves.
    summaries = replace(usual.findings.summaries, directions=None, tap_slopes=None)
    model._reshape(Inputs(usual.equation, small, replace(usual.findings, summaries=summaries)))
    if not (works := model.gauss_newton.can_differentiate()):
        model._reshape(usual)
    return works


def first_round(model: Any, step: int) -> int:
    """Returns the steps of a fit's first round. An iteration counts for `STEPS_PER_CALL`."""
    return max(model.plan.start_steps - step, 0) + _ROUND * STEPS_PER_CALL


def next_round(model: Any, error: FitError, steps_left: float) -> int:
    """Returns the next round's steps, or zero to stop. It may first widen the network.

    `steps_left` is what a `time_limit` allows at the present width.
    """
    settings, record, (step, first, _) = model.settings, model.record, model.progress.numpy()
    width, errors = dict(model.plan.network_options)["width"], record.errors
    each = iteration_work(model, width)
    work = record.work + each * (step - max(first, model.plan.start_steps)) / STEPS_PER_CALL
    model.record = replace(record, work=float(work))
    if not settings.has_goal:
        work_left = next(most for share, most in _AIMS if error.unexplained <= share) - work
    elif not error.relative > (settings.tolerance or LEAST_ERROR[model.dtype]):
        return 0
    else:
        work_left = each * steps_left / STEPS_PER_CALL
    # Far from a solution, it is the steps that are lacking and not the width.
    has_stalled = len(errors) > 1 and error.relative > min(errors[:-1]) / 2
    patience = 3 if settings.has_goal else 2
    is_flat = min(errors[-patience:]) > 0.8 * min(errors[:-patience], default=math.inf)
    is_hopeless = is_flat and has_failed(error) and not settings.time_limit
    wider = next((w for w in _WIDTHS if w > width), None)
    if (
        has_stalled
        and not is_hopeless
        and wider
        and _ROUND * 0.75 * iteration_work(model, wider) < work_left
    ):
        grow(model, _with_width(model.plan, wider))
        each = iteration_work(model, wider)
    elif is_flat and not settings.time_limit:
        return 0
    # Longer fits take longer rounds, whose errors differ by more than chance.
    wanted = max(_ROUND, min((step - record.start) / STEPS_PER_CALL / 2, work / each))
    iterations = int(min(wanted, work_left / each))
    return STEPS_PER_CALL * iterations if iterations >= _ROUND // 2 else 0


def has_failed(error: FitError) -> bool:
    """Returns whether SOAP, on the usual network, should be tried as well."""
    return not error.unexplained <= _POOR


def _with_width(plan: Plan, width: int) -> Plan:
    return replace(
        plan, network_options=tuple((dict(plan.network_options) | {"width": width}).items())
    )
