"""Equations whose solutions depend on all their coordinates, and on no one summary of them.

Those in `HELD_BACK` played no part in any change.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops
from scipy import interpolate, linalg, special

from keras_shotgun import PDE


def total(x: Any) -> Any:
    return ops.sum(x, axis=1, keepdims=True)


def brownian(dim: int, x0: float = 0.0, controlled: bool = False, **parts: Any) -> Any:
    """Unit noise over a unit of time. A `controlled` particle pays |a|² / 2 for the drift a."""
    cost = {"source": lambda grad_u: total(grad_u**2) / 2} if controlled else {}
    return PDE.from_functions(dim, 1.0, x0, diffusion=lambda dw: dw, **cost, **parts)


def rotation(dim: int, rng: np.random.Generator) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(dim, dim)))[0]


def waves(dim: int = 60, turned: bool = False) -> Any:
    """Heat, from one wave along each coordinate, or along each of as many `turned` axes."""
    rng = np.random.default_rng(2)
    number, phase = rng.uniform(0.5, 2.5, dim), rng.uniform(0, 6, dim)
    axes = rotation(dim, rng) if turned else None

    def angle(x: Any) -> Any:
        return (x @ axes if turned else x) * number + phase

    return brownian(
        dim,
        terminal=lambda x: total(ops.sin(angle(x))),
        exact=lambda t, x: np.sum(np.exp(number**2 * (t - 1) / 2) * np.sin(angle(x)), axis=1),
    )


def double_wells(dim: int = 30) -> Any:
    """Particles steered from one well to the other. exp(-u) is a product of linear solutions."""
    depths, grid, roots = np.linspace(0.5, 2, dim), np.linspace(-3, 3, 1201), np.linspace(0, 1, 201)
    inner, hop, profiles = abs(grid) <= 2.4, 0.5 / (grid[1] - grid[0]) ** 2, []
    for depth in depths:
        potential = depth * (grid**2 - 1) ** 2 / 4
        rise = np.diff(potential)
        leaving = hop * (np.append(np.exp(-rise), 0) + np.append(0, np.exp(rise)))
        rates, modes = linalg.eigh_tridiagonal(-leaving, np.full(len(rise), hop))
        amounts = modes.T @ np.exp(-potential - (grid - 1) ** 2 / 2)
        evolved = modes[inner] @ (amounts[:, None] * np.exp(rates[:, None] * roots**2))
        values = -np.log(evolved) - potential[inner, None]
        profiles.append(interpolate.RectBivariateSpline(grid[inner], roots**2, values))
    return brownian(
        dim, -1.0, controlled=True,
        drift=lambda x: (x - x**3) * depths,
        terminal=lambda x: total((x - 1) ** 2) / 2,
        exact=lambda t, x: sum(p.ev(x[:, i], 1 - t[:, 0]) for i, p in enumerate(profiles)),
    )  # fmt: skip


def dense_regulator(dim: int = 150) -> Any:
    """A controlled particle whose final cost is a quadratic form of full rank."""
    rng = np.random.default_rng(3)
    axes, costs = rotation(dim, rng), rng.uniform(0.1, 2, dim)

    def exact(t: Any, x: Any) -> Any:
        easing = 1 + costs * (1 - t)
        return np.sum(costs / easing * (x @ axes) ** 2 + np.log(easing), axis=1) / 2

    root = axes * np.sqrt(costs / 2)
    return brownian(dim, 0.5, True, terminal=lambda x: total((x @ root) ** 2), exact=exact)


def option_book(dim: int = 40, trades: int = 60) -> Any:
    """Exchange options on random pairs of correlated assets, priced by Margrabe's formula."""
    rng = np.random.default_rng(5)
    volatility, amounts = rng.uniform(0.15, 0.45, dim), rng.normal(size=trades)
    got, given = np.transpose([rng.choice(dim, 2, replace=False) for _ in range(trades)])
    loadings = volatility[:, None] * np.linalg.cholesky(0.3 + 0.7 * np.eye(dim))
    swaps = np.eye(dim)[:, got] - np.eye(dim)[:, given]

    def exact(t: Any, x: Any) -> Any:
        width = np.linalg.norm(swaps.T @ loadings, axis=1) * np.sqrt(np.maximum(1 - t, 1e-14))
        lead = np.log(x) @ swaps / width
        above, below = special.ndtr(lead + width / 2), special.ndtr(lead - width / 2)
        return (x[:, got] * above - x[:, given] * below) @ amounts

    return PDE.from_functions(
        dim, 1.0, 100.0,
        drift=lambda x: 0.02 * x,
        diffusion=lambda x, dw: x * (dw @ loadings.T),
        source=lambda u: 0.02 * u,
        terminal=lambda x: total(ops.relu(x @ swaps) * amounts),
        exact=exact,
    )  # fmt: skip


def mixture(dim: int = 50, modes: int = 10) -> Any:
    """Minus the log density of a Gaussian mixture under noise, as in a diffusion model."""
    centres = 0.35 * np.random.default_rng(4).normal(size=(dim, modes))

    def exact(t: Any, x: Any) -> Any:
        variance = 1.5 - t
        logits = (x @ centres - np.sum(centres**2, axis=0) / 2) / variance
        rest = np.sum(x**2, axis=1) / (2 * variance[:, 0]) + dim / 2 * np.log(2 * variance[:, 0])
        return rest - special.logsumexp(logits, axis=1)

    def terminal(x: Any) -> Any:
        return total(x**2)[:, 0] - ops.logsumexp(x @ (2 * centres) - np.sum(centres**2, 0), axis=1)

    return brownian(dim, controlled=True, terminal=terminal, exact=exact)


def ridge_source(dim: int = 20, count: int = 30) -> Any:
    """Heat from nothing, fed by waves in random directions."""
    rng = np.random.default_rng(6)
    vectors, phase = rng.normal(size=(dim, count)) * 1.3 / dim**0.5, rng.uniform(0, 6, count)
    rates = np.sum(vectors**2, axis=0) / 2
    return brownian(
        dim,
        source=lambda x: -total(ops.cos(x @ vectors + phase)),
        terminal=lambda: 0.0,
        exact=lambda t, x: (-np.expm1(rates * (t - 1)) / rates * np.cos(x @ vectors + phase)).sum(
            1
        ),
    )


def bumps(dim: int = 8, count: int = 6) -> Any:
    """Heat, from Gaussian bumps: no sum of profiles along directions."""
    rng = np.random.default_rng(7)
    centres, heights = 0.6 * rng.normal(size=(count, dim)), rng.normal(size=count)

    def exact(t: Any, x: Any) -> Any:
        variance, distances = 3 - t, np.sum((x[:, None] - centres) ** 2, axis=2)
        return (2 / variance) ** (dim / 2) * np.exp(-distances / (2 * variance)) @ heights

    def terminal(x: Any) -> Any:
        return total(ops.exp(-ops.sum((x[:, None] - centres) ** 2, axis=2) / 4) * heights)

    return brownian(dim, terminal=terminal, exact=exact)


def chain(dim: int = 40) -> Any:
    """Heat, from a cosine of the gap between each two neighbours."""
    stiffness = np.random.default_rng(8).uniform(0.5, 1.2, dim - 1)
    return brownian(
        dim,
        terminal=lambda x: total(ops.cos((x[:, 1:] - x[:, :-1]) * stiffness)),
        exact=lambda t, x: (np.exp(stiffness**2 * (t - 1)) * np.cos(np.diff(x) * stiffness)).sum(1),
    )


def spinning(dim: int = 24) -> Any:
    """One wave along each coordinate at the horizon, which the drift turns."""
    rng = np.random.default_rng(9)
    spin, phase = rng.normal(size=(dim, dim)) * 0.4 / dim**0.5, rng.uniform(0, 6, dim)
    spin -= spin.T
    rates, modes = np.linalg.eigh(1j * spin)

    def exact(t: Any, x: Any) -> Any:
        moved = ((x @ modes) * np.exp(-1j * rates * (1 - t)) @ modes.conj().T).real
        return np.exp((t[:, 0] - 1) / 2) * np.sin(moved + phase).sum(1)

    return brownian(
        dim, drift=lambda x: x @ spin, terminal=lambda x: total(ops.sin(x + phase)), exact=exact
    )


def basket_book(dim: int = 100, trades: int = 25) -> Any:
    """Calls on random baskets of normal assets, priced by Bachelier's formula."""
    rng = np.random.default_rng(10)
    baskets = rng.normal(size=(dim, trades)) / dim**0.5
    strikes, amounts = 0.5 * rng.normal(size=trades), rng.normal(size=trades)

    def exact(t: Any, x: Any) -> Any:
        width = np.linalg.norm(baskets, axis=0) * np.sqrt(np.maximum(1 - t, 1e-14))
        lead = (x @ baskets - strikes) / width
        density = np.exp(-(lead**2) / 2) / np.sqrt(2 * np.pi)
        return width * (lead * special.ndtr(lead) + density) @ amounts

    return brownian(
        dim, terminal=lambda x: total(ops.relu(x @ baskets - strikes) * amounts), exact=exact
    )


def soft_controls(dim: int = 1000) -> Any:
    """Controlled particles, each of which is rewarded for leaving zero in either direction."""
    rng = np.random.default_rng(11)
    slope, middle = rng.uniform(0.5, 1.5, dim), 0.5 * rng.normal(size=dim)

    def exact(t: Any, x: Any) -> Any:
        return -np.sum(np.log(np.cosh(slope * (x - middle))) + slope**2 * (1 - t) / 2, axis=1)

    def terminal(x: Any) -> Any:
        return -total(ops.log(ops.cosh((x - middle) * slope)))

    return brownian(dim, controlled=True, terminal=terminal, exact=exact)


def exchange_book(dim: int = 12) -> Any:
    """The right to swap each of some lognormal assets for the next, by Margrabe's formula."""
    volatility = np.linspace(0.15, 0.4, dim)

    def exact(t: Any, x: Any) -> Any:
        width = np.hypot(volatility[1:], volatility[:-1]) * np.sqrt(np.maximum(1 - t, 1e-20))
        lead = np.log(x[:, 1:] / x[:, :-1]) / width + width / 2
        return np.sum(x[:, 1:] * special.ndtr(lead) - x[:, :-1] * special.ndtr(lead - width), 1)

    return PDE.from_functions(
        dim, 1.0, 100.0,
        diffusion=lambda x, dw: x * dw * volatility,
        terminal=lambda x: total(ops.relu(x[:, 1:] - x[:, :-1])),
        exact=exact,
    )  # fmt: skip


def factor_bond(dim: int = 20) -> Any:
    """A five-year bond, where the short rate is a sum of Ornstein-Uhlenbeck factors."""
    speed, noise = np.geomspace(0.1, 1.5, dim), np.linspace(0.004, 0.01, dim)

    def exact(t: Any, x: Any) -> Any:
        once, twice = (-np.expm1(-k * speed * (5 - t)) / (k * speed) for k in (1, 2))
        variance = (noise / speed) ** 2 * (5 - t - 2 * once + twice)
        return np.exp(np.sum(variance / 2 - once * x, axis=1))

    return PDE.from_functions(
        dim, 5.0, 0.002,
        drift=lambda x: -x * speed,
        diffusion=lambda dw: dw * noise,
        source=lambda x, u: total(x) * u,
        terminal=lambda: 1.0,
        exact=exact,
    )  # fmt: skip


PROBLEMS: dict[str, Callable[..., Any]] = {
    "waves": waves,
    "double_wells": double_wells,
    "dense_regulator": dense_regulator,
    "mixture": mixture,
    "option_book": option_book,
    "turned_waves": lambda dim=30: waves(dim, turned=True),
    "ridge_source": ridge_source,
    "bumps": bumps,
    "chain": chain,
    "spinning": spinning,
    "basket_book": basket_book,
    "soft_controls": soft_controls,
}
HELD_BACK: dict[str, Callable[..., Any]] = {
    "exchange_book": exchange_book,
    "factor_bond": factor_bond,
}
