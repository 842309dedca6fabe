"""Prices and costs in 10 to 500 dimensions that are no sums of curves, with their value at x0."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from keras import ops
from scipy import signal, special, stats

from keras_shotgun import PDE
from keras_shotgun.terms import Barrier, EarlyExercise, Event, Jumps
from problems import nested, regression
from problems.awkward import heston_call


class Price(NamedTuple):
    """`published` is u(0, x0), or an interval for it. A Bermudan has a `contract` to regress on."""

    pde: Any
    published: tuple[float, ...]
    contract: regression.Contract | None = None
    has_deltas: bool = False  # whether that contract is small enough to give them

    def truth(self) -> tuple[float, float]:
        return min(self.published), max(self.published)


def heston_basket() -> Price:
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
    return Price(pde, (float(np.exp(-rate) * chances @ np.maximum(means - 100, 0)),))


def highest_rate_bond() -> Price:
    """Discounted at the highest of 100 square-root rates with one noise; valued by Monte Carlo."""
    speeds, levels, volatilities = np.random.default_rng(0).random((3, 100))
    pde = PDE.from_functions(
        100, 1.0, 1.0, noise_dim=1,
        drift=lambda x: speeds * (levels - x),
        diffusion=lambda x, dw: volatilities * ops.sqrt(ops.abs(x)) * dw,
        source=lambda x, u: ops.max(x, axis=1, keepdims=True) * u,
        terminal=lambda: 1.0,
    )  # fmt: skip
    return Price(pde, (0.30694,))


def unequal_bermudan(dim: int) -> Price:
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
    return Price(
        pde,
        {20: (149.480, 150.053), 100: (301.924, 303.843)}[dim],
        regression.max_call(volatilities),
    )


def worst_of_autocallable() -> Price:
    """Two years, with quarterly coupons and calls. Monte Carlo gives its value to 0.015."""
    spot, volatilities, dividends, root = nested.market(15, 1)

    def worst(x: Any) -> Any:
        return ops.min(x / spot, axis=1, keepdims=True)

    def paid(x: Any, level: float, otherwise: Any) -> Any:
        """The coupon, and the principal if the worst is above a level."""
        coupon = 3 * ops.cast(worst(x) >= 0.6, x.dtype)
        return coupon + ops.where(worst(x) >= level, 100.0, otherwise)

    def exact(t: Any, x: Any) -> Any:
        """By 131,072 antithetic paths, which is good to about 0.3 % of how u varies."""
        values = np.empty(len(x))
        for now in np.unique(t):
            dates = np.arange(np.ceil(4 * now - 1e-4).clip(1), 9) / 4
            spans = np.diff(dates, prepend=now).clip(0)[:, None, None]
            shocks = np.random.default_rng(0).standard_normal((len(dates), 15, 2**16), "float32")
            moves = (volatilities[:, None] * root).astype("float32") @ shocks * spans**0.5
            growth = (nested.RATE - dividends - volatilities**2 / 2)[:, None] * spans
            factors = np.exp(
                np.cumsum(np.dstack([growth + moves, growth - moves]), 0), dtype="float32"
            )
            for row in np.flatnonzero(t[:, 0] == now):
                least = (factors * (x[row] / spot).astype("float32")[:, None]).min(axis=1)
                u = np.where(least[-1] >= 0.5, 100, 100 * least[-1]) + 3 * (least[-1] >= 0.6)
                for level in least[-2::-1]:
                    u = np.where(level >= 0.85, 100, np.exp(-nested.RATE / 4) * u) + 3 * (
                        level >= 0.6
                    )
                values[row] = np.exp(-nested.RATE * spans[0, 0, 0]) * u.mean(dtype=float)
        return values

    pde = PDE.from_functions(
        15, 2.0, spot, spread=0.04 * spot, exact=exact,
        drift=lambda x: (nested.RATE - dividends) * x,
        diffusion=lambda x, dw: volatilities * x * (dw @ root.T),
        source=lambda u: nested.RATE * u,
        terminal=lambda x: paid(x, 0.5, 100 * worst(x)),
        terms=[Event(np.arange(1, 8) / 4, value=lambda x, u: paid(x, 0.85, u))],
    )  # fmt: skip
    return Price(pde, (84.428, 84.458))


def bermudan_swaption() -> Price:
    """On ten yearly rates. Longstaff and Schwartz's lower bound gives its value to 0.006."""
    fixings = np.arange(1.0, 11)
    correlation = 0.3 + 0.7 * np.exp(-0.12 * abs(fixings[:, None] - fixings))
    root, rates = np.linalg.cholesky(correlation), 0.03 + 0.012 * (1 - np.exp(-fixings / 4))
    volatilities = 0.18 + 0.12 * np.exp(-fixings / 5)

    def before(t: Any, times: Any) -> Any:
        return ops.cast(t < times, t.dtype)

    def drift(t: Any, x: Any) -> Any:
        noises = before(t, fixings) * volatilities * x
        return noises * ((noises / (1 + x)) @ np.triu(correlation))

    def source(t: Any, x: Any, u: Any) -> Any:
        running = (before(t, fixings + 1) - before(t, fixings)) * x
        return u * ops.log(1 + ops.sum(running, axis=1, keepdims=True) + 0.03 * before(t, 1.0))

    def swap(t: Any, x: Any) -> Any:
        left = before(t, fixings + 0.5)
        discounts = ops.exp(-(left * ops.log(1 + x)) @ np.triu(np.ones((10, 10))))
        return ops.relu(100 * ops.sum(left * (x - 0.04) * discounts, axis=1))

    pde = PDE.from_functions(
        10, 10.0, rates, spread=0.05 * rates, drift=drift, source=source,
        diffusion=lambda t, x, dw: before(t, fixings) * volatilities * x * (dw @ root.T),
        terminal=lambda x: 100 * ops.relu(x[:, 9] - 0.04) / (1 + x[:, 9]),
        terms=[EarlyExercise(swap, fixings)],
    )  # fmt: skip
    return Price(pde, (4.438,), regression.swaption(rates, volatilities, correlation), True)


def smiling_basket_put() -> Price:
    """A Bermudan put on five stocks with a local volatility, after a test of HighDimPDE.jl.

    Stopping early gains only below a mean of 50, so its value is the European's.
    """

    def diffusion(t: Any, x: Any, dw: Any) -> Any:
        smile = 1.2 - ops.exp(-0.1 * t - (ops.exp(0.05 * t) * x - 100) ** 2 / 1000)
        return 0.6 * ops.exp(-0.05 * ops.sqrt(t)) * smile * x * dw

    def payoff(x: Any) -> Any:
        return ops.relu(100 - ops.mean(x, axis=1))

    pde = PDE.from_functions(
        5, 1.0, 100.0, drift=lambda x: -0.05 * x, diffusion=diffusion, terminal=payoff,
        source=lambda u: 0.05 * u,
        terms=[EarlyExercise(payoff, np.arange(1, 11) / 10)],
    )  # fmt: skip
    return Price(pde, (6.42348,))


def knock_out_best_of() -> Price:
    """A call on the best of ten independent assets, which is void once any has fallen by 40 %.

    Each asset's chance to end below a level without a touch follows from the reflection principle.
    """
    volatilities = np.linspace(0.15, 0.3, 10)
    pde = PDE.from_functions(
        10, 1.0, 100.0,
        diffusion=lambda x, dw: volatilities * x * dw,
        terminal=lambda x: ops.relu(ops.max(x, axis=1) - 110),
        terms=[Barrier(lambda x: ops.min(x, axis=1) - 60)],
    )  # fmt: skip

    def alive_below(levels: Any) -> Any:
        def above(level: Any) -> Any:
            plain, mirrored = (
                special.ndtr(np.log(start / level) / volatilities - volatilities / 2)
                for start in (100, 60**2 / 100)
            )
            return plain - 100 / 60 * mirrored

        return np.prod(above(60.0) - above(levels[:, None]), axis=1)

    chances = alive_below(np.arange(110.05, 700, 0.1))
    return Price(pde, (float(0.1 * np.sum(chances[-1] - chances)),))


# These two played no part in any change.


def two_sector_bermudan() -> Price:
    """A Bermudan call on the better of two geometric means of eight unequal assets.

    The means move as the two assets of Becker, Cheridito and Jentzen (2019) do, so their interval
    holds.
    """
    shape = np.concatenate([np.linspace(1, 2, 8), np.linspace(1, 1.3, 8)]).reshape(2, 8)
    volatilities = np.ravel(1.6 * shape / np.linalg.norm(shape, axis=1, keepdims=True))
    sectors = np.kron(np.eye(2), np.full((8, 1), 1 / 8))

    def payoff(x: Any) -> Any:
        return ops.relu(ops.max(ops.exp(ops.log(x) @ sectors), axis=1) - 100)

    pde = PDE.from_functions(
        16, 3.0, 100.0,
        drift=lambda x: (volatilities**2 / 2 - 0.07) * x,
        diffusion=lambda x, dw: volatilities * x * dw,
        source=lambda u: 0.05 * u,
        terminal=payoff,
        terms=[EarlyExercise(payoff, np.arange(1, 10) / 3)],
    )  # fmt: skip
    return Price(pde, (13.880, 13.910))


def crashing_max_call() -> Price:
    """A call on the best of twelve independent assets, which all crash together now and then."""
    volatilities, rate, mean, scatter = np.linspace(0.15, 0.35, 12), 0.5, -0.2, 0.1
    growth = -rate * np.expm1(mean + scatter**2 / 2)
    pde = PDE.from_functions(
        12, 1.0, 100.0,
        drift=lambda x: growth * x,
        diffusion=lambda x, dw: volatilities * x * dw,
        terminal=lambda x: ops.relu(ops.max(x, axis=1) - 130),
        terms=[Jumps(rate, lambda x, noise: x * ops.exp(mean + scatter * noise), 1)],
    )  # fmt: skip
    # The price is the integral of the chance that the best is above each level.
    levels, (nodes, weights) = np.linspace(130, 900, 7701), np.polynomial.hermite_e.hermegauss(24)
    chances = 0.0
    for count in range(10):
        logs = np.log(levels / 100)[:, None] - count * mean - count**0.5 * scatter * nodes - growth
        below = special.ndtr(logs[..., None] / volatilities + volatilities / 2).prod(axis=2)
        chances += stats.poisson.pmf(count, rate) * (1 - below @ weights / weights.sum())
    return Price(pde, (float((chances[1:] + chances[:-1]) @ np.diff(levels) / 2),))


PROBLEMS: dict[str, Callable[[], Price]] = {
    "heston_basket": heston_basket,
    "highest_rate_bond": highest_rate_bond,
    "unequal_bermudan_20": lambda: unequal_bermudan(20),
    "unequal_bermudan_100": lambda: unequal_bermudan(100),
    "worst_of_autocallable": worst_of_autocallable,
    "bermudan_swaption": bermudan_swaption,
    "smiling_basket_put": smiling_basket_put,
    "knock_out_best_of": knock_out_best_of,
}
HELD_BACK: dict[str, Callable[[], Price]] = {
    "two_sector_bermudan": two_sector_bermudan,
    "crashing_max_call": crashing_max_call,
}
