"""How long a fit trains. Work is counted and never timed, so that a seed repeats a fit."""

import math
from dataclasses import replace

import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.pooled.solution import solution_for
from keras_shotgun.basics import traced
from keras_shotgun.basics.workers import outside_strategy
from keras_shotgun.pilot.graphs.taps import LARGEST_DENSE
from keras_shotgun.pilot.step_sizes import planned_paths
from keras_shotgun.plan import Plan
from keras_shotgun.problem.term import Wall
from keras_shotgun.settings import Settings

# Of a first round: if u is a smooth function of one index or steps are costly, and otherwise.
_FIRST_STEPS = 2000, 3000
# The elementwise operations that a default fit may take: about two minutes on one core.
_WORK = 3.85e11
# In a pass with plain features.
_OPERATIONS_A_COORDINATE = 20


def training_length(inputs: Inputs, settings: Settings, shots: int, may_go_on: bool) -> Plan:
    """Returns the plan with its `steps`, and if it `may_go_on` its `most_steps`."""
    plan, equation = inputs.plan, inputs.equation
    # Passes through the network at a point: the centre and both ends of each shot, forward and
    # twice as much backward; and those of the terms, which come in large, cheap batches.
    own, of_terms = 3 * (2 * shots + 1), sum(e.network_calls(shots) for e in equation.effects)
    of_terms += 2 * bool(len(equation.dates))
    smooth = plan.terminal == "smooth" and "index" in plan.features and not plan.boundary_layer
    plain = plan.candidates == 1 and "running_cost" not in plan.features
    steps = _FIRST_STEPS[not ((smooth and plain) or of_terms > own)]
    if settings.steps:  # beside a `tolerance` or a `time_limit`, that is only the most to take
        steps = min(settings.steps, steps) if settings.has_goal else settings.steps
    is_wide, is_fixed = equation.dim > LARGEST_DENSE, settings.steps and not settings.has_goal
    if not may_go_on or (is_fixed and not is_wide):
        return replace(plan, steps=steps, most_steps=steps * may_go_on)

    # Each candidate takes one shot, forward only. An Euler step costs about a quarter of a pass.
    passes = own + of_terms + 3 * plan.candidates * (plan.candidates > 1)
    passes *= settings.path_steps + 1 + plan.steering
    passes += plan.candidates * settings.path_steps * plan.substeps // 4
    each = outside_strategy(_pass_cost, inputs, settings)
    if is_wide and not settings.paths:  # costly features count as coordinates
        as_coordinates = min(int(each / _OPERATIONS_A_COORDINATE), 4 * equation.dim)
        if as_coordinates > 2 * equation.dim:
            plan = replace(plan, paths=1 << planned_paths(as_coordinates).bit_length() - 1)
    cost = plan.paths * passes * each
    # Past five times the first round, more steps gain little. Under twice, they gain nothing.
    most = min(int(_WORK / cost) // 200 * 200, 5 * steps)
    return replace(plan, steps=steps, most_steps=most if most >= 2 * steps else steps)


def aim(inputs: Inputs, structured: bool) -> float:
    """Returns the unexplained share above which a second round has been seen to help."""
    plan, equation = inputs.plan, inputs.equation
    has_conditions = equation.playing(Wall) or equation.has_flux or equation.sides
    if has_conditions or equation.has_decisions or equation.has_events or equation.ranges:
        return 1e-3  # each block of the loss slows the others down, so more steps do help
    if equation.region.has_false_roots:
        return 1e-3  # half of the first round has gone into finding the right root
    if structured or plan.candidates > 1:
        return 3e-3  # the network can represent u, and lacks only training
    return 0.04 if plan.boundary_layer else 0.015  # next to a kink some error stays


def _pass_cost(inputs: Inputs, settings: Settings) -> float:
    """Returns the operations for one point, from the graph of u."""
    solution = solution_for(inputs, settings.network, 0)
    specs = (tf.TensorSpec((None, n), inputs.equation.dtype) for n in (1, inputs.equation.dim))
    total = 0.0
    for op in traced(solution.varying).get_concrete_function(*specs).graph.get_operations():
        # A product's multiply-add needs no load and store of its own, and so costs a quarter.
        each = (op.inputs[0].shape[1] or 1) / 4 if op.type == "MatMul" else 1
        for output in op.outputs:
            if output.dtype.is_floating and output.shape.rank and output.shape[0] is None:
                total += each * math.prod(size or 1 for size in output.shape[1:])
    return total
