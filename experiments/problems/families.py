"""Equations with `parameters`. Those in `HELD_BACK` played no part in any change."""

from __future__ import annotations

import numpy as np
from keras import ops
from scipy.special import ndtr

from keras_shotgun import PDE, InitialValueProblem
from keras_shotgun.boundaries import Dirichlet, Flux
from keras_shotgun.domains import Box
from keras_shotgun.terms import Barrier
from problems.awkward import heston_call


def black_call(forward, strike, variance) -> np.ndarray:
    width = np.sqrt(np.maximum(variance, 1e-20))
    middle = np.log(forward / strike) / width
    return forward * ndtr(middle + width / 2) - strike * ndtr(middle - width / 2)


def puts() -> PDE:
    """Berner, Dablander and Grohs's (2020), who ask for spots from 9 to 10."""
    return PDE.from_functions(
        1, 1.0, 9.5, 0.3,
        diffusion=lambda x, dw, vol: vol * x * dw,
        terminal=lambda x, strike: ops.relu(strike - x),
        exact=lambda t, x, vol, strike: black_call(strike, x, vol**2 * (1 - t)),
        parameters={"vol": (0.1, 0.6), "strike": (10, 12)},
    )  # fmt: skip


def heston() -> PDE:
    """Calls. In over half of this family the variance can touch zero."""

    def drift(x, kappa, theta):
        return ops.concatenate([0 * kappa, kappa * (theta - x[:, 1:])], axis=1)

    def diffusion(x, dw, xi, rho):
        mixed = rho * dw[:, :1] + ops.sqrt(1 - rho**2) * dw[:, 1:]
        return ops.sqrt(ops.relu(x[:, 1:])) * ops.concatenate([x[:, :1] * dw[:, :1], xi * mixed], 1)

    def exact(t, x, kappa, theta, xi, rho, strike):
        return heston_call(1 - t, x, strike, kappa, theta, xi, rho)

    ranges = {"kappa": (1, 3), "theta": (0.02, 0.08), "xi": (0.2, 0.8), "rho": (-0.9, -0.1)}
    return PDE.from_functions(
        2, 1.0, [100.0, 0.04], [3.0, 0.01],
        drift=drift,
        diffusion=diffusion,
        terminal=lambda x, strike: ops.relu(x[:, :1] - strike),
        exact=exact,
        parameters=ranges | {"strike": (80, 120)},
    )  # fmt: skip


def knock_outs() -> PDE:
    """Down-and-out calls at the money, by the method of images."""

    def exact(t, x, vol, level):
        variance = vol**2 * (1 - t)
        return black_call(x, 100, variance) - x / level * black_call(level**2 / x, 100, variance)

    return PDE.from_functions(
        1, 1.0, 100.0, 2.0,
        diffusion=lambda x, dw, vol: vol * x * dw,
        terminal=lambda x: ops.relu(x - 100),
        terms=[Barrier(lambda x, level: x - level)],
        exact=exact,
        parameters={"vol": (0.15, 0.4), "level": (75, 95)},
    )  # fmt: skip


def rods() -> PDE:
    """One end is held at a temperature, and the other is insulated."""

    def exact(t, x, conductivity, held):
        return held + np.exp(-conductivity * t * np.pi**2 / 4) * np.sin(np.pi * x / 2)

    return InitialValueProblem.from_functions(
        1, 1.0,
        domain=Box(0, 1),
        diffusion=lambda dw, conductivity: ops.sqrt(2 * conductivity) * dw,
        initial=lambda x, held: held + ops.sin(np.pi * x / 2),
        boundary=[Dirichlet(lambda held: held, where=lambda x: x < 0.5), Flux(0)],
        exact=exact,
        parameters={"conductivity": (0.2, 1.5), "held": (-1, 1)},
    )  # fmt: skip


def regulators(dim: int = 50) -> PDE:
    """Quadratic costs, over the price of control. The Cole-Hopf transform gives u."""

    def exact(t, x, strength):
        growth = 1 + 4 * strength * (1 - t)
        return np.sum(x**2, axis=1, keepdims=True) / growth + dim * np.log(growth) / (2 * strength)

    return PDE.from_functions(
        dim, 1.0, 0.0, 0.5,
        diffusion=lambda dw: 2**0.5 * dw,
        source=lambda grad_u, strength: strength * ops.sum(grad_u**2, axis=1, keepdims=True),
        terminal=lambda x: ops.sum(x**2, axis=1),
        exact=exact,
        parameters={"strength": (0.05, 0.5)},
    )  # fmt: skip


PROBLEMS = {"puts": puts, "heston": heston}
HELD_BACK = {"knock_outs": knock_outs, "rods": rods, "regulators": regulators}
