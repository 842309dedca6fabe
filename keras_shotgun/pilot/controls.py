"""The sizes of a `Control`, and whether its optimum exists."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.findings import TINY, Controls, Scales
from keras_shotgun.problem import PDEAdapter, State, evaluate, gradient_of
from keras_shotgun.sampling.hamiltonian import (
    RUNAWAY,
    Hamiltonian,
    first_order_slope,
    slope_and_change,
)
from keras_shotgun.sampling.sample import Sample
from keras_shotgun.sampling.shots import draw_shots


def units_and_rest(sample: Sample, sizes: Scales, time_scale: float) -> tuple[Array, Array]:
    """The control's units, and the resting control moved far enough from its bounds to explore."""
    equation, term, state = sample.equation, sample.equation.control, _states(sample)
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
        squares += _mean(np.square(slopes.numpy().astype(float)))
    half = (term.high - term.low) / 2
    units = np.minimum(
        np.where(squares > 0, (squares + TINY) ** -0.5, 1 + np.abs(equation.resting)), half
    )
    margin = units * np.maximum(units / half, 0.25)
    return units, np.clip(equation.resting, term.low + margin, term.high - margin)


def measure(sample: Sample, sizes: Scales, time_scale: float) -> Controls:
    """For a sample whose paths explore."""
    equation, term, state = sample.equation, sample.equation.control, _states(sample)
    units, open_bounds = np.asarray(sample.bounds.exploration, float), _open_bounds(equation, state)
    _check_optimum(sample, units, time_scale)
    # Beside such a bound a control changes by factors, as consumption does towards the horizon.
    nearness = open_bounds.max(axis=0)
    units = np.where(nearness > 0, 0.5 / (nearness + TINY), units)

    usual = float(sizes.u_scale[0]) / time_scale / units
    curvature = -term._sense * _curvature(equation, state) * units
    newton = curvature > 1e-3 * usual
    slopes, change = (
        part.numpy().astype(float) for part in slope_and_change(equation, state, newton * units)
    )
    steepness = _mean(slopes**2) ** 0.5
    size = np.where(newton, curvature, np.where(steepness > 1e-3 * usual, steepness, usual))
    weights = newton / size / ((newton / size) @ _mean(change) + TINY)

    dw = Stream.start(0, 5, tf.range(len(state.x))).normal(equation.noise_dim, equation.dtype)
    noise = gradient_of(lambda a: equation.diffusion(state._replace(control=a), dw), state.control)[
        1
    ]
    gains = np.array([term._sense / size, weights])
    return Controls(equation.resting, units, np.any(noise, axis=0), open_bounds, gains)


def _open_bounds(equation: PDEAdapter, state: State) -> Array:
    """`Controls.open_bounds`, with a hundredth of the distance kept clear."""
    rows, resting = [], equation.resting
    for bound in (equation.control.low, equation.control.high):
        control = 0 * state.control + np.where(np.isfinite(bound), bound, resting)
        slopes = first_order_slope(equation, state._replace(control=control))
        rows.append(~np.isfinite(slopes).all(axis=0) / np.abs(0.99 * (bound - resting)))
    return np.array(rows)


def _states(sample: Sample, rows: slice | None = None) -> State:
    """With g for u, and the resting control."""
    rows = rows or slice(None, None, 1 + len(sample.x) * sample.equation.dim // 2**19)
    t, x = tf.constant(sample.t[rows]), tf.constant(sample.x[rows])
    state = evaluate(sample.equation.stand_in, t, x, gradient=True)
    state = state.finite(0.0)
    return state._replace(control=sample.equation.resting_control(x))


def _mean(rows: Array) -> Array:
    return np.nan_to_num(rows, posinf=0, neginf=0).mean(axis=0)


def _curvature(equation: PDEAdapter, state: State) -> Array:
    """The mean second derivative in each control, of the Hamiltonian's first-order part."""
    signs = Stream.start(0, 6, tf.range(len(state.x))).signs(equation.control.dim, equation.dtype)

    def along(control: Tensor) -> Tensor:
        return first_order_slope(equation, state._replace(control=control)) * signs

    return _mean((gradient_of(along, state.control)[1] * signs).numpy().astype(float))


def _check_optimum(sample: Sample, units: Array, time_scale: float) -> None:
    """Where u is still g. A constant g says nothing, since u leaves it at once."""
    equation = sample.equation
    if not (equation.control._is_free and equation.timed):
        return
    state = _states(sample, slice(-min(sample.paths.shape[1], 64), None))
    if np.ptp(state.u) == 0:
        return
    shots = draw_shots(equation, Stream.start(0, 7, tf.range(len(state.x))), 16, "signs")
    nudge, units = time_scale**0.5 / 64, tf.constant(units, equation.dtype)
    trials = Hamiltonian(equation, equation.stand_in, shots, nudge, units).trials(state)
    if trials.unbounded_share() > 0.75:
        raise ValueError(RUNAWAY)
