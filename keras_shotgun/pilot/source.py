"""How the coefficients depend on u and on grad u."""

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.findings import Scales
from keras_shotgun.paths.sample import LEGS, Sample
from keras_shotgun.problem import PDEAdapter, State
from keras_shotgun.problem.operator import source_slopes
from keras_shotgun.problem.term import Steering

# With more, the spreads of paths differ by under a tenth.
_MANY_NOISES = 256


def needs_steering(scales: Scales, sample: Sample) -> bool:
    """Whether the linearised drift can lead away from the plain paths."""
    equation = sample.equation
    if equation.playing(Steering) or not equation.gradient_steers:
        return equation.gradient_steers
    t, x = sample.time_at(LEGS), tf.constant(sample.paths[-1])
    unit = scales.x_unit
    noise = Stream.start(0, 1, tf.range(len(x))).signs(equation.dim, equation.dtype)
    size = scales.u_scale / unit
    state = State(t, x, equation.terminal(x))
    by_gradient = [
        np.nan_to_num(source_slopes(equation, state._replace(grad_u=size * side))[1] / unit)
        for side in (noise, -noise)
    ]
    # A linear term is a drift in disguise, which matters once it outruns the noise.
    shift = equation.horizon * np.sqrt(np.mean(by_gradient[0] ** 2, axis=0).sum())
    return bool(
        shift > 2
        or not np.allclose(by_gradient[0], by_gradient[1], rtol=1e-3, atol=1e-6 / equation.horizon)
    )


def is_singular_at_zero_gradient(sample: Sample) -> bool:
    """Returns whether the source has no derivative at ∇u = 0, as a norm has none."""
    return not np.isfinite(slopes_where_flat(sample)[1]).all()


def slopes_where_flat(sample: Sample) -> tuple[Tensor, Tensor]:
    """Returns the source's derivatives in u and in ∇u, at ∇u = 0."""
    equation, t, x = sample.equation, sample.time_at(1), tf.constant(sample.paths[1])
    return source_slopes(equation, State(t, x, equation.initial_guess(t, x), tf.zeros_like(x)))


def needs_varied_noise(equation: PDEAdapter) -> bool:
    """Returns whether u sets the size of very many noises.

    All paths from a point then spread alike, so none shows how u changes with that spread. But an
    error in u moves them in just that direction.
    """
    reads_u = {"u", "grad_u"} & {*equation.names["diffusion"]}
    return bool(reads_u) and equation.noise_dim > _MANY_NOISES
