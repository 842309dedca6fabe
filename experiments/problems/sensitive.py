"""Unlike problems whose solution is known as a smooth function of the point and of the constants.

So differences of it give every derivative. None of them played a part in any change.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from keras import ops
from scipy import linalg, special, stats

from keras_shotgun import PDE
from keras_shotgun.domains import Box
from keras_shotgun.terms import Barrier, Control, EarlyExercise, Event, Jumps

RATE = 0.04


class Sensitive(NamedTuple):
    """`value(t, x, **numbers)` is u at one point. `numbers` are constants, or a parameter's value.

    `stress` is a state about two standard deviations from the start, at a quarter of the horizon.
    """

    pde: Any
    value: Callable[..., Any]
    numbers: dict[str, Any]
    stress: Any

    def derivative(self, wrt: str, t: float, x: np.ndarray) -> np.ndarray:
        """Returns that in "x", "t" or one of the `numbers`, for one unknown after another."""
        given = {"t": t, "x": x, **self.numbers}
        centre, slopes = np.asarray(given[wrt], float), []
        for step in 1e-5 * np.diag(np.abs(centre).ravel() + 0.1):
            up, down = (
                self.value(**given | {wrt: centre + s * step.reshape(centre.shape)})
                for s in (1, -1)
            )
            slopes.append(np.ravel(up - down) / (2 * step.sum()))
        return np.transpose(slopes).ravel()


def _chance_above(spot: Any, level: Any, vol: Any, left: Any, lean: float = -0.5) -> Any:
    return special.ndtr((np.log(spot / level) + (RATE + lean * vol**2) * left) / (vol * left**0.5))


def _call(spot: Any, strike: Any, vol: Any, left: Any) -> Any:
    paid = strike * np.exp(-RATE * left) * _chance_above(spot, strike, vol, left)
    return spot * _chance_above(spot, strike, vol, left, 0.5) - paid


def _lognormal(dim: int = 1, **parts: Any) -> PDE:
    usual = {
        "drift": lambda x: RATE * x,
        "diffusion": lambda x, dw, vol: vol * x * dw,
        "source": lambda u: RATE * u,
        "terminal": lambda x: ops.relu(x - 100),
    }
    return PDE.from_functions(dim, 1.0, 100.0, 4.0, **usual | parts)


def knock_out() -> Sensitive:
    def value(t: Any, x: Any, vol: Any, level: Any) -> Any:
        mirrored = _call(level**2 / x, 100, vol, 1 - t)
        return _call(x, 100, vol, 1 - t) - (x / level) ** (1 - 2 * RATE / vol**2) * mirrored

    numbers = {"vol": 0.25, "level": 85.0}
    pde = _lognormal(constants=numbers, terms=[Barrier(lambda x, level: x - level)])
    return Sensitive(pde, value, numbers, 128.0)


def coupon_note() -> Sensitive:
    """A call, and halfway a coupon of 5 if the asset is above a trigger."""

    def value(t: Any, x: Any, vol: Any, trigger: Any) -> Any:
        if t > 0.5:
            return _call(x, 100, vol, 1 - t)
        coupon = 5 * np.exp(-RATE * (0.5 - t)) * _chance_above(x, trigger, vol, 0.5 - t)
        return _call(x, 100, vol, 1 - t) + coupon

    numbers = {"vol": 0.3, "trigger": 105.0}
    coupon = Event([0.5], value=lambda x, u, trigger: ops.where(x > trigger, u + 5, u))
    return Sensitive(_lognormal(constants=numbers, terms=[coupon]), value, numbers, 75.0)


def bermudan_put() -> Sensitive:
    """It may be exercised halfway too."""
    z = np.linspace(-8, 8, 64001)

    def european(x: Any, strike: Any, left: Any) -> Any:
        return _call(x, strike, 0.2, left) - x + strike * np.exp(-RATE * left)

    def value(t: Any, x: Any, strike: Any) -> Any:
        if t > 0.5:
            return european(x, strike, 1 - t)
        later = x * np.exp((RATE - 0.02) * (0.5 - t) + 0.2 * (0.5 - t) ** 0.5 * z)
        best = np.maximum(strike - later, european(later, strike, 0.5))
        return np.exp(-RATE * (0.5 - t)) * np.average(best, weights=np.exp(-(z**2) / 2))

    def payoff(x: Any, strike: Any) -> Any:
        return ops.relu(strike - x)

    numbers = {"strike": 104.0}
    pde = _lognormal(
        diffusion=lambda x, dw: 0.2 * x * dw, terminal=payoff, constants=numbers,
        terms=[EarlyExercise(payoff, [0.5])],
    )  # fmt: skip
    return Sensitive(pde, value, numbers, 82.0)


def call_with_crashes() -> Sensitive:
    """Each crash takes a fifth of the price, and the drift makes up for that."""

    def value(t: Any, x: Any, intensity: Any) -> Any:
        counts, left = np.arange(15), 1 - t
        calls = _call(x * 0.8**counts * np.exp(0.2 * intensity * left), 100, 0.2, left)
        return stats.poisson.pmf(counts, intensity * left) @ calls

    numbers = {"intensity": 0.6}
    pde = _lognormal(
        drift=lambda x, intensity: (RATE + 0.2 * intensity) * x,
        diffusion=lambda x, dw: 0.2 * x * dw,
        terms=[Jumps(lambda x, intensity: intensity + 0 * x, lambda x: 0.8 * x)],
        constants=numbers,
    )
    return Sensitive(pde, value, numbers, 76.0)


def call_for_any_volatility() -> Sensitive:
    pde = _lognormal(parameters={"vol": (0.15, 0.45)})
    return Sensitive(pde, lambda t, x, vol: _call(x, 100, vol, 1 - t), {"vol": 0.3}, 135.0)


def all_above() -> Sensitive:
    """It pays 100 if each of six independent assets ends above 80."""

    def value(t: Any, x: Any, vol: Any) -> Any:
        return 100 * np.exp(-RATE * (1 - t)) * _chance_above(x, 80, vol, 1 - t).prod()

    numbers = {"vol": np.linspace(0.15, 0.3, 6)}
    pde = _lognormal(
        6, terminal=lambda x: ops.where(ops.min(x, axis=1) > 80, 100.0, 0.0), constants=numbers
    )
    return Sensitive(pde, value, numbers, np.linspace(86, 96, 6))


def regulator() -> Sensitive:
    """Three states, each with a final cost and a noise of its own."""
    costs = np.array([0.5, 1.0, 2.0])

    def value(t: Any, x: Any, noises: Any) -> Any:
        stretch = 1 + costs * (1 - t)
        return np.sum(costs * x**2 / stretch + noises**2 * np.log(stretch)) / 2

    numbers = {"noises": np.array([0.6, 0.4, 0.5])}
    pde = PDE.from_functions(
        3, 1.0, [1.0, -0.5, 0.7], 0.2, constants=numbers, terms=[Control(3)],
        drift=lambda control: control,
        diffusion=lambda dw, noises: noises * dw,
        source=lambda control: -ops.sum(control**2, axis=1) / 2,
        terminal=lambda x: ops.sum(costs * x**2, axis=1) / 2,
    )  # fmt: skip
    return Sensitive(pde, value, numbers, np.array([1.5, -1.0, 1.1]))


def cooling_plate() -> Sensitive:
    def value(t: Any, x: Any, vol: Any) -> Any:
        return np.exp(-((np.pi * vol) ** 2) * (0.2 - t)) * np.sin(np.pi * x).prod()

    pde = PDE.from_functions(
        2, 0.2, [0.3, 0.6], domain=Box(0.0, 1.0), boundary=lambda: 0.0, constants={"vol": 0.9},
        diffusion=lambda dw, vol: vol * dw,
        terminal=lambda x: ops.prod(ops.sin(np.pi * x), axis=1),
    )  # fmt: skip
    return Sensitive(pde, value, {"vol": 0.9}, np.array([0.15, 0.8]))


def exchanging_pair() -> Sensitive:
    """Two waves, each of which turns into the other."""
    wave, coupling = np.array([1.0, 0.6]), np.array([[-1.0, 1.0], [0.5, -0.5]])

    def value(t: Any, x: Any, speed: Any) -> Any:
        waves = np.array([np.sin(x @ wave), 2 * np.cos(x @ wave)])
        return (
            linalg.expm(speed * coupling * (1 - t)) @ waves * np.exp(-0.32 * wave @ wave * (1 - t))
        )

    def terminal(x: Any) -> Any:
        phase = ops.sum(x * wave, axis=1, keepdims=True)
        return ops.concatenate([ops.sin(phase), 2 * ops.cos(phase)], axis=1)

    pde = PDE.from_functions(
        2, 1.0, 0.4, 0.2, unknowns=2, terminal=terminal, constants={"speed": 0.8},
        diffusion=lambda dw: 0.8 * dw,
        source=lambda u, speed: -speed * (u @ coupling.T),
    )  # fmt: skip
    return Sensitive(pde, value, {"speed": 0.8}, np.array([1.1, 1.1]))


PROBLEMS: dict[str, Callable[[], Sensitive]] = {}
HELD_BACK = {
    build.__name__: build
    for build in (
        knock_out,
        coupon_note,
        bermudan_put,
        regulator,
        call_with_crashes,
        call_for_any_volatility,
        all_above,
        cooling_plate,
        exchanging_pair,
    )
}
