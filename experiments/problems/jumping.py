"""Equations with `Jumps`. Those in `HELD_BACK` played no part in any change."""

from __future__ import annotations

import functools
import itertools

import numpy as np
from keras import ops
from scipy import stats

from keras_shotgun import PDE
from keras_shotgun.terms import Barrier, EarlyExercise, Jumps
from problems.decisions import geometric_mean, log_mean, on_a_grid
from problems.families import black_call

RATE = 0.05


def poisson_series(t, spot, growth, variance, kinds, strike=100.0) -> np.ndarray:
    """A call at time 1. Each kind of jump has a rate, and a normal logarithm (mean, deviation)."""
    left, price = (1 - t[:, 0]).clip(0), 0.0
    counts = [range(int(stats.poisson.isf(1e-13, rate)) + 2) for rate, *_ in kinds]
    chances = [
        stats.poisson.pmf(np.array(ns)[:, None], kind[0] * left)
        for ns, kind in zip(counts, kinds, strict=True)
    ]
    rates, means, deviations = np.transpose(kinds)
    for ns in itertools.product(*counts):
        forward = spot * np.exp(growth * left + ns @ (means + deviations**2 / 2))
        value = black_call(forward, strike, variance * left + ns @ deviations**2)
        price += value * np.prod([chance[n] for chance, n in zip(chances, ns, strict=True)], axis=0)
    return np.exp(-RATE * left) * price


def compensator(rate, mean, deviation) -> float:
    return float(rate * np.expm1(mean + deviation**2 / 2))


def lognormal_jumps(rate, mean, deviation) -> Jumps:
    return Jumps(rate, lambda x, noise: x * ops.exp(mean + deviation * noise), noise_dim=1)


def one_asset(kind, payoff, exact, terms=()) -> PDE:
    growth = RATE - compensator(*kind)
    return PDE.from_functions(
        1, 1.0, 100.0,
        drift=lambda x: growth * x,
        diffusion=lambda x, dw: 0.2 * x * dw,
        source=lambda u: RATE * u,
        terminal=payoff,
        terms=[lognormal_jumps(*kind), *terms],
        exact=lambda t, x: exact(t, x[:, 0], growth),
    )  # fmt: skip


def merton_call(kind=(1.0, -0.1, 0.25)) -> PDE:
    return one_asset(
        kind,
        lambda x: ops.relu(x - 100),
        lambda t, spot, growth: poisson_series(t, spot, growth, 0.04, [kind]),
    )


def crash_put(kind=(0.02, -0.7, 0.2), strike=70.0) -> PDE:
    """Four fifths of its value come from a crash that two paths in a hundred meet."""

    def exact(t, spot, growth):
        call = poisson_series(t, spot, growth, 0.04, [kind], strike)
        return call - spot + strike * np.exp(-RATE * (1 - t[:, 0]))

    return one_asset(kind, lambda x: ops.relu(strike - x), exact)


def merton_put(american: bool, barrier: float | None = None, kind=(0.5, -0.15, 0.2)) -> PDE:
    """On a grid in the logarithm. Below it the put is exercised, and above it worth nothing."""
    low, high, cells = np.log(12), np.log(barrier or 500), 700
    y, width = np.linspace(low, high, cells + 1, retstep=True)
    y, below = y[1:-1], low - width * np.arange(600)
    rate, mean, deviation = kind

    def chances(ends):
        return width * stats.norm.pdf(ends - y[:, None], mean, deviation)

    inside, beyond = chances(y), chances(below) @ (100 - np.exp(below))
    drift = RATE - compensator(*kind) - 0.02

    def change(y, u, slope, bend):
        return drift * slope + 0.02 * bend - RATE * u + rate * (inside @ u + beyond - u)

    def payoff(x):
        return ops.relu(100 - x)

    dates = None if american else ()
    grid = on_a_grid(
        low, high, 1.0, 0.04, change, lambda y: (100 - np.exp(y)).clip(0), dates, cells
    )
    terms = [EarlyExercise(payoff)] * american + [Barrier(lambda x: barrier - x)] * bool(barrier)
    return one_asset(kind, payoff, lambda t, spot, growth: grid(t, np.log(spot)), terms)


def american_put_with_crashes() -> PDE:
    """Three months, with one crash of about 55 % in ten years. Grids give 3.2412."""
    kind = 0.1, -0.9, 0.45

    def payoff(x):
        return ops.relu(100 - x)

    return PDE.from_functions(
        1, 0.25, 100.0,
        drift=lambda x: (RATE - compensator(*kind)) * x,
        diffusion=lambda x, dw: 0.15 * x * dw,
        source=lambda u: RATE * u,
        terminal=payoff,
        terms=[lognormal_jumps(*kind), EarlyExercise(payoff)],
    )  # fmt: skip


def merton_basket(dim: int = 50, a_term_each: bool = False) -> PDE:
    """A call on the geometric mean of correlated assets, with their own and common jumps."""
    own, common = (0.3, -0.1, 0.2), (0.5, -0.08, 0.1)
    growth, variance = RATE - compensator(*own) - compensator(*common), 0.04 * (0.3 + 0.7 / dim)
    factor = np.linalg.cholesky(0.3 + 0.7 * np.eye(dim))

    def one_falls(x, noise, chosen):
        return x * (1 + ops.expm1(own[1] + own[2] * noise[:, :1]) * chosen)

    def any_falls(x, noise):
        chosen = ops.one_hot(ops.argmax(noise[:, 1:], axis=1), dim, dtype=x.dtype)
        return one_falls(x, noise, chosen)

    terms = [Jumps(own[0] * dim, any_falls, noise_dim=1 + dim)]
    if a_term_each:
        terms = [Jumps(own[0], functools.partial(one_falls, chosen=e), 1) for e in np.eye(dim)]
    kinds = [(own[0] * dim, own[1] / dim, own[2] / dim), common]
    of_mean = growth - (0.04 - variance) / 2
    return PDE.from_functions(
        dim, 1.0, 100.0,
        drift=lambda x: growth * x,
        diffusion=lambda x, dw: 0.2 * x * (dw @ factor.T),
        source=lambda u: RATE * u,
        terminal=lambda x: ops.relu(geometric_mean(x) - 100),
        terms=[*terms, lognormal_jumps(*common)],
        exact=lambda t, x: poisson_series(t, np.exp(log_mean(x)), of_mean, variance, kinds),
    )  # fmt: skip


def manufactured(dim: int = 100) -> PDE:
    """u = sin(t + a . x) + cos(b . x) / 2. The rate and the size of the jumps depend on x."""
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((dim, 2)))[0]

    def solution(t, x, library=ops):
        along = x @ axes
        return library.sin(t + along[:, :1]) + library.cos(along[:, 1:]) / 2

    def rate(x):
        return 1 + ops.tanh(x @ axes[:, 1:]) / 2

    def size(x):
        return 0.5 + 0.2 * ops.sin(x @ axes[:, :1])

    def source(t, x, u):
        known = solution(t, x)
        jumps = rate(x) * ops.expm1(-(size(x) ** 2) / 2) * known
        return ops.cos(t + x @ axes[:, :1]) - known / 2 + jumps + ops.sin(u) - ops.sin(known)

    return PDE.from_functions(
        dim, 1.0, 0.1,
        diffusion=lambda dw: dw,
        source=source,
        terminal=lambda x: solution(1.0, x),
        terms=[Jumps(rate, lambda x, noise: x + size(x) * noise, noise_dim=dim)],
        exact=lambda t, x: solution(t, x, np),
    )  # fmt: skip


PROBLEMS = {
    "merton_call": merton_call,
    "merton_basket_50": merton_basket,
    "manufactured_100": manufactured,
    "crash_put": crash_put,
    "american_put": lambda: merton_put(american=True),
    "knock_out_put": lambda: merton_put(american=False, barrier=120.0),
    "basket_of_51_terms": lambda: merton_basket(a_term_each=True),
    "american_put_with_crashes": american_put_with_crashes,
}
PUBLISHED = {"american_put_with_crashes": 3.2412}
HELD_BACK = {"frequent_jumps": lambda: merton_call((4.0, 0.04, 0.08))}
