"""Whether an equation is that of a reversible process's density."""

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.findings import PathBounds
from keras_shotgun.pilot.sample import first_points
from keras_shotgun.problem import PDEAdapter, State, gradient_of, surface
from keras_shotgun.problem.transforms.rest_shape import log_shape, process_drift, variances

# Each coordinate costs a copy of every point of the quadrature.
_MOST_DIMENSIONS = 16
# Of the terms that must cancel: above float32's rounding, and below any likely fit's error.
_MISMATCH = 1e-4
# If g is more than so many times as large as the shape at rest that it settles to, their ratio
# would span more orders of magnitude than u itself.
_LARGEST_RATIO = 1e3
# A shape whose logarithm varies less is flat, and dividing by it would gain nothing.
_LEAST_RANGE = 1e-2
# The exponential of a larger number would overflow in float32.
_LARGEST_LOGARITHM = 80


def has_rest_shape(equation: PDEAdapter, starts: Array | None) -> bool:
    """Returns whether the equation is linear, and solved by a shape that its drift gives."""
    named = {name for part in ("drift", "diffusion", "source") for name in equation.names[part]}
    is_plain = (
        equation.timed and equation.users is equation and not (equation.terms or equation.sides)
    )
    has_flow = equation.has("source") or equation.has_flux
    if not (is_plain and has_flow and named <= {"x", "u", "dw"}) or equation.coupled:
        return False
    if equation.dim > _MOST_DIMENSIONS:
        return False
    x = tf.constant(first_points(equation, PathBounds(starts), 64))
    if equation.has_paths:
        noise = Stream.start(0, 1, tf.range(len(x))).normal(equation.noise_dim, equation.dtype)
        x += equation.diffusion(State(0 * x[:, :1], x), noise * equation.horizon**0.5 / 8)
    with np.errstate(all="ignore"):
        if not (_solves_equation(equation, x) and _meets_fluxes(equation)):
            return False
        logarithm, slope = gradient_of(lambda x: log_shape(equation, x), x)
        shape, g = np.exp(logarithm, dtype=float), np.abs(equation.terminal(x), dtype=float)
        is_bounded = np.max(g / shape) * shape.sum() <= _LARGEST_RATIO * g.sum()
        is_uneven = (
            np.ptp(logarithm) > _LEAST_RANGE and np.abs(logarithm).max() < _LARGEST_LOGARITHM
        )
    dim = equation.stated.dim  # q may depend on parameters too
    is_gradient = _cancel(slope[:, :dim], -process_drift(equation, x)[1][:, :dim])
    return bool(is_uneven and is_bounded and is_gradient)


def _solves_equation(equation: PDEAdapter, x: Tensor) -> bool:
    t, slope = 0 * x[:, :1], process_drift(equation, x)[1]
    state, terms = State(t, x), [tf.reduce_sum(equation.drift(State(t, x)) * slope, 1, True)]
    noises = [equation.diffusion(state, t + dw) for dw in np.eye(equation.noise_dim, dtype="f")]
    for noise in noises:
        along, bend = gradient_of(lambda x, n=noise: process_drift(equation, x)[1] * n, x)  # type: ignore[misc]
        terms += [tf.reduce_sum(along, 1, True) ** 2 / 2, tf.reduce_sum(bend * noise, 1, True) / 2]
    sizes = np.abs(equation.terminal(x)).max() * np.array([1, -0.3, 3]) + 1e-20
    sources = [equation.source(State(t, x, t + size, 0 * x)) / size for size in sizes]
    spread = sum(noise * tf.reduce_sum(noise * slope, 1, True) for noise in noises)
    is_diagonal = _cancel(spread, -variances(equation, x) * slope)
    return is_diagonal and all(_cancel(*terms, -source) for source in sources)


def _meets_fluxes(equation: PDEAdapter) -> bool:
    if not (equation.has_flux and equation.domain):
        return True
    stream, domain = Stream.start(0, 0, tf.range(256)), equation.domain
    x, normal = (f(stream, equation.dim, equation.dtype) for f in (domain.surface, domain.normals))
    t, slope = equation.horizon * stream.uniform(1, equation.dtype), process_drift(equation, x)[1]
    u = stream.fork(1).normal(1, equation.dtype) * np.abs(equation.terminal(x)).max() + 1e-10
    gaps = surface.mismatch(equation, State(t, x, u, u * slope), normal) / u
    gaps = np.where(surface.stops(equation, t, x), 0, gaps)
    return bool(np.abs(gaps).max() <= _MISMATCH * np.abs(slope).max())


def _cancel(*terms: Tensor) -> bool:
    return bool(np.abs(sum(terms)).max() <= _MISMATCH * np.abs(terms).max())
