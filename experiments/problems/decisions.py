"""Early exercise and controls. Most reduce to one dimension, where finite differences give u.

Those in `HELD_BACK` played no part in any change.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from keras import ops
from scipy import interpolate

from keras_shotgun import PDE, pdes
from keras_shotgun.terms import Barrier, Control, EarlyExercise


class Decision(NamedTuple):
    """`published` is u(0, x0), or an interval for it. `best` is the best control at (t, x)."""

    pde: Any
    published: tuple[float, ...] | None = None
    best: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None

    def truth(self) -> tuple[float, float]:
        known = self.published or self.pde.exact(np.zeros((1, 1)), self.pde.x0[None])
        return min(known), max(known)


def on_a_grid(low, high, horizon, variance, change, payoff, dates=(), cells=1200) -> Callable:
    """u(t, y) by explicit steps of -du/dt = change(y, u, u_y, u_yy).

    `variance` bounds that of y. `payoff(y)` may be had at the horizon, and on the `dates`; if those
    are None, at any time.
    """

    @functools.cache
    def solved() -> Any:
        y, width = np.linspace(low, high, cells + 1, retstep=True)
        between = int(2.5 * variance * horizon / width**2 / 1800) + 1
        dt, u = horizon / 1800 / between, payoff(y)
        stops = set() if dates is None else {round(date / dt) for date in dates}
        kept, floor = [u], u
        for step in range(1800 * between - 1, -1, -1):
            slope, bend = (u[2:] - u[:-2]) / (2 * width), np.diff(u, 2) / width**2
            u = u + dt * np.pad(change(y[1:-1], u[1:-1], slope, bend), 1)
            u = np.maximum(u, floor) if dates is None or step in stops else u
            if step % between == 0:
                kept.append(u)
        return interpolate.RegularGridInterpolator(
            (np.linspace(0, horizon, 1801), y), np.array(kept[::-1])
        )

    return lambda t, y: solved()(np.column_stack([t[:, 0].clip(0, horizon), y.clip(low, high)]))


def lognormal(growth, volatility, source) -> Callable:
    """`change` in the logarithm of a geometric Brownian motion, with source(u, x u_x)."""
    return lambda y, u, slope, bend: (
        growth * slope + volatility**2 / 2 * (bend - slope) - source(u, slope)
    )


def log_mean(x: np.ndarray) -> np.ndarray:
    return np.log(x).mean(axis=1)


def geometric_mean(x: Any) -> Any:
    return ops.exp(ops.mean(ops.log(x), axis=1))


def put(dates=None, barrier=None, borrowing=0.0) -> Decision:
    """Longstaff and Schwartz's. The hedge's cash earns `borrowing` less than the rate."""

    def payoff(x):
        return ops.relu(40 - x)

    def source(u, held):
        return 0.06 * u - borrowing * (u - held + abs(u - held)) / 2

    low, change = np.log(barrier or 10), lognormal(0.06, 0.2, source)
    grid = on_a_grid(low, np.log(160), 1.0, 0.04, change, lambda y: (40 - np.exp(y)).clip(0), dates)
    pde = PDE.from_functions(
        1, 1.0, 40.0,
        drift=lambda x: 0.06 * x,
        diffusion=lambda x, dw: 0.2 * x * dw,
        source=(lambda x, u, grad_u: source(u, x * grad_u)) if borrowing else lambda u: 0.06 * u,
        terminal=payoff,
        terms=[EarlyExercise(payoff, dates)] + [Barrier(lambda x: x - barrier)] * bool(barrier),
        exact=lambda t, x: grid(t, log_mean(x)),
    )  # fmt: skip
    return Decision(pde)


def heston_put() -> Decision:
    """Ikonen and Toivanen's, at the money."""
    mixing = np.array([[1, 0.9 * 0.1], [0, 0.9 * 0.99**0.5]])

    def payoff(x):
        return ops.relu(10 - x[:, 0])

    def diffusion(x, dw):
        return (
            ops.sqrt(ops.relu(x[:, 1:])) * (x * np.array([1, 0]) + np.array([0, 1])) * (dw @ mixing)
        )

    pde = PDE.from_functions(
        2, 0.25, [10.0, 0.0625],
        drift=lambda x: x * np.array([0.1, -5]) + np.array([0, 5 * 0.16]),
        diffusion=diffusion,
        source=lambda u: 0.1 * u,
        terminal=payoff,
        terms=[EarlyExercise(payoff)],
    )  # fmt: skip
    return Decision(pde, (0.520030,))


def geometric_call(dim: int) -> Decision:
    """Sirignano and Spiliopoulos's."""
    factor = np.linalg.cholesky(0.75 + 0.25 * np.eye(dim))
    volatility = 0.25 * (0.75 + 0.25 / dim) ** 0.5
    change = lognormal(-0.02 - (0.25**2 - volatility**2) / 2, volatility, lambda u, held: 0)
    grid = on_a_grid(
        *np.log([100 / 8, 800]), 2.0, 0.0625, change, lambda y: (np.exp(y) - 100).clip(0), None
    )

    def payoff(x):
        return ops.relu(geometric_mean(x) - 100)

    pde = PDE.from_functions(
        dim, 2.0, 100.0,
        drift=lambda x: -0.02 * x,
        diffusion=lambda x, dw: 0.25 * x * (dw @ factor.T),
        terminal=payoff,
        terms=[EarlyExercise(payoff)],
        exact=lambda t, x: grid(t, log_mean(x)),
    )  # fmt: skip
    return Decision(pde)


# The 95 % intervals of Becker, Cheridito and Jentzen (2019).
MAX_CALLS = {
    2: (13.880, 13.910),
    5: (26.138, 26.174),
    50: (69.560, 69.945),
    500: (116.210, 116.685),
}


def max_call(dim: int) -> Decision:
    return Decision(pdes.BermudanMaxCall(dim), MAX_CALLS[dim])


def uncertain_volatility(dim: int) -> Decision:
    def change(y, u, slope, bend):
        each = (bend / dim - slope) / 2
        return each * np.where(each > 0, 0.04, 0.01)

    reach = 1.2 / dim**0.5 + 0.15
    grid = on_a_grid(
        *(np.log(100) + np.array([-reach, reach])), 1.0, 0.04 / dim, change,
        lambda y: (np.exp(y) - 90).clip(0, 20), cells=2000,
    )  # fmt: skip
    pde = pdes.UncertainVolatility(dim)
    pde.exact = lambda t, x: grid(t, log_mean(x))
    return Decision(pde)


def merton(**settings: Any) -> Decision:
    pde = pdes.MertonPortfolio(**settings)
    shares = pde.premium / pde.volatility**2 / pde.aversion
    return Decision(
        pde, best=lambda t, x: np.hstack([shares + 0 * t, 1 / pde._wealth_over_consumption(t)])
    )


def regulator(dim: int = 50, controls: int = 10) -> Decision:
    known = pdes.LinearQuadratic(dim, controls=controls)

    def best(t, x):
        slopes = [known.exact(t, x + step) - known.exact(t, x - step) for step in known.B.T / 4]
        return -np.transpose(slopes)

    pde = PDE.from_functions(
        dim, 1.0, 1.0,
        drift=lambda x, control: x @ known.A.T + control @ known.B.T,
        diffusion=lambda dw: dw @ known.C.T,
        source=lambda x, control: -ops.sum(x @ known.Q * x, axis=1) - ops.sum(control**2, axis=1),
        terminal=known.terminal,
        terms=[Control(controls)],
        exact=known.exact,
    )  # fmt: skip
    return Decision(pde, best=best)


def bounded_regulator(cost: float = 0.25) -> Decision:
    """Without a `cost`, the best control is at one bound or the other."""

    def push(slope):
        return (-slope / (2 * cost + 1e-12)).clip(-1, 1)

    def change(y, u, slope, bend):
        return push(slope) * slope + cost * push(slope) ** 2 + y**2 + 0.125 * bend

    grid = on_a_grid(-5, 6, 1.0, 0.25, change, np.square, cells=2200)
    pde = PDE.from_functions(
        1, 1.0, 1.0,
        drift=lambda control: control,
        diffusion=lambda dw: 0.5 * dw,
        source=lambda x, control: -(x**2) - cost * control**2,
        terminal=lambda x: x**2,
        terms=[Control(1, -1, 1)],
        exact=lambda t, x: grid(t, x[:, 0]),
    )  # fmt: skip

    def best(t, x):
        return push((pde.exact(t, x + 0.01) - pde.exact(t, x - 0.01)) / 0.02)[:, None]

    return Decision(pde, best=best)


def liquidation() -> Decision:
    """Almgren and Chriss's: no noise reaches the inventory, x[1]. The cash is left out of u."""

    def rate(t):
        return 2 / np.tanh(2 * (1 - t) + np.arctanh(2 / 5))

    pde = PDE.from_functions(
        2, 1.0, [10.0, 1.0], noise_dim=1,
        drift=lambda control: control * np.array([0, -1]),
        diffusion=lambda dw: dw * np.array([1, 0]),
        source=lambda x, control: (control - x[:, :1]) * control + 4 * x[:, 1:] ** 2,
        terminal=lambda x: x[:, 1] * (x[:, 0] - 5 * x[:, 1]),
        terms=[Control(1, goal="max")],
        exact=lambda t, x: x[:, 1] * (x[:, 0] - rate(t[:, 0]) * x[:, 1]),
    )  # fmt: skip
    return Decision(pde, best=lambda t, x: rate(t) * x[:, 1:])


def saver(aversion=2.0, horizon=40.0, paid=8.0, wealth=10.0) -> Decision:
    """Merton's investor with an income. The control is a share of wealth and the income to come."""
    rate, premium, volatility = 0.03, 0.07, 0.2
    growth = rate + (premium / volatility) ** 2 / (2 * aversion)

    def means(t, x, exp=ops.exp):
        return x + paid / rate * (1 - exp(-rate * (horizon - t)))

    def utility(x):
        return x ** (1 - aversion) / (1 - aversion)

    pde = PDE.from_functions(
        1, horizon, wealth,
        drift=lambda t, x, control: rate * x + paid + premium * control * means(t, x),
        diffusion=lambda t, x, control, dw: volatility * control * means(t, x) * dw,
        terminal=utility,
        terms=[Control(1, goal="max")],
        exact=lambda t, x: utility(means(t, x, np.exp) * np.exp(growth * (horizon - t)))[:, 0],
    )  # fmt: skip
    return Decision(pde, best=lambda t, x: 0 * t + premium / volatility**2 / aversion)


def exponential_saver(aversion=0.05, horizon=25.0) -> Decision:
    """The control is the amount in the stock, and the utility is -exp(-aversion x)."""
    premium, volatility = 0.06, 0.2
    pde = PDE.from_functions(
        1, horizon, 50.0,
        drift=lambda control: 2 + premium * control,
        diffusion=lambda control, dw: volatility * control * dw,
        terminal=lambda x: -ops.exp(-aversion * x),
        terms=[Control(1, goal="max")],
        exact=lambda t, x: -np.exp(
            -aversion * x - (2 * aversion + (premium / volatility) ** 2 / 2) * (horizon - t)
        )[:, 0],
    )  # fmt: skip
    return Decision(pde, best=lambda t, x: 0 * t + premium / volatility**2 / aversion)


def liquidation_in_a_day(cost=1e-3, shares=1.0, urgency=10.0, noise=0.0) -> Decision:
    """The least cost of selling `shares`, by Riccati's equation. The control is the speed."""
    root = urgency**0.5

    def level(t):
        return root / np.tanh(root * (1 - t) + np.arctanh(root / 9.5))

    def exact(t, x):
        angles = root * (1 - t) + np.arctanh(root / 9.5), np.arctanh(root / 9.5)
        from_noise = noise**2 * np.log(np.sinh(angles[0]) / np.sinh(angles[1]))
        return cost * ((0.5 + level(t)) * x**2 + from_noise + noise**2 * (1 - t) / 2)[:, 0]

    pde = PDE.from_functions(
        1, 1.0, shares,
        drift=lambda control: -control,
        diffusion=lambda dw: noise * dw,
        source=lambda x, control: -cost * (control**2 + control * x + urgency * x**2),
        terminal=lambda x: 10 * cost * x**2,
        terms=[Control(1)],
        exact=exact,
    )  # fmt: skip
    return Decision(pde, best=lambda t, x: level(t) * x)


PROBLEMS: dict[str, Callable[[], Decision]] = {
    "put": put,
    "heston_put": heston_put,
    **{f"geometric_call_{d}": functools.partial(geometric_call, d) for d in (20, 100)},
    **{f"max_call_{d}": functools.partial(max_call, d) for d in MAX_CALLS},
    **{
        f"uncertain_volatility_{d}": functools.partial(uncertain_volatility, d) for d in (1, 10, 40)
    },
    "merton": merton,
    "regulator": regulator,
    "bounded_regulator": bounded_regulator,
    "put_50_dates": lambda: put(dates=np.arange(1, 51) / 50),
    "knock_out_put": lambda: put(barrier=36.0),
    "liquidation": liquidation,
    "merton_ten_years": lambda: merton(
        horizon=10.0,
        premium=[0.02, 0.03, 0.04],
        volatility=[0.3, 0.35, 0.4],
        aversion=0.5,
        x0=100.0,
    ),
    "saver_forty_years": saver,
    "cautious_merton": lambda: merton(
        horizon=30.0, premium=[0.03, 0.05, 0.06], volatility=[0.15, 0.2, 0.3], aversion=4.0
    ),
    "bold_saver": lambda: saver(aversion=0.8, horizon=20.0),
    "liquidation_in_a_day": liquidation_in_a_day,
}
HELD_BACK: dict[str, Callable[[], Decision]] = {
    "put_two_rates": lambda: put(borrowing=0.03),
    "bang_bang": lambda: bounded_regulator(cost=0.0),
    "exponential_saver": exponential_saver,
    "large_liquidation": lambda: liquidation_in_a_day(50.0, 2e4, urgency=3.0, noise=20.0),
    "put_12_dates": lambda: put(dates=np.arange(1, 13) / 12),
}
