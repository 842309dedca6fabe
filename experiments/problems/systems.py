"""Systems of unknowns, with the value of each at the start.

tests/systems/test_references.py computes those values again. Those in `HELD_BACK` played no part in
any change.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from keras import ops
from numpy.typing import ArrayLike
from scipy import special

from keras_shotgun import PDE, InitialValueProblem
from keras_shotgun.domains import Box
from keras_shotgun.terms import EarlyExercise, Event, Switching
from problems.decisions import geometric_mean
from problems.families import black_call

BASKET_RATES = [[0, 0.8, 0.2], [1.5, 0, 0.5], [1, 3, 0]]


def regime_put() -> PDE:
    rates, volatilities = np.array([0.1, 0.05]), (0.8, 0.3)
    return PDE.from_functions(
        1, 1.0, 9.0, unknowns=2,
        drift=[lambda x, r=float(r): r * x for r in rates],
        diffusion=[lambda x, dw, v=v: v * x * dw for v in volatilities],
        source=lambda u: u * rates,
        terminal=lambda x: ops.relu(9 - x) * np.ones(2),
        terms=[Switching([[0, 6], [9, 0]]), EarlyExercise(lambda x: ops.relu(9 - x))],
    )  # fmt: skip


def regime_basket(multiples=(0.7, 1.2, 2.2)) -> PDE:
    """With one multiple of the volatilities, it is the scalar equation of that regime."""
    factor = np.linalg.cholesky(0.4 + 0.6 * np.eye(30)).T * np.linspace(0.15, 0.25, 30)
    noises = [lambda x, dw, m=m: m * x * (dw @ factor) for m in multiples]
    system = {"unknowns": len(noises), "terms": [Switching(BASKET_RATES)], "diffusion": noises}
    return PDE.from_functions(
        30, 1.0, 100.0,
        drift=lambda x: 0.04 * x,
        source=lambda u: 0.04 * u,
        terminal=lambda x: ops.relu(geometric_mean(x)[:, None] - 100) * np.ones(len(noises)),
        **(system if len(noises) > 1 else {"diffusion": noises[0]}),
    )  # fmt: skip


def _black_basket(multiple: float) -> float:
    each = multiple * np.linspace(0.15, 0.25, 30)
    variance = each @ (0.4 + 0.6 * np.eye(30)) @ each / 900
    forward = 100 * np.exp(0.04 + (variance - np.mean(each**2)) / 2)
    return np.exp(-0.04) * black_call(forward, 100, variance)


def reaction_pair(size: float = 1.0) -> PDE:
    """Becker et al.'s (arXiv:2005.10206), with the first unknown multiplied by `size`."""

    def terminal(x):
        square = ops.sum(x**2, axis=1)
        return ops.stack([size / (2 + 0.4 * square), ops.log((1 + square) / 2)], axis=1)

    def source(u):
        return -ops.stack([size * u[:, 1] / (1 + u[:, 1] ** 2), 2 * u[:, 0] / (3 * size)], axis=1)

    return PDE.from_functions(
        10, 1.0, 0.0, unknowns=2, diffusion=lambda dw: 2**0.5 * dw, source=source, terminal=terminal
    )


def swing() -> PDE:
    """The unknowns are the values with one, two and three rights left."""

    def exercised(x, u):
        return ops.maximum(u, ops.relu(100 - x) + ops.pad(u[:, :-1], [(0, 0), (1, 0)]))

    return PDE.from_functions(
        1, 1.0, 100.0, unknowns=3,
        drift=lambda x: 0.05 * x,
        diffusion=lambda x, dw: 0.3 * x * dw,
        source=lambda u: 0.05 * u,
        terminal=lambda x: ops.relu(100 - x) * np.ones(3),
        terms=[Event(np.arange(1, 12) / 12, value=exercised)],
    )  # fmt: skip


def decay_chain() -> PDE:
    """A parent decays into a slower daughter, between walls that absorb both."""
    rates = np.pi**2 * np.array([0.2, 0.05]) + [2.0, 0.5]

    def exact(t, x):
        parent, daughter = np.exp(-rates * t).T
        made = 0.1 * (daughter - parent) / (rates[0] - rates[1])
        return np.sin(np.pi * x) * np.column_stack([parent, made])

    return InitialValueProblem.from_functions(
        1, 1.0, unknowns=["parent", "daughter"], domain=Box(0.0, 1.0), boundary=lambda: 0.0,
        diffusion=[lambda dw: 0.4**0.5 * dw, lambda dw: 0.1**0.5 * dw],
        initial=lambda x: ops.sin(np.pi * x) * np.array([1.0, 0.0]),
        reaction=lambda u: u @ np.array([[-2.0, 0.1], [0.0, -0.5]]),
        exact=exact,
    )  # fmt: skip


def rotating_waves() -> PDE:
    """The real and imaginary parts of a wave in 20 dimensions, whose phase turns."""
    number = np.linspace(0.1, 0.4, 20)

    def exact(t, x):
        wave = np.exp((1 - t[:, 0]) * (1j - number @ number / 2) + 1j * (x @ number))
        return np.column_stack([wave.real, wave.imag])

    def terminal(x):
        phase = ops.sum(x * number, axis=1)
        return ops.stack([ops.cos(phase), ops.sin(phase)], axis=1)

    return PDE.from_functions(
        20, 1.0, 0.0, unknowns=["real", "imaginary"], diffusion=lambda dw: dw,
        source=lambda u: ops.stack([u[:, 1], -u[:, 0]], axis=1), terminal=terminal, exact=exact,
    )  # fmt: skip


class System(NamedTuple):
    pde: PDE
    truth: ArrayLike  # of each unknown


def _with_exact(pde: PDE) -> System:
    start = pde.horizon * isinstance(pde, InitialValueProblem)
    return System(pde, pde.exact(np.full((1, 1), start), pde.x0[None])[0])


def credit_adjustment() -> System:
    """A forward on the geometric mean of 20 assets, and its adjustment for default and funding.

    The model is Burgard and Kjaer's (2011). The truths are a closed form and a quadrature.
    """
    loadings = np.linspace(0.2, 0.4, 20)[:, None] * np.linalg.cholesky(0.4 + 0.6 * np.eye(20))

    def source(u):
        clean, extra = u[:, :1], u[:, 1:]
        charge = 0.042 * ops.relu(clean) - 0.012 * ops.relu(-clean)
        return ops.concatenate([0.03 * clean, 0.1 * extra + charge], axis=1)

    def terminal(x):
        return (ops.exp(ops.mean(ops.log(x), axis=1, keepdims=True)) - 100) * np.array([1.0, 0.0])

    pde = PDE.from_functions(
        20, 2.0, 100.0, unknowns=["clean", "adjustment"], source=source, terminal=terminal,
        drift=lambda x: 0.03 * x,
        diffusion=lambda x, dw: x * (dw @ loadings.T),
    )  # fmt: skip
    return System(pde, (0.484018, -0.410070))


def collateral_cost() -> System:
    """An option to exchange two geometric means of six assets, and a far smaller cost beside it.

    That cost accrues at 1 % on the option's value above 8. Both truths follow from Margrabe's
    formula.
    """
    volatilities = np.concatenate([np.linspace(0.3, 0.6, 6), np.linspace(0.2, 0.4, 6)])
    sectors = np.kron(np.eye(2), np.full((6, 1), 1 / 6))
    variances = volatilities**2 @ sectors**2
    growth = volatilities**2 / 2 - np.repeat(variances, 6) / 2  # each mean is then a martingale

    def terminal(x):
        means = ops.exp(ops.log(x) @ sectors)
        return ops.relu(means[:, :1] - means[:, 1:]) * np.array([1.0, 0.0])

    def margrabe(first, second, left):
        width = np.sqrt(variances.sum() * left)
        depth = np.log(first / second) / width
        return first * special.ndtr(depth + width / 2) - second * special.ndtr(depth - width / 2)

    pde = PDE.from_functions(
        12, 1.0, 100.0, unknowns=["option", "cost"], terminal=terminal,
        drift=lambda x: growth * x,
        diffusion=lambda x, dw: volatilities * x * dw,
        source=lambda u: ops.relu(u[:, :1] - 8) * np.array([0.0, -0.01]),
    )  # fmt: skip
    z, t = np.linspace(-6, 6, 301), (np.arange(100)[:, None] + 0.5) / 100
    chances = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    first, second = (100 * np.exp(np.sqrt(v * t) * z - v * t / 2) for v in variances)
    excess = (margrabe(first[..., None], second[:, None], 1 - t[..., None]) - 8).clip(0)
    return System(pde, (margrabe(100, 100, 1), 0.01 * np.mean(excess @ chances @ chances)))


PROBLEMS = {
    "regime_put": lambda: System(regime_put(), (1.971997, 1.882453)),
    "regime_basket": lambda: System(regime_basket(), (6.173176, 6.893732, 7.813415)),
    "basket_in_one_regime": lambda: System(regime_basket((1.2,)), (_black_basket(1.2),)),
    "reaction_pair": lambda: System(reaction_pair(), (0.476205, 2.457257)),
    "unequal_pair": lambda: System(reaction_pair(0.01), (0.00476205, 2.457257)),
    "swing": lambda: System(swing(), (9.818688, 19.237975, 28.238747)),
    "credit_adjustment": credit_adjustment,
}
HELD_BACK = {
    "decay_chain": lambda: _with_exact(decay_chain()),
    "rotating_waves": lambda: _with_exact(rotating_waves()),
    "collateral_cost": collateral_cost,
}
