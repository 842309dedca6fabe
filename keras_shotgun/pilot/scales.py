"""The sizes of t, x and u, which make one set of defaults fit every choice of units."""

from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.findings import TINY, PathBounds, Scales, Visited, warp
from keras_shotgun.paths.sample import LEGS, Sample
from keras_shotgun.pilot import fluxes
from keras_shotgun.pilot.lifetime import discount_rates
from keras_shotgun.pilot.motion import lowest_read, noise_is_proportional
from keras_shotgun.problem import PDEAdapter, State, dates, gradient_of, surface
from keras_shotgun.problem.operator import source_slopes
from keras_shotgun.problem.quadratic import Quadratic
from keras_shotgun.problem.term import Wall

# After so many relaxation times, a start is forgotten to 3e-4.
_RELAXATIONS = 8
# Of its level: a u that varies less is constant, but for rounding.
_ROUNDING = 1e-6


def crossing_time(equation: PDEAdapter, sample: Sample) -> float:
    """How long the noise takes to move a coordinate as far as the domain is wide."""
    state = equation.path_state(
        equation.initial_guess, sample.time_at(0), tf.constant(sample.paths[0])
    )
    dw = np.random.default_rng(0).standard_normal((len(state.x), equation.noise_dim))
    noise = equation.diffusion(state, tf.constant(dw, equation.dtype)).numpy()
    widths = sample.paths[0].var(axis=0, dtype=float)
    rate = np.mean(np.mean(noise**2, axis=0, dtype=float)[widths > 0] / widths[widths > 0])
    if (
        not rate > 0 and equation.constrains_control
    ):  # whose paths last until the discount ends them
        return equation.horizon or 1 / _mean_discount(equation, sample)
    if not rate > 0:
        raise ValueError(
            "`diffusion` is zero on the whole domain, so the equation is not elliptic."
        )
    return float(1 / rate)


def _mean_discount(equation: PDEAdapter, sample: Sample) -> float:
    if not (rate := float(np.mean(discount_rates(equation, sample.paths[0])))) > 0:
        raise ValueError(
            "With `horizon=None` and a `StateConstraint`, paths go on for ever, so `source` must "
            "discount: it must rise with u, as `lambda u: 0.05 * u` does."
        )
    return rate


def logarithmic_coordinates(equation: PDEAdapter, sample: Sample) -> Array | None:
    """Positive coordinates whose noise is proportional to them: geometric motions."""
    if (positive := sample.bounds.positive) is None:
        return None
    geometric = noise_is_proportional(equation, positive, sample.time_at(LEGS), sample.paths[-1])
    geometric &= sample.paths.min(axis=(0, 1)) > 0
    if len(equation.moving_dates):  # a dividend may take all that is left
        geometric &= lowest_read(equation, sample.paths[-1]) > 0
    return geometric if geometric.any() else None


def relaxation(equation: PDEAdapter, sample: Sample) -> Array | None:
    """Rows (mean level, rate) if some coordinates revert fast; the others' rate is zero."""
    if equation.quadratic or not (equation.has_paths and equation.timed and equation.has("drift")):
        return None
    ends = sample.paths[-1]
    state = equation.path_state(equation.initial_guess, sample.time_at(LEGS), tf.constant(ends))
    spacing = Stream.start(0, 0, tf.range(len(ends))).signs(equation.dim, equation.dtype).numpy()
    spacing *= 0.05 * ends.std(axis=0)
    change = equation.drift(state._replace(x=state.x + spacing)) - equation.drift(state)
    slopes = np.nan_to_num(change.numpy() * spacing / (spacing**2 + np.finfo(ends.dtype).tiny))
    # A coordinate that the others drive has a noisy slope, and no rate of its own.
    rates = -slopes.mean(axis=0)
    fast = (rates * equation.horizon > _RELAXATIONS) & (slopes.std(axis=0) < rates)
    return np.stack([ends.mean(axis=0), np.where(fast, rates, 0)]) if fast.any() else None


def measure(sample: Sample, time_scale: float) -> tuple[Scales, PathBounds, Visited]:
    """Standardises the (warped) coordinates and u, and records where the paths went."""
    logarithmic = logarithmic_coordinates(sample.equation, sample)
    warped = np.asarray(warp(sample.x, logarithmic))
    trend, scale = sample.standardise(warped)
    warped = warped.reshape(sample.paths.shape)
    noiseless = np.all(sample.paths == sample.paths[:, :1], axis=(0, 1))
    # Without noise, a coordinate is measured by how far it travels, or by its size.
    travel, size = np.ptp(warped[:, 0], axis=0), np.abs(warped[0, 0])
    scale = np.where(noiseless, np.where(travel > 0, travel, np.where(size > 0, size, 1)), scale)
    unit = np.max([x.std(axis=0, dtype=float) for x in sample.paths], axis=0)
    low, high = sample.paths.min(axis=(0, 1)), sample.paths.max(axis=(0, 1))
    # No sound path goes ten times the pilot's range beyond it.
    reach = 10 * (high - low) + 10 * np.where(noiseless, scale, 0)
    means = warped.mean(axis=1, dtype=float)
    spreads = np.array([x.std(axis=0, dtype=float) for x in warped])
    if sample.equation.discount:  # u is the same at all times, so each may use all the points
        means, spreads = 0 * means + trend, 0 * spreads + scale
        unit = np.maximum(unit, sample.x.std(axis=0, dtype=float))
    spreads = np.maximum(spreads, 0.05 * scale)
    scores = [np.abs(x - m) / s for x, m, s in zip(warped, means, spreads, strict=True)]
    limits = np.max([[s.max(), np.sqrt(np.mean(s**2, 1)).max()] for s in scores], 0)
    if sample.equation.discount:  # the margins of `is_far` then end within the trained region
        limits = np.maximum(limits / 2, np.minimum(limits, 1.5))
    u_trend, u_scale = solution_scales(sample.equation, sample, time_scale)
    return (
        Scales(trend, scale, np.where(noiseless, scale, unit), u_trend, u_scale, logarithmic),
        replace(sample.bounds, box=np.stack([low - reach, high + reach])),
        Visited(np.stack([means, spreads]), limits, noiseless),
    )


def solution_scales(equation: PDEAdapter, sample: Sample, time_scale: float) -> tuple[Array, Array]:
    """The trend and spread of a rough, pathwise solution that takes grad g for grad u."""
    if equation.quadratic:
        return _scales_of_first_solution(equation.quadratic, sample)
    if "lifetime" in (found := equation.term_state):
        return found["lifetime_sum"][None], np.abs(found["lifetime_sum"]) / 2 + TINY
    no_gradient = tf.zeros_like(sample.edge)

    def step_back(t: float, x: Array, u: Array, span: float) -> Array:
        state = State(tf.fill((len(x), 1), x.dtype.type(t)), tf.constant(x), None, no_gradient)
        source, slope = gradient_of(lambda u: equation.source(state._replace(u=u)), tf.constant(u))
        if equation.source_needs_gradient and equation.timed:
            # To first order only: grad g can be far steeper than grad u.
            by_gradient = source_slopes(equation, state._replace(u=tf.constant(u)))[1]
            transport = tf.reduce_sum(
                by_gradient * gradient_of(equation.terminal, state.x)[1], axis=1
            )
            source += np.nan_to_num(np.mean(transport), posinf=0, neginf=0)
        # Linearly implicit, so that a stiff source does not overshoot.
        change = source / (1 / span + tf.abs(slope))
        return u - np.nan_to_num(change, posinf=0, neginf=0)

    edge_values = np.concatenate(
        [equation.boundary(sample.time_at(k), tf.constant(sample.edge)) for k in range(LEGS + 1)]
    )
    given = np.ravel(surface.stops(equation, sample.time_at(0), tf.constant(sample.edge)))
    given = np.tile(given & equation.has_surface, LEGS + 1)
    uncertainty = 0.0
    if equation.timed or equation.has_paths:
        values = [equation.terminal(tf.constant(sample.paths[-1])).numpy()]
        for leg in range(LEGS, 0, -1):
            middle = (sample.times[leg] + sample.times[leg - 1]) / 2
            values.append(step_back(middle, sample.paths[leg], values[-1], time_scale / LEGS))
            values[-1] = _across_dates(sample, leg, values[-1])
        values.reverse()
    elif equation.has_flux or equation.sides:
        span = time_scale / np.sqrt(equation.dim)
        start = np.full_like(sample.edge[:, :1], fluxes.steady_level(sample, span))
        moves = [step_back(0, x, start, span) - start for x in sample.paths]
        values = [start + move - move.mean() for move in moves]
        # The level is only a guess, and the longer paths live, the more the source adds to it.
        uncertainty = np.mean(moves) / (fluxes.absorption(sample, start[0, 0]) + 0.01)
        uncertainty = 0.3 * min(abs(uncertainty), abs(start[0, 0]))
    else:
        bounded = equation.has_surface or equation.playing(Wall)
        span = time_scale / np.sqrt(equation.dim) if bounded else 1e3 * time_scale
        start = edge_values[: len(sample.edge)]
        values = [step_back(0, x, start, span) for x in sample.paths]
    trend, spread = sample.standardise(values)
    means = np.mean(values, axis=1, dtype=float)
    variance = spread**2 + 0.01 * means.var() + uncertainty**2
    if given.any():
        # On a domain the source acts only until a path would leave, so trust the edge's level.
        edge_values = edge_values[given]
        variance += edge_values.var(dtype=float) + 0.1 * (means.mean() - edge_values.mean()) ** 2
    if equation.has_flux:
        crossings = time_scale / crossing_time(equation, sample) if equation.timed else 4.0
        variance += fluxes.flux_variance(sample, means.mean(), crossings)
    t, x = tf.constant(sample.t), tf.constant(sample.x)
    for effect in reversed(equation.effects):  # an obstacle only sets a least value
        variance = effect.solution_variance(t, x, means.mean(), variance)
    level = np.abs(means).max()
    scale = (
        np.sqrt(variance)
        if variance > (_ROUNDING * level) ** 2
        else np.array([1e-3 * level or 1.0])
    )
    return trend, scale


def _scales_of_first_solution(quadratic: Quadratic, sample: Sample) -> tuple[Array, Array]:
    """Its own trend is built in, so a constant level is enough."""
    if quadratic.is_peak:
        return np.zeros((1, 1)), np.asarray(quadratic.numbers["floor"])
    values = quadratic.value(sample.t, sample.x).numpy().astype(float).reshape(LEGS + 1, -1)
    variance = values.var(axis=1).mean() if sample.equation.timed else values.var()
    return np.full((1, 1), values.mean()), np.array([variance**0.5])


def _across_dates(sample: Sample, leg: int, u: Array) -> Array:
    """Returns the pathwise values `u` before the events of a leg, which sees them at its end."""
    equation, x = sample.equation, tf.constant(sample.paths[leg])
    start, end = sample.times[leg - 1 : leg + 1] * (1 - dates.SAME_TIME)
    within = equation.dates[(equation.dates >= start) & (equation.dates < end)]

    def before(date: float, u: Tensor) -> Tensor:
        return dates.across(equation, 0 * u + date, x, lambda _: u, lambda _, x, u: u)

    for date in within[::-1] if equation.has_events else ():
        u = before(date, tf.constant(u)).numpy()
    return u


def trend_beyond_g(equation: PDEAdapter, sample: Sample, u_trend: Array) -> Array:
    """The trend of u - g, which is zero at the horizon."""
    trend = u_trend - sample.standardise(np.nan_to_num(equation.terminal(tf.constant(sample.x))))[0]
    if equation.timed:
        trend[0] = 0
    return trend
