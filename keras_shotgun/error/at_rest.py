"""The error of a density at rest, from its residual and the time that the process takes to mix.

No wall ends the paths of its linearised equation, and their weights spread without bound. So the
walker cannot measure it. A residual r moves mass for about the mixing time, and so the error is
taken to be r times that time. This is an order of magnitude, and errs on the high side.
"""

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.basics import Array, Stream
from keras_shotgun.basics.randomness import CHECK_STEP
from keras_shotgun.error.derivatives import exact_generator
from keras_shotgun.findings import TINY
from keras_shotgun.problem import surface

# The pairs of likely points, and the places between each pair, at which to look for a barrier.
_PAIRS, _PLACES = 64, 16


def error_at_rest(solution: Solution, x: Array) -> tuple[float, float]:
    """Returns the root mean square errors of u and of sigma^T grad u over the points `x`."""
    equation, domain = solution.inputs.equation, solution.inputs.equation.domain
    assert domain is not None
    t, stream = tf.constant(0 * x[:, :1]), Stream.start(1, CHECK_STEP, tf.range(len(x)))
    local = exact_generator(solution, t, tf.constant(x))
    residual = _root_mean_square(solution.residuals(local, stream))
    noise = equation.diffusion(local.state, stream.fork(0).signs(equation.noise_dim, x.dtype.name))
    variances = np.mean(np.square(noise), axis=0) + TINY
    if equation.has_surface:  # a current through the walls acts as a source that is spread out
        edge, normal = (
            f(stream, x.shape[1], x.dtype.name) for f in (domain.surface, domain.normals)
        )
        currents = surface.mismatch(equation, solution.state(t, edge, True)[0], normal)
        residual += _root_mean_square(currents) * np.sum(variances / (np.ptp(x, axis=0) + TINY))
    error = residual * _mixing_time(solution, x, local.state.u.numpy()[:, 0], variances)
    # The error's energy is about twice its product with the residual.
    return error, (2 * error * residual) ** 0.5


def _mixing_time(solution: Solution, x: Array, density: Array, variances: Array) -> float:
    """Returns the time to diffuse across the density, times the odds against its top barrier."""
    chances = density.clip(0).astype(float) + TINY
    rows = np.random.default_rng(0).choice(len(x), (2, _PAIRS), p=chances / chances.sum())
    first, second = x[rows]
    is_stated = np.arange(x.shape[1]) < solution.inputs.equation.stated.dim
    way = np.linspace(0, 1, _PLACES)[:, None, None] * (second - first) * is_stated
    between = tf.constant((first + way).reshape(-1, x.shape[1]), x.dtype)
    heights = solution.call(0 * between[:, :1], between).numpy().reshape(_PLACES, _PAIRS)
    odds = np.minimum(heights[0], heights[-1]) / np.maximum(heights.min(axis=0), TINY)
    return float(np.max(np.mean(way[-1] ** 2, axis=0) / variances) * max(odds.max(), 1))


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(values, float)))))
