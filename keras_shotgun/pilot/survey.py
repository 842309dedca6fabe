"""Turns pilot paths into a plan and the statistics that go with it."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.arguments import Array
from keras_shotgun.features import Features
from keras_shotgun.pdes.equation import Equation
from keras_shotgun.pilot import inputs, scales, structure
from keras_shotgun.pilot.fingerprint import fingerprint
from keras_shotgun.pilot.sample import LEGS, Sample, draw_sample
from keras_shotgun.plan import Plan
from keras_shotgun.settings import Settings


def survey(
    equation: Equation,
    settings: Settings,
    starts: Array | None,
    shot_dt: float | None = None,
    align_shots: bool = True,
    steering: bool = False,
) -> tuple[Plan, dict[str, Array]]:
    """Checks the equation and studies it. The last three arguments are the shotgun method's."""
    sample = draw_sample(equation, starts)
    plan = _outline(equation, settings, sample, shot_dt)
    statistics = {} if starts is None else {"starts": starts}

    def features() -> Features:
        tensors = {k: tf.constant(np.asarray(v, equation.dtype)) for k, v in statistics.items()}
        return Features(equation, plan, tensors)

    if sample.positive.any():
        statistics["positive"] = sample.positive
    if (logarithmic := scales.logarithmic_coordinates(equation, sample)).any():
        statistics["logarithmic"] = logarithmic
    statistics |= scales.coordinate_scales(sample, np.asarray(features().warp(sample.x)))
    statistics |= scales.solution_scales(equation, sample, plan.time_scale)
    _warn_about_rounding(equation, sample, statistics)
    if settings.features and (relaxation := scales.relaxation(equation, sample)) is not None:
        statistics["relaxation"] = relaxation
        plan = replace(
            plan, boundary_layer=True, fast_coordinates=int(np.count_nonzero(relaxation[1]))
        )
    if plan.terminal_form == "hard":
        statistics["u_trend"] = scales.trend_beyond_g(equation, sample, statistics["u_trend"])
    if not settings.scaling:
        statistics["u_trend"], statistics["u_scale"] = np.zeros((1, 1)), np.ones(1)

    if settings.features and settings.network is None:
        names, numbers = inputs.choose_features(features(), sample)
        statistics |= numbers
        plan = replace(plan, features=names)
        chosen, t, x = features(), tf.constant(sample.t), tf.constant(sample.x)
        x = chosen.relaxed(t, x)
        trend, spread = sample.standardise(chosen.raw_summaries(t, x, chosen.coordinates(t, x)))
        statistics["summary_trend"] = trend
        statistics["summary_scale"] = np.where(spread > 1e-6 * np.abs(trend[0]), spread, 1.0)
    if align_shots:
        rotation = inputs.choose_rotation(features(), sample)
        if inputs.needs_turning(features(), sample, rotation):
            plan = replace(plan, turned_shots=True)
        elif rotation is not None:
            statistics["rotation"] = rotation
            plan = replace(plan, aligned_axes=rotation.shape[2])
    if steering and equation.domain is None:
        plan = replace(plan, steering=inputs.needs_steering(features(), sample))

    rows = np.linspace(0, len(sample.x) - 1, 32 if equation.dim < 1000 else 8).astype(int)
    statistics["probe"] = np.hstack([sample.t[rows], sample.x[rows]])
    statistics["fingerprint"] = fingerprint(equation, statistics["probe"])
    plan = replace(
        plan,
        steps=settings.steps or _steps(plan),
        singular_source=inputs.is_singular_at_zero_gradient(equation, sample),
        noiseless_coordinates=int(statistics["noiseless"].sum()),
    )
    return plan, {name: np.asarray(value, equation.dtype) for name, value in statistics.items()}


def _outline(equation: Equation, settings: Settings, sample: Sample, shot_dt: float | None) -> Plan:
    """The decisions that need no statistics."""
    time_scale = shortest = equation.horizon
    if equation.domain is not None:
        crossing = scales.crossing_time(equation, sample)
        time_scale, shortest = time_scale or crossing, min(time_scale or crossing, crossing)
    terminal = (
        structure.regularity(equation.terminal, sample.paths[-1]) if equation.timed else "none"
    )
    rough = terminal in ("kinked", "discontinuous")
    if shot_dt is None:
        # Short shots cut the bias, but see a kink as a spike and lose digits to rounding.
        shot_dt = shortest * min(4.0**-5 if rough else 4.0**-6, 4.0**-4 / sample.substeps)
        if equation.timed:
            # With ten binary digits, t + dt is exact in float32. Rounding it would be a bias.
            mantissa, exponent = math.frexp(shot_dt)
            shot_dt = math.ldexp(round(mantissa * 2**10), exponent - 10)
    elif equation.timed and shot_dt >= equation.horizon:
        raise ValueError(
            f"`shot_dt` must be shorter than the horizon, {equation.horizon}; got {shot_dt}."
        )
    if settings.terminal_form == "hard" and terminal != "smooth" and terminal != "constant":
        raise ValueError(
            f'`terminal_form="hard"` needs a smooth `terminal`, and this one is {terminal}: '
            'u would inherit its corners at all times. Use "soft".'
        )
    return Plan(
        time_scale=time_scale,
        shot_dt=shot_dt,
        substeps=settings.substeps or -(-sample.substeps * LEGS // settings.path_steps),
        steps=0,
        paths=settings.paths or int(np.clip(2**16 // equation.dim, 16, 64)),
        scaling=settings.scaling,
        terminal=terminal,
        terminal_form=settings.terminal_form,
        boundary_layer=rough or sample.substeps > 8,
        positive_coordinates=int(sample.positive.sum()),
    )


def _steps(plan: Plan) -> int:
    """A smooth function of one index is learned sooner than anything else."""
    simple = plan.terminal == "smooth" and "index" in plan.features and not plan.boundary_layer
    return 2000 if simple and "running_cost" not in plan.features else 3000


def _warn_about_rounding(equation: Equation, sample: Sample, statistics: dict[str, Array]) -> None:
    ratio = np.abs(sample.paths[-1]).mean(axis=0) / statistics["x_unit"]
    if ratio.max() * np.finfo(equation.dtype).eps > 2e-4:
        warnings.warn(
            f"Coordinate {ratio.argmax()} is {ratio.max():.0f} times as large as it varies, so "
            f'{equation.dtype} rounds the shots away. Use `dtype="float64"`, or shift x.',
            RuntimeWarning,
            stacklevel=2,
        )
