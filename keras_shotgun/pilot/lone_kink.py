"""Whether g is a function of the index with one kink."""

import functools

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.features.hinges import fit_hinges
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.kink import index_at
from keras_shotgun.basics import Array, Tensor
from keras_shotgun.paths.sample import Sample
from keras_shotgun.problem import gradient_of

# A single kink must explain this share of g's slopes along the index.
_LEAST_EXPLAINED = 0.8
# Of the noise's reach: a kink whose place differs more from point to point is not one of the index.
_MOST_SCATTER = 2e-3


def _corners(inputs: Inputs, t: Tensor, x: Tensor, reach: float) -> Array:
    """The index at the kink close to each point, by bisection across it."""
    index = functools.partial(index_at, inputs, t)
    normal = gradient_of(index, x)[1]
    way = normal * inputs.scales.units(x) ** 2
    way *= reach / 4 / tf.reduce_sum(way * normal, axis=1, keepdims=True)

    def slope(x: Tensor) -> Tensor:
        return tf.reduce_sum(gradient_of(inputs.terminal, x)[1] * way, axis=1, keepdims=True)

    low, high = x - way, x + way
    for _ in range(14):
        middle = (low + high) / 2
        below = tf.abs(slope(middle) - slope(low)) < tf.abs(slope(middle) - slope(high))
        low, high = tf.where(below, middle, low), tf.where(below, high, middle)
    return index(low).numpy()


def lone_kink(inputs: Inputs, sample: Sample) -> Array | None:
    """`Summaries.kink`, with the jump in units of the reach and of u's scale."""
    equation, (t, x) = inputs.equation, sample.late()
    if inputs.plan.terminal != "kinked" or "index" not in inputs.plan.features:
        return None
    if equation.is_bounded or equation.has_decisions or not equation.timed:
        return None  # u then has layers of other kinds, which the hinges would only disturb
    units = inputs.scales.units(x)
    index, normal = gradient_of(lambda x: index_at(inputs, t, x), x)
    along, slopes = normal * units, gradient_of(equation.terminal, x)[1] * units
    slopes = np.sum(slopes * along, 1, keepdims=True) / (np.sum(along**2, 1, keepdims=True) + 1e-30)
    rows, explained = fit_hinges(index.numpy(), slopes)
    noise = equation.transposed_diffusion(equation.path_state(equation.initial_guess, t, x), normal)
    corner, _, jump = rows[:, 0]
    near = np.argsort(np.abs(index[:, 0] - corner))[: len(x) // 4]
    reach = np.sqrt(equation.horizon * np.sum(noise**2, axis=1, dtype=float)[near].mean())
    if not (explained > _LEAST_EXPLAINED and reach > 0):
        return None
    corners = _corners(inputs, t[:1], tf.gather(x, near[:8]), reach)
    if not np.ptp(corners) < _MOST_SCATTER * reach:
        return None
    return np.array([np.median(corners), reach, jump * reach / float(inputs.scales.u_scale[0])])
