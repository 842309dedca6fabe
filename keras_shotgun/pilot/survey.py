"""Turns pilot paths into a plan and the findings that go with it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import keras
import numpy as np

from keras_shotgun.basics import Array, notices
from keras_shotgun.findings import Controls, Findings, Scales
from keras_shotgun.networks.features import DEFAULT_FEATURES
from keras_shotgun.networks.gated import GATED_OPTIONS
from keras_shotgun.networks.inputs import Inputs
from keras_shotgun.networks.kink import HINGES
from keras_shotgun.networks.profiles import PROFILE_OPTIONS
from keras_shotgun.pilot import axes, controls, fluxes, jumps, scales, walls
from keras_shotgun.pilot.budget import (
    first_shot_dt,
    planned_paths,
    planned_steps,
    shorter_shot_dt,
    shortest_period,
    with_budget,
)
from keras_shotgun.pilot.fingerprint import take_fingerprint
from keras_shotgun.pilot.inputs import choose_inputs, projections_beside, quietened
from keras_shotgun.pilot.lone_kink import lone_kink
from keras_shotgun.pilot.resting import best_constant
from keras_shotgun.pilot.ridges import Structure, find_structure
from keras_shotgun.pilot.sample import draw_sample
from keras_shotgun.pilot.source import exercise_rate, is_singular_at_zero_gradient, needs_steering
from keras_shotgun.pilot.unevenness import plan_for_unevenness
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDEAdapter
from keras_shotgun.problem.regularity import regularity
from keras_shotgun.sampling.sample import LEGS, Sample
from keras_shotgun.settings import Settings

_Study = tuple[Plan, Findings]
# Each profile costs as much as a dozen coordinates, so more than this get fewer paths.
_MANY_PROFILES = 256


@dataclass(frozen=True)
class Requests:
    """What a method asks of the pilot, beyond the settings that all methods share."""

    shot_dt: float | None = None
    align_shots: bool = True
    steering: bool = False
    reach_zero: bool = True
    focus: bool = False
    frames: bool = False
    features: tuple[str, ...] = DEFAULT_FEATURES
    network: str = "profiles"
    network_options: tuple[tuple[str, float], ...] = (*GATED_OPTIONS, *PROFILE_OPTIONS)


def survey(
    equation: PDEAdapter, settings: Settings, starts: Array | None, requests: Requests
) -> Inputs:
    """Checks the equation and studies it. Each stage adds to the plan and the findings."""
    sample = _explored_sample(equation, starts, requests.reach_zero)
    equation, structure = sample.equation, Structure()
    plan = _outline(equation, settings, sample, requests)
    plan, findings = _with_scales(plan, sample, settings)
    plan, findings = _with_layers(plan, findings, sample, requests)
    if settings.features and settings.network is None:
        plan, findings = _with_features(plan, findings, sample, requests)
    elif equation.has("summaries"):
        raise ValueError(
            "`summaries` go to the default network: leave `network` and `features` be."
        )
    if plan.network == "profiles" and plan.features and plan.scaling:
        structure = find_structure(Inputs(equation, plan, findings), sample)
        plan, findings = _with_structure(plan, findings, sample, structure, settings)
    if requests.align_shots:
        plan, findings = _with_axes(plan, findings, sample, structure, requests)
    plan = replace(
        plan,
        steps=planned_steps(plan, settings),
        steering=requests.steering and needs_steering(findings.scales, sample),
        singular_source=is_singular_at_zero_gradient(sample),
        framed_shots=requests.frames and requests.focus and equation.noise_dim == 2,
    )
    if requests.focus:
        structured = bool(plan.profiles or structure.subspace is not None)
        plan = with_budget(plan, equation, settings.path_steps, structured)
    return Inputs(equation, plan, findings)


def _with_scales(plan: Plan, sample: Sample, settings: Settings) -> _Study:
    equation = sample.equation
    sizes, bounds, visited = scales.measure(sample, plan.time_scale)
    _warn_about_rounding(equation, sample, sizes)
    plan = replace(
        plan,
        absorption=fluxes.absorption(sample, sizes.u_trend[0, 0]),
        jump_pools=jumps.pools(sample, sizes.x_unit),
        noiseless_coordinates=int(visited.noiseless.sum()),
    )
    if settings.features and (relaxation := scales.relaxation(equation, sample)) is not None:
        sizes, fast = replace(sizes, relaxation=relaxation), int(np.count_nonzero(relaxation[1]))
        plan = replace(plan, boundary_layer=True, fast_coordinates=fast)
    if plan.terminal_form == "hard":
        sizes = replace(sizes, u_trend=scales.trend_beyond_g(equation, sample, sizes.u_trend))
    control = controls.measure(sample, sizes, plan.time_scale) if equation.control else Controls()
    if not settings.scaling:
        sizes = replace(sizes, u_trend=np.zeros((1, 1)), u_scale=np.ones(1))
    findings = Findings(sizes, bounds, visited, take_fingerprint(sample), controls=control)
    return plan, findings.as_tensors(equation.dtype)


def _with_layers(plan: Plan, findings: Findings, sample: Sample, requests: Requests) -> _Study:
    """Where u changes fast: at walls, and wherever else the equation is uneven."""
    plan, found = walls.with_barriers(plan, sample, findings.scales)
    if requests.focus:
        if (gaps := walls.gap_scales(plan, sample, findings.scales)) is not None:
            plan, found = replace(plan, boundary_layer=True), replace(found, gap_scales=gaps)
        plan = plan_for_unevenness(plan, sample, findings.scales)
        if requests.shot_dt is None:
            plan = replace(plan, shot_dt=shorter_shot_dt(plan, sample, findings.scales))
    return plan, replace(findings, walls=found).as_tensors(sample.equation.dtype)


def _with_features(plan: Plan, findings: Findings, sample: Sample, requests: Requests) -> _Study:
    inputs = Inputs(sample.equation, plan, findings)
    names, found = choose_inputs(inputs, sample, requests.features)
    plan = replace(plan, features=names, network_options=quietened(inputs, sample))
    return plan, replace(findings, summaries=found).as_tensors(sample.equation.dtype)


def _with_structure(
    plan: Plan, findings: Findings, sample: Sample, structure: Structure, settings: Settings
) -> _Study:
    """Profiles, or else the hinges at a lone kink."""
    found = findings.summaries
    found = replace(found, directions=projections_beside(structure, found.directions))
    if structure.sure:
        plan = replace(plan, profiles=structure.profiles)
        if structure.profiles > _MANY_PROFILES and not settings.paths:
            plan = replace(plan, paths=min(plan.paths, 16))
    else:
        plan = replace(plan, spare_profiles=structure.profiles)
    inputs = Inputs(sample.equation, plan, findings)
    if not plan.profiles and (kink := lone_kink(inputs, sample)) is not None:
        plan, found = replace(plan, hinges=HINGES), replace(found, kink=kink)
    return plan, replace(findings, summaries=found, ridges=structure.ridges)


def _with_axes(
    plan: Plan, findings: Findings, sample: Sample, structure: Structure, requests: Requests
) -> _Study:
    if requests.focus and axes.follows_curved_walls(plan, sample):
        return replace(plan, self_turned_shots=True), findings
    rotation = axes.choose_rotation(plan, sample)
    if structure.axes is not None:
        rotation = axes.quietest(plan, sample, rotation, structure.axes)
    if axes.needs_turning(plan, sample, rotation):
        return replace(plan, turned_shots=True), findings
    if rotation is None:
        return plan, findings
    return replace(plan, aligned_axes=rotation.shape[2]), replace(findings, rotation=rotation)


def _explored_sample(equation: PDEAdapter, starts: Array | None, reach_zero: bool) -> Sample:
    """With a control, a first sample shows how far the second must vary it."""
    if equation.control is None:
        return draw_sample(equation, starts, reach_zero)
    sample = draw_sample(equation.resting_at(best_constant(equation, starts)), starts, reach_zero)
    time_scale = equation.horizon or scales.crossing_time(sample.equation, sample)
    units, resting = controls.units_and_rest(
        sample, scales.measure(sample, time_scale)[0], time_scale
    )
    return draw_sample(equation.resting_at(resting), starts, reach_zero, units)


def _outline(equation: PDEAdapter, settings: Settings, sample: Sample, requests: Requests) -> Plan:
    """The decisions that need no findings."""
    shot_dt, positive = requests.shot_dt, sample.bounds.positive
    time_scale = shortest = equation.horizon
    if not equation.has_paths:
        crossing = scales.crossing_time(equation, sample)
        time_scale, shortest = time_scale or crossing, min(time_scale or crossing, crossing)
    terminal = regularity(equation.terminal, sample.paths[-1]) if equation.timed else "none"
    rough = terminal in ("kinked", "discontinuous")
    if shot_dt is None:
        shot_dt = first_shot_dt(shortest, rough and not equation.barriers, sample)
    elif equation.timed and shot_dt >= equation.horizon:
        raise ValueError(
            f"`shot_dt` must be shorter than the horizon, {equation.horizon}; got {shot_dt}."
        )
    elif shot_dt >= shortest_period(equation):
        raise ValueError(
            f"`shot_dt` must be shorter than the time between two dates of exercise, "
            f"{shortest_period(equation):g}; got {shot_dt}."
        )
    if len(equation.breaks) and settings.network is not None:
        raise ValueError(
            "u jumps at the `times` of EarlyExercise, which only the default network can do. Leave "
            "`network` at None."
        )
    if settings.terminal_form == "hard" and terminal != "smooth" and terminal != "constant":
        raise ValueError(
            f'`terminal_form="hard"` needs a smooth `terminal`, and this one is {terminal}: '
            'u would inherit its corners at all times. Use "soft".'
        )
    if settings.terminal_form == "hard" and equation.sides:
        raise ValueError('`terminal_form="hard"` cannot promise a periodic u. Use "soft".')
    own = "user" if isinstance(settings.network, keras.Layer) else settings.network
    return Plan(
        time_scale=time_scale,
        shot_dt=shot_dt,
        substeps=settings.substeps or -(-sample.substeps * LEGS // settings.path_steps),
        steps=0,
        doubts=()
        if sample.converged or settings.substeps
        else ("the pilot's paths have not converged. Raise `substeps`.",),
        paths=settings.paths or planned_paths(equation.dim),
        scaling=settings.scaling,
        terminal=terminal,
        terminal_form=settings.terminal_form,
        boundary_layer=rough or sample.substeps > 8 or bool(equation.exercise and equation.timed),
        exercise_rate=exercise_rate(sample, time_scale),
        positive_coordinates=0 if positive is None else int(positive.sum()),
        network=own or requests.network,
        network_options=() if own else requests.network_options,
    )


def _warn_about_rounding(equation: PDEAdapter, sample: Sample, sizes: Scales) -> None:
    ratio = np.abs(sample.paths[-1]).mean(axis=0) / sizes.x_unit
    if ratio.max() * np.finfo(equation.dtype).eps > 2e-4:
        notices.warn(
            f"Coordinate {ratio.argmax()} is {ratio.max():.0f} times as large as it varies, so "
            f'{equation.dtype} rounds the shots away. Use `dtype="float64"`, or shift x.'
        )
