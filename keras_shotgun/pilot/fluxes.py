"""What a surface that reflects does to u: its level is held weakly, or not at all."""

import numpy as np
import tensorflow as tf
from scipy import optimize

from keras_shotgun.basics import Array
from keras_shotgun.paths.sample import LEGS, Sample
from keras_shotgun.problem import State, surface
from keras_shotgun.problem.term import Wall


def _constant(sample: Sample, x: Array, level: float) -> State:
    t = sample.time_at(LEGS // 2)
    return State(t, tf.constant(x), tf.zeros_like(t) + level, tf.zeros_like(x))


def _gaps(sample: Sample, level: float, reach: float = 1.0) -> Array:
    state, units = _constant(sample, sample.edge, level), reach * sample.paths[0].std(axis=0)
    return np.nan_to_num(surface.value_gap(sample.equation, state, sample.normals, units))


def absorption(sample: Sample, level: float) -> float:
    """`Plan.absorption`, where u is about `level`."""
    equation = sample.equation
    if equation.playing(Wall) or not (equation.has_flux or equation.sides):
        return 1.0
    if not equation.has_surface:
        return 0.0
    state = _constant(sample, sample.edge, level)
    pull = np.abs(np.nan_to_num(surface.mismatch_and_slope(equation, state, sample.normals)[1]))
    if sample.normals is not None:
        pull *= np.linalg.norm(sample.normals * sample.paths[0].std(axis=0), axis=1, keepdims=True)
    return float(np.mean(np.where(surface.stops(equation, state.t, state.x), 1, pull / (1 + pull))))


def steady_level(sample: Sample, span: float) -> float:
    """The constant at which the surface takes away what the source adds in the time `span`."""

    def excess(level: float) -> float:
        source = np.nan_to_num(sample.equation.source(_constant(sample, sample.paths[0], level)))
        entering = _gaps(sample, level).mean() if sample.equation.has_surface else 0.0
        return float(entering - span * source.mean())

    side = np.sign(excess(0.0))
    for end in side * 10.0 ** np.arange(-8, 12, 2):
        if side * excess(end) < 0:
            return float(optimize.brentq(excess, 0, end, rtol=1e-2, xtol=1e-30, disp=False))
    return 0.0


def flux_variance(sample: Sample, level: float, crossings: float) -> float:
    """Returns the variance that a flux gives u: it grows like t at first, and then like t²."""
    stops = surface.stops(sample.equation, sample.time_at(LEGS // 2), tf.constant(sample.edge))
    gaps = np.where(stops, 0, _gaps(sample, level, crossings**0.5 + crossings / 4))
    return 0.25 * float(np.mean(gaps**2, dtype=float))
