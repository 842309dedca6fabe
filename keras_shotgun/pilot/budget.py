"""How long the shots are, and how many steps a default fit may take."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.findings import TINY, Scales
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDEAdapter, evaluate
from keras_shotgun.sampling.sample import LEGS, Sample
from keras_shotgun.settings import Settings

# Of the horizon. Shorter shots are lost in the rounding of time.
SHORTEST_SHOT = {"float32": 4.0**-8, "float64": 4.0**-12}
# The work of a default fit at most, in steps of the plain network in a hundred dimensions.
_WORK = 20_000


def shortest_period(equation: PDEAdapter) -> float:
    """Between two dates of exercise, or the last one and the horizon."""
    return float(np.diff([*equation.breaks, equation.horizon]).min(initial=math.inf))


def first_shot_dt(shortest_time: float, rough: bool, sample: Sample) -> float:
    """Short shots cut the bias, but see a kink as a spike and lose digits to rounding."""
    dt = shortest_time * min(4.0**-5 if rough else 4.0**-6, 4.0**-4 / sample.substeps)
    if not sample.equation.timed:
        return dt
    if len(sample.equation.breaks):
        dt = min(dt, max(shortest_period(sample.equation) / 64, shortest_time * 4.0**-7))
    # With ten binary digits, t + dt is exact in float32. Rounding it would be a bias.
    mantissa, exponent = math.frexp(dt)
    return math.ldexp(round(mantissa * 2**10), exponent - 10)


def shorter_shot_dt(plan: Plan, sample: Sample, scales: Scales) -> float:
    """A shot's bias is about what the source adds to u in its time, which can be a lot."""
    equation, dt = sample.equation, plan.shot_dt
    if not equation.timed:
        return dt
    if plan.local_weights:
        dt = min(dt / 4, (plan.transient or math.inf) * 4.0**-5)
    elif plan.terminal == "smooth":
        state = evaluate(
            equation.stand_in, sample.time_at(LEGS), tf.constant(sample.paths[-1]), True
        )
        source = float(np.median(np.nan_to_num(np.abs(equation.source(state)))))
        dt = min(dt, 5e-4 * float(scales.u_scale[0]) / (source + TINY))
    if dt > plan.shot_dt / 2:
        return plan.shot_dt
    return 2.0 ** round(math.log2(max(dt, equation.horizon * SHORTEST_SHOT[equation.dtype])))


def planned_paths(dim: int) -> int:
    """Fewer as `dim` grows, since each path then averages over more numbers, and costs more."""
    if dim <= 2**15:
        return int(np.clip(2**16 // dim, 16, 64))
    replicas = tf.distribute.get_strategy().num_replicas_in_sync
    return max(8 if dim <= 2**16 else 4, min(replicas, 16))


def first_steps(plan: Plan) -> int:
    """A smooth function of one index is learned sooner than anything else, and jumps are dear."""
    simple = plan.terminal == "smooth" and "index" in plan.features and not plan.boundary_layer
    plain = not plan.profiles and plan.candidates == 1 and "running_cost" not in plan.features
    return 2000 if (simple and plain) or len(plan.jump_pools) > 1 else 3000


def planned_steps(plan: Plan, settings: Settings) -> int:
    """Beside a `tolerance` or a `time_limit`, `steps` is only the most to take."""
    if settings.steps and settings.has_goal:
        return min(settings.steps, first_steps(plan))
    return settings.steps or first_steps(plan)


def with_budget(plan: Plan, equation: PDEAdapter, path_steps: int, structured: bool) -> Plan:
    """Allows a second round: to a poor fit, or to one for which the pilot has found a way on."""
    dim = equation.dim
    profiles = (plan.profiles + plan.spare_profiles) * (
        0.03 + dim / 12_000 * bool(plan.aligned_axes)
    )
    looking = (0.25 + plan.substeps * path_steps / 800) * plan.candidates
    cost = (0.6 + dim / 150 * (1 + plan.candidates / 4) / 2 + profiles + looking) * max(
        plan.paths / 64, 0.25
    )
    decides = equation.control is not None or bool(equation.exercise)
    cost *= 1 + 0.3 * decides + 0.8 * len(plan.jump_pools)
    most = min(int(_WORK / cost), 5 * plan.steps) // 200 * 200
    # Next to a kink some error stays, however long the fit.
    aim = 3e-3 if structured or plan.candidates > 1 else 0.04 if plan.boundary_layer else 0.015
    if equation.barriers or equation.has_flux or equation.sides or decides or equation.ranges:
        aim = 1e-3  # each condition slows the others down, and more steps do help
    worth_it = most >= 2 * plan.steps or plan.spare_profiles
    return replace(plan, most_steps=max(most, 2 * plan.steps) if worth_it else plan.steps, aim=aim)
