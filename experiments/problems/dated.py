"""Contracts with dates, and with market data as tables. Each has its value at the start.

tests/dates/test_references.py computes those values again. Those in `HELD_BACK` played no part in
any change.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops
from scipy import special

from keras_shotgun import PDE
from keras_shotgun.curves import Curve, Surface
from keras_shotgun.terms import Barrier, EarlyExercise, Event
from problems.decisions import Decision, geometric_mean

LOCAL_VOLATILITY = (
    [0.25, 0.5, 1.0],
    [70, 85, 100, 115, 130],
    [[0.36, 0.28, 0.21, 0.17, 0.19], [0.33, 0.27, 0.22, 0.19, 0.19], [0.3, 0.26, 0.24, 0.22, 0.21]],
)
SEVEN_DIVIDENDS = np.arange(7) + 0.9, [6, 6.5, 7, 7.5, 8, 8, 8]


def prices(horizon, rate, payout, volatility, payoff, terms, correlation=0.0) -> PDE:
    """Black and Scholes's model, from 100, with one correlation for all pairs."""
    dim = np.size(volatility)
    factor = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(dim)).T * volatility
    return PDE.from_functions(
        dim, horizon, 100.0,
        drift=lambda x: (rate - payout) * x,
        diffusion=lambda x, dw: x * (dw @ factor),
        source=lambda u: rate * u,
        terminal=payoff,
        terms=terms,
    )  # fmt: skip


def call(x: Any) -> Any:
    return ops.relu(x - 100)


def dividends(times, amounts) -> Event:
    paid = Curve(times, amounts, "previous")
    return Event(times, move=lambda t, x: ops.relu(x - paid(t)))


def even(horizon: float, count: int) -> np.ndarray:
    return horizon * np.arange(1, count + 1) / count


def down_and_out(horizon: float, volatility: float, count: int) -> PDE:
    barrier = Barrier(lambda x: x - 95, times=even(horizon, count))
    return prices(horizon, 0.1, 0.0, volatility, call, [barrier])


def basket_down_and_out() -> PDE:
    barrier = Barrier(lambda x: geometric_mean(x) - 95, times=even(1.0, 12))
    volatility = np.linspace(0.15, 0.35, 50)
    return prices(1.0, 0.05, 0.01, volatility, lambda x: call(geometric_mean(x)), [barrier], 0.3)


def asian() -> PDE:
    """Černý and Kyriakou's. The second coordinate adds up the fixings."""
    first = np.array([1.0, 0.0])
    return PDE.from_functions(
        2, 1.0, [100.0, 0.0], noise_dim=1,
        drift=lambda x: 0.0367 * x * first,
        diffusion=lambda x, dw: 0.17801 * x * first * dw,
        source=lambda u: 0.0367 * u,
        terminal=lambda x: call(x[:, 1] / 13),
        terms=[Event(np.arange(13) / 12, move=lambda x: x + x[:, :1] * (1 - first))],
    )  # fmt: skip


def autocallable(dim: int) -> PDE:
    """On the worst of the assets: a quarterly coupon above 70, and repaid early above 100."""

    def worst(x):
        return ops.min(x, axis=1, keepdims=True)

    def coupon(x):
        return 2.5 * ops.cast(worst(x) >= 70, x.dtype)

    quarter = Event(
        even(2.0, 8)[:-1], value=lambda x, u: coupon(x) + ops.where(worst(x) >= 100, 100.0, u)
    )
    return prices(
        2.0, 0.03, 0.01, np.linspace(0.2, 0.3, dim),
        lambda x: coupon(x) + ops.where(worst(x) >= 60, 100.0, worst(x)), [quarter], 0.6,
    )  # fmt: skip


def callable_bond() -> PDE:
    """Under Vasicek's model. The coupon is paid first, and then the issuer may repay."""
    return PDE.from_functions(
        1, 10.0, 0.04,
        drift=lambda x: 0.2 * (0.05 - x),
        diffusion=lambda dw: 0.015 * dw,
        source=lambda x, u: x * u,
        terminal=lambda: 105.0,
        terms=[
            Event(np.arange(1, 10), value=lambda u: u + 5),
            Event(np.arange(2, 10), value=lambda u: ops.minimum(u, 100.0)),
        ],
    )  # fmt: skip


def local_volatility() -> PDE:
    surface = Surface(*LOCAL_VOLATILITY)
    return PDE.from_functions(
        1, 1.5, 100.0,
        drift=lambda x: 0.02 * x,
        diffusion=lambda t, x, dw: surface(t, x) * x * dw,
        source=lambda u: 0.03 * u,
        terminal=lambda x: ops.relu(x - 105),
    )  # fmt: skip


def term_structures() -> Decision:
    """A call under a rate and a volatility that jump, by Black's formula."""
    rate = Curve.from_zero_rates([0.25, 1.0, 2.0], [0.01, 0.04, 0.03])
    volatility = Curve([0.0, 0.4, 1.3], [0.35, 0.15, 0.25], "previous")
    pde = PDE.from_functions(
        1, 2.0, 100.0,
        drift=lambda t, x: rate(t) * x,
        diffusion=lambda t, x, dw: volatility(t) * x * dw,
        source=lambda t, u: rate(t) * u,
        terminal=call,
    )  # fmt: skip
    width = np.dot([0.4, 0.9, 0.7], volatility.values**2) ** 0.5
    shares, cash = special.ndtr(0.06 / width + np.array([width, -width]) / 2)
    return Decision(pde, (100 * (shares - np.exp(-0.06) * cash),))


PROBLEMS: dict[str, Callable[[], Decision]] = {
    "one_dividend": lambda: Decision(
        prices(1.0, 0.0, 0.0, 0.3, call, [dividends([0.9], [7])]), (9.0748001,)
    ),
    # Vellekoop and Nieuwenhuis (2006).
    "seven_dividends": lambda: Decision(
        prices(7.0, 0.06, 0.0, 0.25, call, [dividends(*SEVEN_DIVIDENDS)]), (19.482295,)
    ),
    "american_dividend": lambda: Decision(
        prices(1.0, 0.06, 0.0, 0.3, call, [dividends([0.5], [7]), EarlyExercise(call)]),
        (11.656449,),
    ),
    "asian": lambda: Decision(asian(), (4.881962,)),
    "callable_bond": lambda: Decision(callable_bond(), (98.85583,)),
    "local_volatility": lambda: Decision(local_volatility(), (10.064816,)),
    "barrier_25_dates": lambda: Decision(down_and_out(0.5, 0.2, 25), (6.631558,)),
    "barrier_250_dates": lambda: Decision(down_and_out(0.5, 0.2, 250), (6.04355,)),
    "basket_barrier_50": lambda: Decision(basket_down_and_out(), (5.121241,)),
    # Two standard errors of plain Monte Carlo on each side.
    "autocallable_3": lambda: Decision(autocallable(3), (97.794, 97.806)),
    "autocallable_10": lambda: Decision(autocallable(10), (90.297, 90.329)),
}
HELD_BACK: dict[str, Callable[[], Decision]] = {
    "barrier_50_dates": lambda: Decision(down_and_out(0.2, 0.3, 50), (4.906789,)),
    "term_structures": term_structures,
}
