"""How the source depends on u and on grad u."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.findings import Scales
from keras_shotgun.problem import State
from keras_shotgun.problem.operator import source_slopes
from keras_shotgun.sampling.sample import LEGS, Sample


def needs_steering(scales: Scales, sample: Sample) -> bool:
    """Whether the linearised drift can lead away from the plain paths."""
    equation = sample.equation
    if equation.control is not None or not equation.source_needs_gradient:
        return equation.control is not None
    t, x = sample.time_at(LEGS), tf.constant(sample.paths[-1])
    unit = scales.x_unit
    noise = Stream.start(0, 1, tf.range(len(x))).signs(equation.dim, equation.dtype)
    size = scales.u_scale / unit
    state = State(t, x, equation.terminal(x))
    pushes = [
        np.nan_to_num(source_slopes(equation, state._replace(grad_u=size * side))[1] / unit)
        for side in (noise, -noise)
    ]
    # A linear term is a drift in disguise, which matters once it outruns the noise.
    shift = equation.horizon * np.sqrt(np.mean(pushes[0] ** 2, axis=0).sum())
    return bool(
        shift > 2 or not np.allclose(pushes[0], pushes[1], rtol=1e-3, atol=1e-6 / equation.horizon)
    )


def exercise_rate(sample: Sample, time_scale: float) -> float:
    """A higher one has less bias, but turns more of the network's own error into a bias."""
    if not sample.equation.is_american:
        return 0.0
    discount = np.median(np.nan_to_num(_slopes_where_flat(sample)[0])).clip(0)
    return float(30 * (1 / time_scale + 2 * discount))


def is_singular_at_zero_gradient(sample: Sample) -> bool:
    return not np.isfinite(_slopes_where_flat(sample)[1]).all()


def _slopes_where_flat(sample: Sample) -> tuple[Tensor, Tensor]:
    equation, t, x = sample.equation, sample.time_at(1), tf.constant(sample.paths[1])
    return source_slopes(equation, State(t, x, equation.stand_in(t, x), tf.zeros_like(x)))
