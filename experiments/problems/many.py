"""Prices and costs in 10 to 500 dimensions that are no sums of curves, with their value at x0."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops
from scipy import signal

from keras_shotgun import PDE
from keras_shotgun.terms import EarlyExercise, Event
from problems import nested
from problems.awkward import heston_call
from problems.decisions import Decision


def heston_basket() -> Decision:
    """A call on the mean of five independent assets, each with a variance of its own.

    Each asset's law at the horizon is the second difference of its call prices in the strike, and
    that of the sum is their convolution.
    """
    levels, wobbles = np.linspace(0.03, 0.09, 5), np.linspace(0.25, 0.45, 5)
    speed, leverage, rate = 2.0, -0.6, 0.03

    def diffusion(x: Any, dw: Any) -> Any:
        own = wobbles * (leverage * dw[:, :5] + (1 - leverage**2) ** 0.5 * dw[:, 5:])
        volatility = ops.sqrt(ops.relu(x[:, 5:]))
        return ops.concatenate([volatility * x[:, :5] * dw[:, :5], volatility * own], axis=1)

    pde = PDE.from_functions(
        10, 1.0, [100.0] * 5 + [*levels],
        drift=lambda x: ops.concatenate([rate * x[:, :5], speed * (levels - x[:, 5:])], axis=1),
        diffusion=diffusion,
        source=lambda u: rate * u,
        terminal=lambda x: ops.relu(ops.mean(x[:, :5], axis=1) - 100),
    )  # fmt: skip
    spacing, chances = 0.25, np.ones(1)
    strikes = np.arange(2.0, 500.0, spacing)
    for level, wobble in zip(levels, wobbles, strict=True):
        states = np.column_stack([100 / strikes, np.full(len(strikes), level)])
        calls = heston_call(
            np.ones((len(strikes), 1)), states, 1.0, speed, level, wobble, leverage, rate
        )
        chances = signal.fftconvolve(chances, np.exp(rate) * np.diff(strikes * calls, 2) / spacing)
    means = strikes[1] + spacing / 5 * np.arange(len(chances))
    return Decision(pde, (float(np.exp(-rate) * chances @ np.maximum(means - 100, 0)),))


def highest_rate_bond() -> Decision:
    """Discounted at the highest of 100 square-root rates with one noise; valued by Monte Carlo."""
    speeds, levels, volatilities = np.random.default_rng(0).random((3, 100))
    pde = PDE.from_functions(
        100, 1.0, 1.0, noise_dim=1,
        drift=lambda x: speeds * (levels - x),
        diffusion=lambda x, dw: volatilities * ops.sqrt(ops.abs(x)) * dw,
        source=lambda x, u: ops.max(x, axis=1, keepdims=True) * u,
        terminal=lambda: 1.0,
    )  # fmt: skip
    return Decision(pde, (0.30694,))


def unequal_bermudan(dim: int) -> Decision:
    """With the 95 % intervals of Becker, Cheridito and Jentzen (arXiv:1804.05394, Table 2)."""
    volatilities = 0.1 + np.arange(1, dim + 1) / (2 * dim)

    def payoff(x: Any) -> Any:
        return ops.relu(ops.max(x, axis=1) - 100)

    pde = PDE.from_functions(
        dim, 3.0, 100.0,
        drift=lambda x: -0.05 * x,
        diffusion=lambda x, dw: volatilities * x * dw,
        source=lambda u: 0.05 * u,
        terminal=payoff,
        terms=[EarlyExercise(payoff, np.arange(1, 10) / 3)],
    )  # fmt: skip
    return Decision(pde, {20: (149.480, 150.053), 100: (301.924, 303.843)}[dim])


def worst_of_autocallable() -> Decision:
    """Two years, with quarterly coupons and calls. Monte Carlo gives its value to 0.015."""
    spot, volatilities, dividends, root = nested.market(15, 1)

    def worst(x: Any) -> Any:
        return ops.min(x / spot, axis=1, keepdims=True)

    def paid(x: Any, level: float, otherwise: Any) -> Any:
        """The coupon, and the principal if the worst is above a level."""
        return ops.where(worst(x) >= 0.6, 3.0, 0.0) + ops.where(worst(x) >= level, 100.0, otherwise)

    pde = PDE.from_functions(
        15, 2.0, spot, spread=0.04 * spot,
        drift=lambda x: (nested.RATE - dividends) * x,
        diffusion=lambda x, dw: volatilities * x * (dw @ root.T),
        source=lambda u: nested.RATE * u,
        terminal=lambda x: paid(x, 0.5, 100 * worst(x)),
        terms=[Event(np.arange(1, 8) / 4, value=lambda x, u: paid(x, 0.85, u))],
    )  # fmt: skip
    return Decision(pde, (84.428, 84.458))


PROBLEMS: dict[str, Callable[[], Decision]] = {
    "heston_basket": heston_basket,
    "highest_rate_bond": highest_rate_bond,
    "unequal_bermudan_20": lambda: unequal_bermudan(20),
    "unequal_bermudan_100": lambda: unequal_bermudan(100),
    "worst_of_autocallable": worst_of_autocallable,
}
HELD_BACK: dict[str, Callable[[], Decision]] = {}
