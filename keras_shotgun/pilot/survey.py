"""Turns pilot paths into a plan and the findings that go with it."""

import functools
from dataclasses import dataclass, replace

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.features import DEFAULT_FEATURES
from keras_shotgun.ansatz.gated import GATED_OPTIONS
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.kink import HINGES
from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.findings import Findings, PathBounds, Scales
from keras_shotgun.paths.sample import LEGS, Sample
from keras_shotgun.pilot import axes, fluxes, scales, walls
from keras_shotgun.pilot.budget import aim, training_length
from keras_shotgun.pilot.date_steps import with_date_steps
from keras_shotgun.pilot.exploration import explored, needs_exploring, with_occupation
from keras_shotgun.pilot.fingerprint import take_fingerprint, with_scan
from keras_shotgun.pilot.inputs import choose_inputs, projection_options
from keras_shotgun.pilot.knots import jump_numbers
from keras_shotgun.pilot.lifetime import with_discount
from keras_shotgun.pilot.lone_kink import lone_kink
from keras_shotgun.pilot.magnitudes import log_sign, with_growth
from keras_shotgun.pilot.periods import with_period_scales
from keras_shotgun.pilot.pooled import with_pooled_features
from keras_shotgun.pilot.profiles import Structure, find_structure
from keras_shotgun.pilot.quadratic import with_quadratic
from keras_shotgun.pilot.quadratic.peak import with_peak
from keras_shotgun.pilot.refusals import sample_refusals
from keras_shotgun.pilot.rest_shape import has_rest_shape
from keras_shotgun.pilot.roles import Calibrated, Prepared
from keras_shotgun.pilot.sample import draw_sample, first_points
from keras_shotgun.pilot.source import (
    is_singular_at_zero_gradient,
    needs_steering,
    needs_varied_noise,
)
from keras_shotgun.pilot.step_sizes import (
    first_shot_dt,
    planned_paths,
    shorter_shot_dt,
    shortest_period,
)
from keras_shotgun.pilot.unevenness import plan_for_unevenness
from keras_shotgun.pilot.unknown_scales import with_unknown_scales
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDEAdapter, State
from keras_shotgun.problem.region import DISCOUNTED
from keras_shotgun.problem.regularity import regularity
from keras_shotgun.problem.term import StoppingRight, Wall
from keras_shotgun.problem.transforms.chosen import TRANSFORMS, transformed
from keras_shotgun.settings import Settings

_Study = tuple[Plan, Findings]
# Of the horizon: even times would give a thinner layer too few points.
_THIN_LAYER = 1 / 16
# In up to so many dimensions, Gauss-Newton trains the small network of the coordinates.
_FEW_DIMENSIONS = 8
# Paths that need more sub-steps are stiff, so u changes fast just before the horizon.
_STIFF_SUBSTEPS = 8
# Of a coordinate's unit. A shot moves x by 1/64 of that, so more would round it by over a per cent.
_MOST_ROUNDING = 2e-4


@dataclass(frozen=True)
class Requests:
    """What a method asks of the pilot, beyond the settings that all methods share."""

    shot_dt: float | None = None
    align_shots: bool = True
    steering: bool = False
    reach_zero: bool = True  # whether coordinates that can touch zero get steps of their own
    # Whether the method takes transients, local weights, candidates and a second round.
    adaptive: bool = False
    shots: int = 0
    frames: bool = False
    features: tuple[str, ...] = DEFAULT_FEATURES
    network: str = "profiles"
    network_options: tuple[tuple[str, float], ...] = GATED_OPTIONS


def survey(
    equation: PDEAdapter, settings: Settings, starts: Array | None, requests: Requests
) -> Inputs:
    """Checks the equation and studies it. Each stage adds to the plan and the findings."""
    plain = transformed(equation, "").calibrated({})  # without what an earlier pilot has found
    sample = _chosen_sample(plain, settings, starts, requests)
    if sample.equation.quadratic:
        return _beside_first_solution(sample, settings, requests)
    equation, structure = sample.equation, Structure()
    plan = replace(_outline(equation, settings, sample, requests), transform=equation.transform)
    plan, findings = _with_scales(plan, sample, settings)
    if requests.adaptive:
        plan, findings = _with_layers(plan, findings, sample, requests)
    if settings.features and settings.network is None:
        if _has_date_layers(equation, settings):
            plan, findings = with_date_steps(Inputs(equation, plan, findings), sample)
        plan, findings = _with_features(plan, findings, sample, requests)
    elif equation.has("summaries"):
        raise ValueError(
            "`summaries` go to the default network: leave `network` and `features` be."
        )
    if plan.network == "profiles" and plan.features and plan.scaling:
        structure = find_structure(Inputs(equation, plan, findings), sample)
        # The profiles are for a method with rounds, and for one unknown.
        if not requests.adaptive or equation.unknowns or equation.discount:
            structure = structure._replace(taps=0, kinked_taps=0, tap_expression="", numbers=None)
        plan, findings = _with_structure(plan, findings, sample, structure)
    if requests.align_shots:
        plan, findings = _with_axes(plan, findings, sample, structure, requests)
    plan = replace(
        plan,
        steering=requests.steering and needs_steering(findings.scales, sample),
        singular_source=is_singular_at_zero_gradient(sample),
        framed_shots=requests.frames and requests.adaptive and equation.noise_dim == 2,
        varied_noise=requests.adaptive and needs_varied_noise(equation),
    )
    inputs = Inputs(equation, plan, findings)
    plan = training_length(inputs, settings, requests.shots, requests.adaptive)
    if requests.adaptive:
        plan = replace(plan, aim=aim(inputs, structure.is_spanned))
    inputs = replace(inputs, plan=plan)
    if not (requests.adaptive and plan.features and _is_open_ended(settings)):
        return replace(inputs, plan=replace(plan, not_pooled="the settings leave it out"))
    inputs = replace(inputs, findings=findings.as_tensors(equation.dtype))
    return with_pooled_features(inputs, sample)


def _chosen_sample(
    equation: PDEAdapter, settings: Settings, starts: Array | None, requests: Requests
) -> Sample:
    """Returns the pilot's points, for the form of the equation that is easiest to train on."""
    if needs_exploring(equation, starts):
        equation = explored(equation, starts)
    elif equation.region is DISCOUNTED:
        equation = with_discount(equation, first_points(equation, PathBounds(starts), 64))
    may_transform = requests.adaptive and settings.terminal_form == "soft"
    has_default_network = settings.network is None and settings.features
    may_transform &= "explored" not in equation.term_state
    is_reversible = may_transform and has_rest_shape(equation, starts)
    if may_transform and has_default_network and _is_open_ended(settings):
        if requests.steering:
            equation = with_quadratic(equation, starts)
        elif not equation.has_paths:
            equation = with_peak(equation, must_be_close=is_reversible)
    if equation.quadratic:
        return _sample(equation, starts, requests.reach_zero)
    if is_reversible:
        equation = transformed(equation, "rest_shape")
    sample = _sample(equation, starts, requests.reach_zero)
    if may_transform and settings.network is None and (sign := log_sign(sample)):
        equation = transformed(equation, "log" if sign > 0 else "negative_log")
        sample = _sample(equation, starts, requests.reach_zero)
    return with_occupation(sample) if requests.adaptive else sample


def _beside_first_solution(sample: Sample, settings: Settings, requests: Requests) -> Inputs:
    """What is left of u is small and smooth, and nothing like g. So the network is a plain one."""
    equation, quadratic = sample.equation, sample.equation.quadratic
    assert quadratic
    layer = float(quadratic.numbers["layer"][0])
    plan = replace(
        _outline(equation, settings, sample, requests),
        first_solution="peak" if quadratic.is_peak else "quadratic",
        not_pooled="it has a first solution",
        transient=layer if layer < _THIN_LAYER * equation.horizon else 0.0,
        boundary_layer=False,
        has_noise=bool(np.any(equation.diffusion(*_states_and_noises(sample)))),
    )
    plan, findings = _with_scales(plan, sample, settings)
    plan, findings = _with_features(
        plan, findings, sample, replace(requests, features=("radius", "own"))
    )
    plan = training_length(Inputs(equation, plan, findings), settings, requests.shots, True)
    return Inputs(equation, replace(plan, aim=1e-3), findings)


def _states_and_noises(sample: Sample) -> tuple[State, Tensor]:
    equation, stream = sample.equation, Stream.start(0, 0, tf.range(len(sample.x)))
    state = State(tf.constant(sample.t), tf.constant(sample.x))
    return state, stream.normal(equation.noise_dim, equation.dtype)


def _is_open_ended(settings: Settings) -> bool:
    """A fit of so many `steps` trains the network that it starts with, by SOAP."""
    return settings.steps is None or settings.has_goal


def _has_date_layers(equation: PDEAdapter, settings: Settings) -> bool:
    """Beside an obstacle, the shapes of g's kink pay only in Gauss-Newton's few dimensions."""
    is_small = equation.timed and equation.dim <= _FEW_DIMENSIONS and _is_open_ended(settings)
    return equation.has_events or bool(equation.playing(StoppingRight) and is_small)


def _with_scales(plan: Plan, sample: Sample, settings: Settings) -> _Study:
    """Measures the sizes of x and u, and adds the decisions that follow from those."""
    equation = sample.equation
    sizes, bounds, visited = scales.measure(sample, plan.time_scale)
    plan = replace(
        plan,
        absorption=fluxes.absorption(sample, sizes.u_trend[0, 0]),
        noiseless_coordinates=int(visited.noiseless[: equation.stated.dim].sum()),
    )
    if settings.features and (relaxation := scales.relaxation(equation, sample)) is not None:
        sizes, fast = replace(sizes, relaxation=relaxation), int(np.count_nonzero(relaxation[1]))
        plan = replace(plan, boundary_layer=True, fast_coordinates=fast)
    if plan.terminal_form == "hard":
        sizes = replace(sizes, u_trend=scales.trend_beyond_g(equation, sample, sizes.u_trend))
    findings = Findings(
        sizes, bounds, visited, take_fingerprint(sample), numbers=equation.term_state
    )
    plan, findings = _with_refusals(plan, findings, sample), with_scan(findings, sample)
    if equation.unknowns:
        findings = with_unknown_scales(findings, sample, plan.time_scale)
    if settings.scaling and settings.features:
        findings = with_growth(findings, sample)
    if settings.scaling and settings.terminal_form == "soft":
        findings = with_period_scales(findings, sample)
    if equation.timed:
        findings = findings.with_numbers(jump_numbers(sample))
    if plan.transform:  # the fingerprint is of the transformed equation
        findings = findings.with_numbers(
            {"transform": np.array([*TRANSFORMS].index(plan.transform))}
        )
    for effect in equation.playing(Calibrated):
        plan, findings = effect.calibrate(plan, findings, sample)
    if not settings.scaling:
        sizes = replace(findings.scales, u_trend=np.zeros((1, 1)), u_scale=np.ones(1))
        findings = replace(findings, scales=sizes)
        if equation.unknowns:
            findings = findings.with_numbers({"unknown_sizes": np.ones(len(equation.unknowns))})
    return plan, findings.as_tensors(equation.dtype)


def _with_layers(plan: Plan, findings: Findings, sample: Sample, requests: Requests) -> _Study:
    """Where u changes fast: at walls, and wherever else the equation is uneven."""
    if (gaps := walls.gap_scales(plan, sample, findings.scales)) is not None:
        plan, findings = replace(plan, boundary_layer=True), replace(findings, gap_scales=gaps)
    plan = plan_for_unevenness(plan, sample, findings.scales)
    if requests.shot_dt is None:
        plan = replace(plan, shot_dt=shorter_shot_dt(plan, sample, findings.scales))
    return plan, findings.as_tensors(sample.equation.dtype)


def _with_features(plan: Plan, findings: Findings, sample: Sample, requests: Requests) -> _Study:
    inputs = Inputs(sample.equation, plan, findings)
    names, findings = choose_inputs(inputs, sample, requests.features)
    plan = replace(plan, features=names, network_options=projection_options(inputs, sample))
    return plan, findings


def _with_structure(plan: Plan, findings: Findings, sample: Sample, structure: Structure) -> _Study:
    """The taps, the network's first projections, and the hinges at a lone kink."""
    plan = replace(
        plan,
        taps=structure.taps,
        kinked_taps=structure.kinked_taps,
        tap_expression=structure.tap_expression,
    )
    found, inputs = findings.summaries, Inputs(sample.equation, plan, findings)
    found = replace(found, tap_slopes=structure.tap_slopes)
    if structure.subspace is not None:
        found = replace(found, directions=np.hstack([structure.subspace, found.directions[:, -4:]]))
    if (kink := lone_kink(inputs, sample)) is not None:
        plan, found = replace(plan, hinges=HINGES), replace(found, kink=kink)
    return plan, replace(findings, summaries=found).with_numbers({"tap_numbers": structure.numbers})


def _with_axes(
    plan: Plan, findings: Findings, sample: Sample, structure: Structure, requests: Requests
) -> _Study:
    if requests.adaptive and axes.follows_curved_walls(plan, sample):
        return replace(plan, self_turned_shots=True), findings
    rotation = axes.choose_rotation(plan, sample)
    if structure.axes is not None:
        rotation = axes.least_noisy(plan, sample, rotation, structure.axes)
    if axes.needs_turning(plan, sample, rotation):
        return replace(plan, turned_shots=True), findings
    if rotation is None:
        return plan, findings
    return replace(plan, aligned_axes=rotation.shape[2]), replace(findings, rotation=rotation)


def _sample(equation: PDEAdapter, starts: Array | None, reach_zero: bool) -> Sample:
    draw = functools.partial(draw_sample, starts=starts, reach_zero=reach_zero)
    terms = equation.playing(Prepared)
    state = {k: v for term in terms for k, v in term.prepare(starts, draw).items()}
    return draw(equation.calibrated({**equation.term_state, **state}))


def _outline(equation: PDEAdapter, settings: Settings, sample: Sample, requests: Requests) -> Plan:
    """The decisions that need no findings."""
    shot_dt, positive = requests.shot_dt, sample.bounds.positive
    time_scale = shortest = equation.horizon
    if not equation.has_paths:
        crossing = scales.crossing_time(equation, sample)
        time_scale, shortest = time_scale or crossing, min(time_scale or crossing, crossing)
    has_guess = equation.timed or equation.has_paths
    terminal = regularity(equation.terminal, sample.paths[-1]) if has_guess else "none"
    rough = terminal in ("kinked", "discontinuous")
    if shot_dt is None:
        # The network is given the shapes of these layers.
        has_layers = equation.playing(Wall) or equation.has_events
        shot_dt = first_shot_dt(shortest, rough and not has_layers, sample)
    elif equation.timed and shot_dt >= equation.horizon:
        raise ValueError(
            f"`shot_dt` must be shorter than the horizon, {equation.horizon}; got {shot_dt}."
        )
    elif shot_dt >= shortest_period(equation):
        raise ValueError(
            f"`shot_dt` must be shorter than the time between two of the terms' dates, "
            f"{shortest_period(equation):g}; got {shot_dt}."
        )
    if settings.terminal_form == "hard" and equation.region.guesses_terminal:
        raise ValueError('`terminal_form="hard"` needs a finite `horizon`. Use "soft".')
    if settings.terminal_form == "hard" and terminal != "smooth" and terminal != "constant":
        raise ValueError(
            f'`terminal_form="hard"` needs a smooth `terminal`, and this one is {terminal}: '
            'u would inherit its corners at all times. Use "soft".'
        )
    if settings.terminal_form == "hard" and equation.sides:
        raise ValueError('`terminal_form="hard"` cannot promise a periodic u. Use "soft".')
    own = "user" if isinstance(settings.network, keras.Layer) else settings.network
    if own and len(equation.dates):
        raise ValueError(
            "u jumps at the `times` of the terms, which only the default network can do. Leave "
            "`network` at None."
        )
    # Each date's move should see the noise of its own period.
    substeps = max(sample.substeps, min(-(-len(equation.moving_dates) // LEGS), 16))
    unsure = not (sample.converged or settings.substeps)
    return Plan(
        time_scale=time_scale,
        discount=equation.discount,
        shot_dt=shot_dt,
        substeps=settings.substeps or -(-substeps * LEGS // settings.path_steps),
        steps=0,
        doubts=("the pilot's paths have not converged. Raise `substeps`.",) * unsure,
        paths=settings.paths or planned_paths(equation.dim),
        scaling=settings.scaling,
        terminal=terminal,
        terminal_form=settings.terminal_form,
        boundary_layer=equation.timed
        and (rough or sample.substeps > _STIFF_SUBSTEPS or equation.has_events),
        positive_coordinates=0 if positive is None else int(positive.sum()),
        network=own or requests.network,
        network_options=() if own else requests.network_options,
    )


def _size_over_variation(sample: Sample, sizes: Scales) -> Array:
    """Returns how much larger each coordinate is than it varies."""
    equation, x = sample.equation, tf.constant(sample.paths[-1])
    # Noise that is rounded away altogether leaves a coordinate that seems never to move.
    dw = Stream.start(0, 0, tf.range(len(x))).normal(equation.noise_dim, equation.dtype)
    state = equation.path_state(equation.initial_guess, sample.time_at(LEGS), x)
    noise = np.abs(equation.diffusion(state, equation.horizon**0.5 * dw)).max(axis=0)
    is_stuck = (np.ptp(sample.x, axis=0) == 0) & (noise > 0)
    return np.abs(x).mean(axis=0, dtype=float) / np.where(is_stuck, noise, sizes.x_unit)


def _is_rounded_away(ratio: Array, dtype: str) -> Array:
    """Marks the coordinates whose `_size_over_variation` is too large for `dtype`."""
    return ratio * np.finfo(dtype).eps > _MOST_ROUNDING


def _with_refusals(plan: Plan, findings: Findings, sample: Sample) -> Plan:
    dtype, refusals = sample.equation.dtype, sample_refusals(sample, findings)
    ratio = _size_over_variation(sample, findings.scales)
    if (rounded := _is_rounded_away(ratio, dtype)).any():
        cure = ', or use `dtype="float64"`' if dtype == "float32" else ""
        refusals += (
            f"Coordinate {rounded.argmax()} is so much larger than it varies that {dtype} rounds "
            f"its moves away. Shift x so that it starts near zero{cure}.",
        )
    needs_float64 = bool(_is_rounded_away(ratio, "float32").any())
    return replace(plan, refusals=refusals, needs_float64=needs_float64)
