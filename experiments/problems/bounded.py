"""Barriers, fluxes, periodic sides and initial values, each with points to judge it at.

Those in `HELD_BACK` played no part in any change.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops
from scipy import interpolate, optimize, special

from keras_shotgun import PDE, InitialValueProblem
from keras_shotgun.boundaries import Dirichlet, Flux
from keras_shotgun.domains import Ball, Box, Sampled
from keras_shotgun.terms import Barrier
from problems.awkward import Problem


def squares(x: Any) -> Any:
    return ops.sum(x**2, axis=1, keepdims=True)


def up_and_out_price(spot, left, strike, barrier, growth, volatility, rate, rebate=0.0):
    """By the method of images. The rebate is paid at the touch."""
    left = np.maximum(left, 1e-12)
    width, power = volatility * np.sqrt(left), growth / volatility**2 - 0.5

    def capped(spot):
        """The call that pays nothing above the barrier, watched at the end alone."""
        low, high = (np.log(spot / level) / width + power * width for level in (strike, barrier))
        shares = special.ndtr(low + width) - special.ndtr(high + width)
        cash = special.ndtr(low) - special.ndtr(high)
        return np.exp(-rate * left) * (spot * np.exp(growth * left) * shares - strike * cash)

    ratio, root = barrier / spot, np.sqrt(power**2 + 2 * rate / volatility**2)
    touch = sum(
        ratio ** (power + s) * special.ndtr(-np.log(ratio) / width - s * width)
        for s in (root, -root)
    )
    price = capped(spot) - ratio ** (2 * power) * capped(barrier * ratio) + rebate * touch
    return np.where(spot < barrier, price, rebate)


def knock_out_call(horizon, spot, spread, strike, barrier, growth, volatility, rate, rebate) -> PDE:
    terms = strike, barrier, growth, volatility, rate, rebate
    return PDE.from_functions(
        1, horizon, spot, spread,
        drift=lambda x: growth * x,
        diffusion=lambda x, dw: volatility * x * dw,
        source=lambda u: rate * u,
        terminal=lambda x: ops.relu(x - strike),
        terms=[Barrier(lambda x: barrier - x, rebate)],
        exact=lambda t, x: up_and_out_price(x[:, 0], horizon - t[:, 0], *terms),
    )  # fmt: skip


def up_and_out() -> Problem:
    """Haug's example."""
    pde = knock_out_call(0.5, 95.0, 5.0, 100, 105, 0.04, 0.25, 0.08, 3.0)
    return Problem(pde, 0.0, [100.0, 95.0, 90.0])


def knock_out_basket(dim: int = 50, correlation: float = 0.4) -> Problem:
    """A call on the geometric mean, which is itself a geometric Brownian motion."""
    factor = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(dim))
    volatility = 0.3 * (correlation + (1 - correlation) / dim) ** 0.5
    growth = 0.05 - (0.3**2 - volatility**2) / 2

    def mean(x):
        return ops.exp(ops.mean(ops.log(x), axis=1))

    def exact(t, x):
        spot = np.exp(np.log(x).mean(axis=1))
        return up_and_out_price(spot, 1 - t[:, 0], 100, 130, growth, volatility, 0.05)

    return Problem(
        PDE.from_functions(
            dim, 1.0, 100.0,
            drift=lambda x: 0.05 * x,
            diffusion=lambda x, dw: 0.3 * x * (dw @ factor.T),
            source=lambda u: 0.05 * u,
            terminal=lambda x: ops.relu(mean(x) - 100),
            terms=[Barrier(lambda x: 130 - mean(x))],
            exact=exact,
        )
    )  # fmt: skip


def along_an_axis(dim: int, *distances: float) -> np.ndarray:
    return np.outer(distances, np.eye(dim)[0])


def exit_time(dim: int = 100) -> Problem:
    pde = PDE.from_functions(
        dim, None, domain=Ball(), diffusion=lambda dw: dw, source=lambda: -1.0,
        boundary=Dirichlet(0), exact=lambda t, x: (1 - (x**2).sum(axis=1)) / dim,
    )  # fmt: skip
    return Problem(pde, 0.0, np.outer([0, 0.5, 0.9], np.ones(dim) / dim**0.5))


def committor(dim: int = 10, sampled: bool = False) -> Problem:
    """The chance to reach the sphere of radius 2 before that of radius 1."""

    def at_radii(radii, rng):
        directions = rng.standard_normal((len(radii), dim))
        return directions * (radii / np.linalg.norm(directions, axis=1))[:, None]

    parts = {
        "domain": Ball(radius=2.0),
        "boundary": Dirichlet(1),
        "terms": [Barrier(lambda x: squares(x) - 1)],
    }
    if sampled:
        shell = Sampled(
            lambda n, rng: at_radii(rng.uniform(1, 2, n), rng),
            lambda n, rng: at_radii(rng.choice([1.0, 2.0], n), rng),
            normal=lambda x: x * ((x**2).sum(axis=1, keepdims=True) - 2),
        )
        sides = [Dirichlet(0, where=lambda x: squares(x) < 2), Dirichlet(1)]
        parts = {"domain": shell, "boundary": sides}
    x = np.outer([1.2, 1.05, 1.5, 1.9], np.ones(dim) / dim**0.5)
    pde = PDE.from_functions(
        dim, None, x[0], diffusion=lambda dw: dw, **parts,
        exact=lambda t, x: (1 - np.linalg.norm(x, axis=1) ** (2 - dim)) / (1 - 2.0 ** (2 - dim)),
    )  # fmt: skip
    return Problem(pde, 0.0, x)


def insulated_rod() -> Problem:
    """From u = x², whose slope at the right end is not the one that the condition asks for."""
    k = np.pi * np.arange(1, 400)

    def exact(t, x):
        series = 1 / 3 + (np.cos(k * x) * np.exp(-0.1 * k**2 * t)) @ (4 * np.cos(k) / k**2)
        return np.where(t[:, 0] > 0, series, x[:, 0] ** 2)

    pde = InitialValueProblem.from_functions(
        1, 1.0, domain=Box(0, 1), diffusion=lambda dw: 0.2**0.5 * dw, initial=lambda x: x**2,
        boundary=Flux(0), exact=exact,
    )  # fmt: skip
    return Problem(pde, [1.0, 0.3, 0.1], [0.5, 0.0, 0.25, 0.8, 1.0])


def insulated_box(dim: int = 10) -> Problem:
    """From a product of cosines, each of its own height."""
    heights, rate = np.linspace(0.5, 0.1, dim), 0.1 * np.pi**2
    pde = InitialValueProblem.from_functions(
        dim, 1.0, domain=Box(0, 1), diffusion=lambda dw: 0.2**0.5 * dw, boundary=Flux(0),
        initial=lambda x: ops.exp(ops.sum(ops.log1p(ops.cos(np.pi * x) * heights), axis=1)),
        exact=lambda t, x: np.prod(1 + heights * np.exp(-rate * t) * np.cos(np.pi * x), 1),
    )  # fmt: skip
    return Problem(pde, [1.0, 0.3], np.random.default_rng(0).random((5, dim)))


def cooled_rod() -> Problem:
    """From u = 1, with u = 0 at the left end and u_x = -2 u at the right."""
    k = np.array(
        [
            optimize.brentq(lambda k: k * np.cos(k) + 2 * np.sin(k), (n - 0.5) * np.pi, n * np.pi)
            for n in range(1, 400)
        ]
    )
    weights = (1 - np.cos(k)) / k / (0.5 - np.sin(2 * k) / (4 * k))

    def exact(t, x):
        return np.where(t[:, 0] > 0, (np.sin(k * x) * np.exp(-(k**2) * t)) @ weights, 1)

    pde = InitialValueProblem.from_functions(
        1, 0.25, domain=Box(0, 1), diffusion=lambda dw: 2**0.5 * dw, initial=lambda: 1.0,
        boundary=[Dirichlet(0, where=lambda x: x < 0.5), Flux(lambda u: -2 * u)],
        exact=exact,
    )  # fmt: skip
    return Problem(pde, [0.25, 0.1, 0.02], [0.5, 0.1, 0.25, 0.8, 1.0])


@functools.cache
def _fisher_grid() -> Any:
    """Strang splitting of the exact heat and logistic flows, on a Fourier grid."""
    x, steps = np.linspace(0, 2 * np.pi, 257), 4000
    rows, half = [np.exp(-8 * (x[:-1] / np.pi - 1) ** 2)], np.exp(2.5 / steps)
    for _ in range(steps):
        v = rows[-1] * half / (1 + rows[-1] * (half - 1))
        v = np.fft.irfft(np.fft.rfft(v) * np.exp(-5 * np.arange(129) ** 2 / steps))
        rows.append(v * half / (1 + v * (half - 1)))
    closed = np.pad(rows, ((0, 0), (0, 1)), "wrap")
    return interpolate.RectBivariateSpline(np.linspace(0, 1, steps + 1), x, closed)


def fisher_kpp() -> Problem:
    pde = InitialValueProblem.from_functions(
        1, 1.0, domain=Box(0, 2 * np.pi, periodic=True), diffusion=lambda dw: 10**0.5 * dw,
        reaction=lambda u: 5 * u * (1 - u), initial=lambda x: ops.exp(-8 * (x / np.pi - 1) ** 2),
        exact=lambda t, x: _fisher_grid().ev(t[:, 0], x[:, 0] % (2 * np.pi)),
    )  # fmt: skip
    return Problem(pde, [1.0, 0.3, 0.1, 0.02], [np.pi, 0.0, 1.0, 2.0, 5.0])


def corridor(dim: int = 5) -> Problem:
    """The chance that no coordinate leaves (-1.5, 1.5), written with one kinked level."""

    def exact(t, x):
        width, shifts = np.sqrt(2 * np.maximum(1 - t, 1e-12))[..., None], np.arange(-3, 4)
        y = x[..., None] + 3 * shifts
        images = special.erf((y + 1.5) / width) - special.erf((y - 1.5) / width)
        return np.prod(images @ (-1.0) ** shifts / 2, axis=1)

    return Problem(
        PDE.from_functions(
            dim, 1.0, 0.0, diffusion=lambda dw: dw, terminal=lambda: 1.0, exact=exact,
            terms=[Barrier(lambda x: 1.5 - ops.max(ops.abs(x), axis=1))],
        )
    )  # fmt: skip


def closing_ball(dim: int = 20) -> Problem:
    """A polynomial solution, held to its own values on a sphere that shrinks, and in a corner."""

    def value(t, x):
        return squares(x) + dim * (1 - t) + 4 * x[:, :1] * x[:, 1:2]

    def level(t, x):
        return ops.minimum(dim * (1.2 - 0.3 * t) - squares(x), 8 * (1 - x[:, :1]))

    return Problem(
        PDE.from_functions(
            dim, 1.0, 0.0, diffusion=lambda dw: dw, terminal=lambda x: value(1.0, x),
            terms=[Barrier(level, value)],
            exact=lambda t, x: (x**2).sum(1) + dim * (1 - t[:, 0]) + 4 * x[:, 0] * x[:, 1],
        )
    )  # fmt: skip


def heated_ball(dim: int = 6) -> Problem:
    """Steady, with a source inside, and a surface that radiates to warm surroundings."""
    pde = PDE.from_functions(
        dim, None, domain=Ball(), diffusion=lambda dw: 2**0.5 * dw, source=lambda: -2.0 * dim,
        boundary=Flux(lambda x, u: x[:, :1] - 2 + (2 + x[:, :1]) ** 2 - u * ops.abs(u)),
        exact=lambda t, x: 3 - (x**2).sum(1) + x[:, 0],
    )  # fmt: skip
    return Problem(pde, 0.0, along_an_axis(dim, 0.0, 0.5, -0.9))


def channel() -> Problem:
    """A wave carried along a periodic channel, with one wall held and one insulated."""

    def exact(t, x):
        decay = np.exp(-0.05 * (4.25 * np.pi**2) * t[:, 0])
        return 1 + decay * np.cos(2 * np.pi * (x[:, 0] - t[:, 0])) * np.sin(np.pi / 2 * x[:, 1])

    pde = InitialValueProblem.from_functions(
        2, 1.0, domain=Box(0, 1, periodic=[True, False]),
        drift=lambda: np.array([-1.0, 0.0]), diffusion=lambda dw: 0.1**0.5 * dw,
        initial=lambda x: 1 + ops.cos(2 * np.pi * x[:, 0]) * ops.sin(np.pi / 2 * x[:, 1]),
        boundary=[Dirichlet(1, where=lambda x: x[:, 1] < 0.5), Flux(0)], exact=exact,
    )  # fmt: skip
    return Problem(pde, [1.0, 0.3], [[0.5, 0.5], [0.0, 1.0], [0.2, 0.8]])


def long_knock_out() -> Problem:
    """A three-year call that is lost, with no rebate, once the price has risen by three fifths."""
    pde = knock_out_call(3.0, 100.0, 8.0, 90, 160, 0.02, 0.18, 0.03, 0.0)
    return Problem(pde, 0.0, [100.0, 90.0, 115.0])


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "up_and_out": up_and_out,
    "knock_out_basket": knock_out_basket,
    "exit_time": exit_time,
    "committor": committor,
    "committor_sampled": lambda: committor(sampled=True),
    "insulated_rod": insulated_rod,
    "insulated_box": insulated_box,
    "cooled_rod": cooled_rod,
    "fisher_kpp": fisher_kpp,
    "corridor": corridor,
    "closing_ball": closing_ball,
    "channel": channel,
}
HELD_BACK: dict[str, Callable[[], Problem]] = {
    "heated_ball": heated_ball,
    "long_knock_out": long_knock_out,
}
