"""How fast an equation acts at each point."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.problem.adapter import PDEAdapter
from keras_shotgun.problem.operator import source_slopes
from keras_shotgun.problem.state import State


class Rates(NamedTuple):
    """Each is one over a time, shape (n,)."""

    noise: Tensor  # to spread a coordinate by its unit
    drift: Tensor  # to carry it as far
    damping: Tensor  # for the source to undo a change of u, or zero if it amplifies it


def local_rates(equation: PDEAdapter, state: State, units: Tensor) -> Rates:
    """Returns how fast the noise and the drift cross a unit of x, and how fast u is damped."""
    by_u, by_gradient = source_slopes(equation, state)
    # Two fixed probes, which are exact for up to two noises and for independent ones.
    probes = np.ones((2, equation.noise_dim), equation.dtype)
    probes[1, 1::2] = -1
    first, second = (equation.diffusion(state, 0 * state.t + dw) / units for dw in probes)
    noise = tf.reduce_mean(tf.square(first) + tf.square(second), axis=1) / 2
    drift = tf.reduce_max(tf.abs(equation.drift(state) - by_gradient) / units, axis=1)
    return Rates(noise, drift, tf.nn.relu(by_u[:, 0]))
