"""An equation with an integral of u."""

from __future__ import annotations

import numpy as np
from keras import ops

from keras_shotgun import InitialValueProblem
from keras_shotgun.terms import Integral


def selection(dim: int = 5) -> InitialValueProblem:
    """The replicator-mutator equation, under which a normal density stays normal."""

    def squares(x):
        return ops.sum(x**2, axis=1, keepdims=True)

    def density(x):
        return ops.exp(-squares(x) / 0.1) / (0.1 * np.pi) ** (dim / 2)

    def exact(t, x):
        mixed = np.tanh(0.1 * t[:, 0])
        variance = 0.1 * (0.1 * mixed + 0.05) / (0.1 + 0.05 * mixed)
        return np.exp(-(x**2).sum(1) / (2 * variance)) / (2 * np.pi * variance) ** (dim / 2)

    mean_fitness = Integral(
        lambda u, y, u_y: u * squares(y) / 2 * u_y / density(y),
        move=lambda noise: 0.05**0.5 * noise,
        noise_dim=dim,
    )
    return InitialValueProblem.from_functions(
        dim, 1.0, 0.0, diffusion=lambda dw: 0.1 * dw, initial=density,
        reaction=lambda x, u: -u * squares(x) / 2, terms=[mean_fitness], exact=exact,
    )  # fmt: skip
