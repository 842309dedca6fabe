"""Equations whose solutions depend on all their coordinates, and on no one summary of them.

Those in `HELD_BACK` played no part in any change.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops
from scipy import interpolate, linalg, special, stats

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


def parting(dim: int = 100) -> Any:
    """Waves under Beneš's drift c tanh(c x), whose paths part like two of the drifts ±c."""
    rng = np.random.default_rng(12)
    sharpness, number, phase = rng.uniform([2, 0.5, 0], [4, 1.5, 6], (dim, 3)).T

    def exact(t: Any, x: Any) -> Any:
        up, down = (np.sin(number * (x + s * sharpness * (1 - t)) + phase) for s in (1, -1))
        mixed = down + special.expit(2 * sharpness * x) * (up - down)
        return np.sum(np.exp(number**2 * (t - 1) / 2) * mixed, axis=1)

    return brownian(
        dim,
        drift=lambda x: ops.tanh(x * sharpness) * sharpness,
        terminal=lambda x: total(ops.sin(x * number + phase)),
        exact=exact,
    )


def call_on_lognormals(means: Any, loadings: Any, strike: float) -> Any:
    """E(Σ exp(means + loadings N) - strike)⁺, for (n, k) and (n, k, noises).

    It is in closed form along the sum's main factor, and by Sobol points across it.
    """
    factor = np.einsum("nk,nkj->nj", np.exp(means), loadings)
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    noise = special.ndtri(stats.qmc.Sobol(loadings.shape[2], seed=0).random(256))
    noise, slopes = np.vstack([noise, -noise]), np.einsum("nkj,nj->nk", loadings, factor)[:, None]
    across = noise @ loadings.transpose(0, 2, 1) - (factor @ noise.T)[..., None] * slopes
    parts, edge = np.exp(means[:, None] + across), np.zeros((len(means), len(noise), 1))
    for _ in range(6):  # Newton's method for where the sum meets the strike
        terms = parts * np.exp(slopes * edge)
        level = terms.sum(2, keepdims=True)
        edge -= np.log(level / strike) * level / (terms * slopes).sum(2, keepdims=True)
        edge = edge.clip(-40, 40)
    paid = (parts * np.exp(slopes**2 / 2) * special.ndtr(slopes - edge)).sum(2)
    return (paid - strike * special.ndtr(-edge[..., 0])).mean(1)


def arithmetic_book(dim: int = 10) -> Any:
    """Long and short calls on four arithmetic baskets of correlated prices."""
    rng = np.random.default_rng(13)
    volatility, shares = rng.uniform(0.15, 0.45, dim), rng.dirichlet(np.ones(dim), 4)
    strikes, amounts = np.array([90.0, 100, 105, 115]), np.array([1.0, -0.5, 2, -1])
    loadings = volatility[:, None] * np.linalg.cholesky(0.4 + 0.6 * np.eye(dim))

    def exact(t: Any, x: Any) -> Any:
        left = np.maximum(1 - t, 1e-12)
        means, spread = np.log(x) + (0.03 - volatility**2 / 2) * left, left[..., None] ** 0.5
        calls = [
            call_on_lognormals(means + np.log(basket), spread * loadings, strike)
            for basket, strike in zip(shares, strikes, strict=True)
        ]
        return np.exp(-0.03 * left[:, 0]) * (amounts @ calls)

    return PDE.from_functions(
        dim, 1.0, 100.0,
        drift=lambda x: 0.03 * x,
        diffusion=lambda x, dw: x * (dw @ loadings.T),
        source=lambda u: 0.03 * u,
        terminal=lambda x: total(ops.relu(x @ shares.T - strikes) * amounts),
        exact=exact,
    )  # fmt: skip


def bond_option(dim: int = 4) -> Any:
    """A two-year call on a coupon bond, where the short rate is a sum of Gaussian factors."""
    speed, noise = np.geomspace(0.05, 1.2, dim), np.linspace(0.006, 0.012, dim)
    years, payments = np.arange(1.0, 6)[:, None], np.array([0.02] * 4 + [1.02])

    def durations(left: Any) -> Any:
        return [-np.expm1(-k * speed * left) / (k * speed) for k in (1, 2)]

    def convexity(left: Any) -> Any:
        once, twice = durations(left)
        return np.sum((noise / speed) ** 2 * (left - 2 * once + twice), axis=1) / 2

    exposures, levels = durations(years)[0], convexity(years) + np.log(payments)

    def exact(t: Any, x: Any) -> Any:
        left = np.maximum(2 - t, 1e-12)
        once, twice = durations(left)
        forward = x * np.exp(-speed * left) - noise**2 * (once - twice) / speed
        loadings = -exposures * (noise * np.sqrt(twice))[:, None]
        call = call_on_lognormals(levels - forward @ exposures.T, loadings, 1.03)
        return np.exp(convexity(left) - np.sum(once * x, axis=1)) * call

    return PDE.from_functions(
        dim, 2.0, 0.008,
        drift=lambda x: -x * speed,
        diffusion=lambda dw: dw * noise,
        source=lambda x, u: total(x) * u,
        terminal=lambda x: ops.relu(total(ops.exp(-(x @ exposures.T) + levels)) - 1.03),
        exact=exact,
    )  # fmt: skip


def steered_string(dim: int = 12) -> Any:
    """Beads joined by springs, steered to either of two shapes. exp(-u) is two Gaussians."""
    springs = 0.5 * (np.eye(dim, k=1) + np.eye(dim, k=-1)) - np.eye(dim) * 1.1
    rates, modes = np.linalg.eigh(springs)
    shapes = 0.8 * np.sin(np.pi * np.outer([1, 2], np.linspace(0.1, 0.9, dim)))

    def exact(t: Any, x: Any) -> Any:
        variances = 1 + np.expm1(2 * rates * (1 - t)) / (2 * rates)
        gaps = (x @ modes) * np.exp(rates * (1 - t)) - (shapes @ modes)[:, None]
        return -special.logsumexp(-np.sum(gaps**2 / variances + np.log(variances), 2) / 2, axis=0)

    def terminal(x: Any) -> Any:
        return -ops.log(sum(ops.exp(-total((x - shape) ** 2) / 2) for shape in shapes))

    return brownian(dim, 0.0, True, drift=lambda x: x @ springs, terminal=terminal, exact=exact)


def joint_survival(dim: int = 8) -> Any:
    """The chance that none of some firms defaults, each by a probit in its own credit index."""
    slopes, levels = np.linspace(0.6, 1.6, dim), np.linspace(2.6, 1.8, dim)
    return brownian(
        dim,
        terminal=lambda x: ops.prod((1 + ops.erf((x * slopes + levels) / 2**0.5)) / 2, axis=1),
        exact=lambda t, x: np.prod(
            special.ndtr((x * slopes + levels) / np.sqrt(1 + slopes**2 * (1 - t))), axis=1
        ),
    )


def joint_waves(dim: int = 16) -> Any:
    """Heat, from a product of shallow waves, one along each coordinate."""
    number, phase = np.linspace(0.5, 1.5, dim), np.linspace(0, 5, dim)
    return brownian(
        dim,
        terminal=lambda x: ops.prod(1 + 0.3 * ops.cos(x * number + phase), axis=1),
        exact=lambda t, x: np.prod(
            1 + 0.3 * np.exp(number**2 * (t - 1) / 2) * np.cos(x * number + phase), axis=1
        ),
    )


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
    "long_chain": lambda dim=1000: chain(dim),
    "parting": parting,
    "joint_survival": joint_survival,
}
HELD_BACK: dict[str, Callable[..., Any]] = {
    "exchange_book": exchange_book,
    "factor_bond": factor_bond,
    "arithmetic_book": arithmetic_book,
    "bond_option": bond_option,
    "steered_string": steered_string,
    "joint_waves": joint_waves,
}
