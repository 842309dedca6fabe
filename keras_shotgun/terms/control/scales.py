"""What the pilot measures for a `Control`. The last axis of each array has an entry a control.

- "resting_control": the nominal control, about the best constant one.
- "exploration": the spread of the random controls that plain paths try.
- "start_spreads": if some coordinates have little noise, how far training scatters each at t = 0.
- "control_units": a change that moves x or u by their own scales.
- "noise_controls": marks those that the diffusion depends on.
- "open_bounds": rows (low, high), one over the distance to a bound at which the equation is
  singular, or zero.
- "slope_gains": rows (what standardises the Hamiltonian's slope; what weighs its change over a
  short step into a curvature that is 1 on average, or zero for a control without one).
"""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.findings import TINY, Scales
from keras_shotgun.paths.sample import Sample
from keras_shotgun.paths.shots import draw_shots
from keras_shotgun.pilot.scales import crossing_time, measure, trend_beyond_g
from keras_shotgun.problem import PDEAdapter, State, evaluate, gradient_of
from keras_shotgun.terms.control.hamiltonian import (
    RUNAWAY,
    Hamiltonian,
    first_order_slope,
    slope_and_change,
)

# The best path differs from the nominal one by about this share of the way.
_SPREAD_OF_TRAVEL = 0.3
# Where g is so many times steeper than at any path's end, it says nothing of u.
_STEEPER = 5.0
# Of the usual size: a smaller slope or curvature is rounding, and its Newton step would be huge.
_ROUNDING = 1e-3
# A kinked g is flat at some points, so the Hamiltonian must be unbounded at over this share.
_MOST_UNBOUNDED = 0.75


def start_spreads(sample: Sample) -> Array:
    """Returns what the paths' spread lacks of a share of how far they travel."""
    travel = np.ptp(np.median(sample.paths, axis=1), axis=0) * sample.equation.has_paths
    spread = sample.paths.std(axis=1, dtype=float).max(axis=0)
    travel[sample.equation.stated.dim :] = 0
    return np.sqrt(np.maximum((_SPREAD_OF_TRAVEL * travel) ** 2 - spread**2, 0))


def exploration(sample: Sample, term: Any, nominal: Array) -> dict[str, Array]:
    """Returns the spread to explore with, and the `nominal` control moved clear of its bounds."""
    equation = sample.equation
    time_scale = equation.horizon or crossing_time(equation, sample)
    sizes = measure(sample, time_scale)[0]
    state = _at_level(sample, sizes)
    count, dtype = len(state.x), equation.dtype
    stream, u_scale = Stream.start(0, 5, tf.range(count)), float(sizes.u_scale[0])
    across = stream.fork(0).signs(equation.dim, dtype) / sizes.units(state.x)
    dw = stream.fork(1).signs(equation.noise_dim, dtype)
    effects = (
        lambda state: equation.drift(state) * across * time_scale,
        lambda state: equation.diffusion(state, dw) * across * time_scale**0.5,
        lambda state: equation.source(state) * (time_scale / u_scale),
    )
    squares = np.abs(_curvature(equation, state)) * time_scale / u_scale
    for effect in effects:
        slopes = gradient_of(lambda a, f=effect: f(state._replace(control=a)), state.control)[1]  # type: ignore[misc]
        squares += _mean(equation, np.square(slopes.numpy().astype(float)))
    half = (term.high - term.low) / 2
    units = np.minimum(np.where(squares > 0, (squares + TINY) ** -0.5, 1 + np.abs(nominal)), half)
    margin = units * np.maximum(units / half, 0.25)
    nominal = np.clip(nominal, term.low + margin, term.high - margin)
    return {"exploration": units, "resting_control": nominal}


def policy_scales(sample: Sample, term: Any, sizes: Scales, time_scale: float) -> dict[str, Array]:
    """Returns the other four arrays, from a sample whose paths explore."""
    equation, state = sample.equation, _at_level(sample, sizes)
    units, open_bounds = equation.term_state["exploration"], _open_bounds(equation, term, state)
    # Beside such a bound a control changes by factors, as consumption does towards the horizon.
    nearness = open_bounds.max(axis=0)
    units = np.where(nearness > 0, 0.5 / (nearness + TINY), units)
    _check_optimum(sample, term, units, time_scale)

    usual = float(sizes.u_scale[0]) / time_scale / units
    curvature = -term._sense * _curvature(equation, state) * units
    newton = curvature > _ROUNDING * usual
    slopes, change = (
        part.numpy().astype(float) for part in slope_and_change(equation, state, newton * units)
    )
    steepness = _mean(equation, slopes**2) ** 0.5
    size = np.where(newton, curvature, np.where(steepness > _ROUNDING * usual, steepness, usual))
    weights = newton / size / ((newton / size) @ _mean(equation, change) + TINY)

    dw = Stream.start(0, 5, tf.range(len(state.x))).normal(equation.noise_dim, equation.dtype)
    _, noise = gradient_of(
        lambda a: equation.diffusion(state._replace(control=a), dw), state.control
    )
    gains = np.array([term._sense / size, weights])
    found = {"control_units": units, "open_bounds": open_bounds, "slope_gains": gains}
    return found | {"noise_controls": np.any(noise, axis=0)}


def _open_bounds(equation: PDEAdapter, term: Any, state: State) -> Array:
    """Returns "open_bounds", with a hundredth of the distance kept clear."""
    rows, nominal = [], equation.term_state["resting_control"]
    for bound in (term.low, term.high):
        control = 0 * state.control + np.where(np.isfinite(bound), bound, nominal)
        slopes = first_order_slope(equation, state._replace(control=control))
        rows.append(~np.isfinite(slopes).all(axis=0) / np.abs(0.99 * (bound - nominal)))
    return np.array(rows)


def _states(sample: Sample, rows: slice | None = None) -> State:
    """Returns states with g for u, and the nominal control."""
    rows = rows or slice(None, None, 1 + len(sample.x) * sample.equation.dim // 2**19)
    t, x = tf.constant(sample.t[rows]), tf.constant(sample.x[rows])
    state = evaluate(sample.equation.initial_guess, t, x, gradient=True)
    state = state.finite(0.0)
    # Before the horizon, paths may cross a singularity of g that u does not have there.
    steepness = np.abs(state.grad_u).max(axis=1)
    if steepest := steepness[sample.t[rows, 0] == sample.times[-1]].max(initial=0):
        state = state.map(lambda part: part[steepness <= _STEEPER * steepest])
    return state._replace(control=sample.equation.control(state.x))


def _at_level(sample: Sample, sizes: Scales) -> State:
    """Returns `_states`. A logarithm gets its rough level, on which the source depends steeply."""
    state, equation = _states(sample), sample.equation
    if not equation.is_logarithmic:
        return state
    trend = trend_beyond_g(equation, sample, np.asarray(sizes.u_trend))[:, 0]
    level = np.polynomial.polynomial.polyval(1 - state.t.numpy() / equation.horizon, trend)
    return state._replace(u=state.u + np.nan_to_num(level))


def _mean(equation: PDEAdapter, rows: Array) -> Array:
    """In the logarithm all points are alike, but for a few next to a singularity."""
    typical = np.median if equation.is_logarithmic else np.mean
    return typical(np.nan_to_num(rows, posinf=0, neginf=0), axis=0)


def _curvature(equation: PDEAdapter, state: State) -> Array:
    """The mean second derivative in each control, of the Hamiltonian's first-order part."""
    signs = Stream.start(0, 6, tf.range(len(state.x))).signs(state.control.shape[1], equation.dtype)

    def along(control: Tensor) -> Tensor:
        return first_order_slope(equation, state._replace(control=control)) * signs

    return _mean(equation, (gradient_of(along, state.control)[1] * signs).numpy().astype(float))


def _check_optimum(sample: Sample, term: Any, units: Array, time_scale: float) -> None:
    """Raises if the Hamiltonian of g is unbounded. A constant g says nothing about u's."""
    equation = sample.equation
    if not (term._is_free and equation.timed):
        return
    state = _states(sample, slice(-min(sample.paths.shape[1], 64), None))
    if np.ptp(state.u) == 0:
        return
    shots = draw_shots(equation, Stream.start(0, 7, tf.range(len(state.x))), 16, "signs")
    spacing, units = time_scale**0.5 / 64, tf.constant(units, equation.dtype)
    trials = Hamiltonian(equation, term, equation.initial_guess, shots, spacing, units).trials(
        state
    )
    if trials.unbounded_share() > _MOST_UNBOUNDED:
        raise ValueError(RUNAWAY)
