"""Payoffs and costs on many unequal, correlated coordinates that are not sums of curves.

Each nests its reductions and kinks in another way. The truth is a mean over Sobol points.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from keras import ops
from scipy import special, stats

from keras_shotgun import PDE

RATE = 0.03
# These give a value to about 2e-4 of its variation, and the deltas to about 1e-3.
_POINTS, _POINTS_FOR_DELTAS = 2**16, 2**20


class Nested(NamedTuple):
    """An equation with its `exact`, and what returns its gradient at x0."""

    pde: Any
    deltas: Callable[[], Any]


class Market(NamedTuple):
    """Lognormal assets, whose correlation matrix is `root` times its transpose."""

    spot: Any
    vol: Any
    dividend: Any
    root: Any


def market(dim: int, seed: int) -> Market:
    """Unequal spots and volatilities, with one strong factor and four weak ones."""
    rng = np.random.default_rng(seed)
    spot = np.round(np.exp(rng.uniform(np.log(20), np.log(450), dim)), 2)
    vol = np.round(rng.uniform(0.18, 0.42, dim), 3)
    dividend = np.round(rng.uniform(0, 0.04, dim), 3)
    factors = np.column_stack([rng.uniform(0.55, 0.8, dim), rng.uniform(-0.25, 0.25, (dim, 4))])
    correlation = factors @ factors.T
    np.fill_diagonal(correlation, 1)
    return Market(spot, vol, dividend, np.linalg.cholesky(correlation))


def sobol_shocks(root: Any, count: int) -> Any:
    """Correlated normals, (count, dim), from Sobol points along the principal axes."""
    variances, axes = np.linalg.eigh(root @ root.T)
    normals = special.ndtri(stats.qmc.Sobol(len(root), seed=0).random(count).clip(1e-10, 1 - 1e-10))
    return (normals @ (axes * np.sqrt(variances))[:, ::-1].T).astype("float32")


def _with_truth(value: Callable[..., float], root: Any, bump: Any, **parts: Any) -> Nested:
    """`value(time left, x, shocks)` is the solution. Central differences of it give the deltas."""
    shocks = functools.cache(lambda count: tf.constant(sobol_shocks(root, count)))

    def exact(t: Any, x: Any) -> Any:
        return np.array([value(1 - s, y, shocks(_POINTS)) for s, y in zip(t[:, 0], x, strict=True)])

    def deltas() -> Any:
        up, down = (
            np.array([value(1.0, y, shocks(_POINTS_FOR_DELTAS)) for y in pde.x0 + np.diag(move)])
            for move in (bump, -bump)
        )
        return (up - down) / (2 * bump)

    pde = PDE.from_functions(dim=len(root), horizon=1.0, exact=exact, **parts)
    return Nested(pde, deltas)


def european(assets: Market, payoff: Callable[[Any], Any]) -> Nested:
    """A claim for one year on the assets' performances: each price over its spot."""
    spot, vol, dividend, root = assets

    def value(left: float, x: Any, shocks: Any) -> float:
        logs = np.log(x / spot) + (RATE - dividend - vol**2 / 2) * left
        paid = payoff(tf.exp(shocks * (vol * max(left, 0) ** 0.5) + logs))
        return float(np.exp(-RATE * left) * np.mean(paid, dtype=float))

    return _with_truth(
        value, root, 0.01 * spot, x0=spot, spread=0.04 * spot,
        drift=lambda x: (RATE - dividend) * x,
        diffusion=lambda x, dw: vol * x * (dw @ root.T),
        source=lambda u: RATE * u,
        terminal=lambda x: payoff(x / spot),
    )  # fmt: skip


def steered(root: Any, cost: Callable[[Any], Any]) -> Nested:
    """The least mean of `cost` and of a quadratic effort, by the formula of Cole and Hopf."""

    def value(left: float, x: Any, shocks: Any) -> float:
        costs = np.asarray(cost(shocks * max(left, 0) ** 0.5 + x), float)
        return float(np.log(len(costs)) - special.logsumexp(-costs))

    return _with_truth(
        value, root, np.full(len(root), 0.02), x0=0.0, spread=0.1,
        diffusion=lambda dw: dw @ root.T,
        source=lambda z: ops.sum(z**2, axis=1) / 2,
        terminal=cost,
    )  # fmt: skip


def worst_of_put() -> Nested:
    return european(market(15, 1), lambda s: 100 * ops.relu(0.8 - ops.min(s, axis=1)))


def range_call() -> Nested:
    """A call on the gap between the best and the worst."""
    return european(
        market(12, 2), lambda s: 100 * ops.relu(ops.max(s, axis=1) - ops.min(s, axis=1) - 0.6)
    )


def capped_calls() -> Nested:
    """The mean of one call on each asset, up to a cap."""
    return european(
        market(20, 3), lambda s: 100 * ops.minimum(ops.mean(ops.relu(s - 1), axis=1), 0.2)
    )


def best_of_baskets() -> Nested:
    """A call on the best of four sectors."""
    weights = np.kron(np.eye(4), np.full((6, 1), 1 / 6))
    return european(market(24, 4), lambda s: 100 * ops.relu(ops.max(s @ weights, axis=1) - 1.05))


def protected_basket() -> Nested:
    """A put on the mean, which pays only if some asset ends below a barrier."""

    def payoff(s: Any) -> Any:
        return ops.where(ops.min(s, axis=1) < 0.6, 100 * ops.relu(1 - ops.mean(s, axis=1)), 0.0)

    return european(market(10, 5), payoff)


def largest_miss() -> Nested:
    """The cost of the coordinate that ends farthest from zero."""
    root = market(16, 6).root * np.linspace(0.5, 1.0, 16)[:, None]
    return steered(root, lambda x: ops.max(ops.abs(x - np.linspace(-0.5, 0.5, 16)), axis=1))


def best_of_worsts() -> Nested:
    """A put on the best of three sectors, each of which is as good as its worst asset."""

    def payoff(s: Any) -> Any:
        worst = ops.min(ops.reshape(s, (-1, 3, 5)), axis=2)
        return 100 * ops.relu(0.95 - ops.max(worst, axis=1))

    return european(market(15, 12), payoff)


# These five played no part in any change.


def dispersion_call() -> Nested:
    """A call on the mean distance of the assets from their own mean."""

    def payoff(s: Any) -> Any:
        distances = ops.abs(s - ops.mean(s, axis=1, keepdims=True))
        return 100 * ops.relu(ops.mean(distances, axis=1) - 0.15)

    return european(market(18, 11), payoff)


def sector_floors() -> Nested:
    """The mean of a put on the worst asset of each of four sectors, less an excess."""

    def payoff(s: Any) -> Any:
        puts = [ops.relu(0.9 - ops.min(s[:, k : k + 4], axis=1)) for k in range(0, 16, 4)]
        return 100 * ops.relu(sum(puts) / 4 - 0.05)

    return european(market(16, 16), payoff)


def collared_product() -> Nested:
    """A call on the product of the assets' collared performances, written as a loop."""

    def payoff(s: Any) -> Any:
        product = 1.0
        for asset in range(10):
            product *= ops.clip(s[:, asset], 0.7, 1.3) ** 0.2
        return 100 * ops.relu(product - 0.9)

    return european(market(10, 13), payoff)


def outperformance() -> Nested:
    """A call on how far the best of 30 assets beats their weighted mean."""
    weights = np.linspace(1, 3, 30) / 60
    return european(
        market(30, 14),
        lambda s: 100 * ops.relu(ops.max(s, axis=1) - ops.sum(s * weights, axis=1) - 0.4),
    )


def shortfall_norm() -> Nested:
    """The cost of the length of the shortfalls, beside a soft maximum of the coordinates."""
    root = market(20, 15).root * np.linspace(0.9, 0.4, 20)[:, None]

    def cost(x: Any) -> Any:
        shortfalls = ops.relu(np.linspace(-0.3, 0.6, 20) - x)
        return ops.sqrt(1 + ops.sum(shortfalls**2, axis=1)) + ops.logsumexp(2 * x, axis=1) / 4

    return steered(root, cost)


PROBLEMS: dict[str, Callable[[], Nested]] = {
    "worst_of_put": worst_of_put,
    "range_call": range_call,
    "capped_calls": capped_calls,
    "best_of_baskets": best_of_baskets,
    "protected_basket": protected_basket,
    "largest_miss": largest_miss,
    "best_of_worsts": best_of_worsts,
}
HELD_BACK: dict[str, Callable[[], Nested]] = {
    "dispersion_call": dispersion_call,
    "sector_floors": sector_floors,
    "collared_product": collared_product,
    "outperformance": outperformance,
    "shortfall_norm": shortfall_norm,
}
