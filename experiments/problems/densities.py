"""Densities of diffusions between reflecting walls, each with points to judge it at.

Those in `HELD_BACK` played no part in any change.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from keras import ops
from scipy import interpolate, linalg

from keras_shotgun import FokkerPlanck
from keras_shotgun.domains import Box
from problems.awkward import Problem


def by_modes(low, high, drift, variance, initial, cells=1500) -> Callable:
    """p(t, x) from the modes of a finite-volume scheme. The functions take NumPy's `exp`."""

    @functools.cache
    def solved():
        edges, width = np.linspace(low, high, cells + 1, retstep=True)
        x, inner = edges[:-1] + width / 2, edges[1:-1]
        potential = np.append(0, np.cumsum(2 * drift(inner, np.exp) / variance(inner)) * width)
        rest = np.exp(potential) / variance(x)
        links = variance(inner) * np.sqrt(rest[1:] * rest[:-1]) / (2 * width**2)
        leaving = (np.append(links, 0) + np.append(0, links)) / rest
        rates, modes = linalg.eigh_tridiagonal(leaving, -links / np.sqrt(rest[1:] * rest[:-1]))
        sizes = modes.T @ (initial(x, np.exp) / np.sqrt(rest))
        return rates.clip(0), interpolate.CubicSpline(x, np.sqrt(rest)[:, None] * modes * sizes)

    return lambda t, x: np.sum(solved()[1](x[:, 0]) * np.exp(-solved()[0] * t), axis=1)


def on_an_interval(low, high, horizon, drift, variance, centre, width) -> FokkerPlanck:
    def initial(x, exp=ops.exp):
        return exp(-(((x - centre) / width) ** 2)) / (width * np.pi**0.5)

    return FokkerPlanck.from_functions(
        1, horizon, domain=Box(low, high), drift=drift, initial=initial,
        diffusion=lambda x, dw: variance(x) ** 0.5 * dw,
        exact=by_modes(low, high, drift, variance, initial),
    )  # fmt: skip


def two_wells() -> Problem:
    """A bead leaks from one trap into a lower one, as in fplanck's example. In nm and ms."""
    heat = 1.380649e-23 * 300
    diffusivity, depth, tilt = heat / (24e-11 * np.pi) * 1e15, 1.8e-20 / heat, 2e-23 / heat

    def drift(x, exp=ops.exp):
        pulls = (y * exp(-(y**2)) for y in ((x - 150) / 60, (x + 150) / 60))
        return diffusivity * (tilt - depth / 30 * sum(pulls))

    pde = on_an_interval(-300.0, 300.0, 100.0, drift, lambda x: 2 * diffusivity + 0 * x, -150, 30)
    return Problem(pde, [10.0, 30.0, 100.0], [-150.0, 0.0, 150.0])


def uneven_wells() -> Problem:
    """A quartic with two wells, and more noise to the right."""
    pde = on_an_interval(
        -1.7, 1.7, 30.0, lambda x, exp=None: x - x**3, lambda x: 0.2 + 0.04 * x, -1.0, 0.2
    )
    return Problem(pde, [1.0, 10.0, 30.0], [-1.0, 0.0, 1.0])


def tilted_trap() -> Problem:
    """A quartic trap with a steady push, from a cloud on its far side."""
    pde = on_an_interval(
        -2.0, 2.0, 3.0, lambda x, exp=None: 0.4 - x**3, lambda x: 0.5 + 0 * x, -0.8, 0.35
    )
    return Problem(pde, [0.5, 1.5, 3.0], [-0.8, 0.0, 0.8])


def cloud(dim: int, width: float) -> Problem:
    """A narrow normal density, which is drawn to the middle of a box far wider than it gets."""

    def density(t, x, exp=ops.exp, total=ops.sum):
        variance = 0.04 + (width**2 - 0.04) * exp(-2 * t)
        squares = total((x - 0.15 * exp(-t)) ** 2, axis=1, keepdims=True)
        return exp(-squares / (2 * variance)) / (2 * np.pi * variance) ** (dim / 2)

    pde = FokkerPlanck.from_functions(
        dim, 1.0, domain=Box(-1.0, 1.0), drift=lambda x: -x, diffusion=lambda dw: 0.08**0.5 * dw,
        initial=lambda x: density(0 * x[:, :1], x),
        exact=lambda t, x: density(t, x, np.exp, np.sum)[:, 0],
    )  # fmt: skip
    return Problem(pde, [0.1, 1.0], np.outer([0.0, 0.1, 0.2], np.ones(dim)))


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "two_wells": two_wells,
    "narrow_cloud_1": lambda: cloud(1, 0.01),
    "narrow_cloud_3": lambda: cloud(3, 0.05),
    "uneven_wells": uneven_wells,
}
HELD_BACK: dict[str, Callable[[], Problem]] = {"tilted_trap": tilted_trap}
