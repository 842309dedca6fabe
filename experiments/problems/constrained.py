"""Borrowing limits, and densities at rest.

Those in `HELD_BACK` played no part in any change.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from keras import ops
from scipy import integrate, linalg, sparse, stats
from scipy.sparse.linalg import spsolve

from keras_shotgun import PDE, FokkerPlanck
from keras_shotgun.boundaries import StateConstraint
from keras_shotgun.domains import Box
from keras_shotgun.terms import Control, Switching
from problems.case import Case


def saving_on_a_grid(utility, demand, incomes, rates, discount, top, places, cells=8000):
    """The values of a saver whose wealth stays in [0, top], by upwind policy iteration.

    `demand` is the consumption at a marginal utility, and `incomes(wealth)` is (regimes, n).
    """
    wealth = top * np.linspace(0, 1, cells + 1) ** 2
    income, widths = np.atleast_2d(incomes(wealth)), np.diff(wealth)
    switching = sparse.kron(rates - np.diag(np.sum(rates, axis=1)), sparse.eye(cells + 1))
    u = utility(income) / discount
    for _ in range(60):
        wanted = demand(np.maximum(np.diff(u) / widths, 1e-9))
        saved = np.pad(np.maximum(income[:, :-1] - wanted, 0), [(0, 0), (0, 1)])
        spent = np.pad(np.maximum(wanted - income[:, 1:], 0), [(0, 0), (1, 0)]) * (saved == 0)
        up, down = (saved / np.append(widths, 1)).ravel(), (spent / np.append(1, widths)).ravel()
        moves = sparse.diags([down[1:], -up - down, up[:-1]], [-1, 0, 1]) + switching
        system = (discount + 1e-2) * sparse.eye(u.size) - moves
        gains = utility(income - saved + spent) + 1e-2 * u
        u = spsolve(system.tocsc(), gains.ravel()).reshape(u.shape)
    return np.squeeze(np.transpose([np.interp(places, wealth, row) for row in u]))


_FLIPS = np.array([[0, 0.2], [0.2, 0]])


def saver_with_two_incomes() -> Case:
    """EconPDEs.jl's. x is wealth above the natural limit, and the control the share consumed."""
    limit = 0.5 / 0.03
    pde = PDE.from_functions(
        1, None, limit, 3.0,
        unknowns=["low", "high"],
        drift=[lambda x, control, more=more: (0.03 - control) * x + more for more in (0, 1)],
        diffusion=lambda dw: 0 * dw,
        source=lambda x, u, control: 0.04 * u + 1 / (control * x),
        terms=[Control(1, low=0, goal="max"), Switching(_FLIPS)],
    )  # fmt: skip
    truth = [[-26.8280, -24.7993], [-32.8668, -29.7379], [-22.8197, -21.3682]]
    return Case.at(pde, limit + np.array([0, -5, 5]), truth)


def saver_without_debt() -> Case:
    """The same saver may not borrow. x is wealth, and the control is consumption."""
    pde = PDE.from_functions(
        1, None,
        domain=Box(0.0, 20.0),
        unknowns=["low", "high"],
        drift=[lambda x, control, pay=pay: 0.03 * x + pay - control for pay in (0.5, 1.5)],
        diffusion=lambda dw: 0 * dw,
        source=lambda u, control: 0.04 * u + 1 / control,
        boundary=StateConstraint(),
        terms=[Control(1, low=0, goal="max"), Switching(_FLIPS)],
    )  # fmt: skip
    places = [0.0, 1.0, 5.0, 10.0]
    functions = lambda c: -1 / c, lambda p: p**-0.5, lambda x: 0.03 * x + [[0.5], [1.5]]
    return Case.at(pde, places, lambda: saving_on_a_grid(*functions, _FLIPS, 0.04, 20, places))


def growth_on_an_interval() -> Case:
    """`growth`, with capital kept between two limits."""

    def income(x):
        return 0.5 * x**0.3 - 0.05 * x

    pde = PDE.from_functions(
        1, None,
        domain=Box(0.3, 3.0),
        drift=lambda x, control: income(x) - control,
        diffusion=lambda dw: 0 * dw,
        source=lambda u, control: 0.05 * u + 1 / control,
        boundary=StateConstraint(),
        terms=[Control(1, low=0, goal="max")],
    )  # fmt: skip
    return Case.at(pde, 1.0, [-43.466206])


def impatient_saver() -> Case:
    """With a steady wage and logarithmic utility, wealth runs out in a finite time."""
    pde = PDE.from_functions(
        1, None,
        domain=Box(0.0, 8.0),
        drift=lambda x, control: 2 + 0.02 * x - control,
        diffusion=lambda dw: 0 * dw,
        source=lambda u, control: 0.1 * u - ops.log(control),
        boundary=StateConstraint(),
        terms=[Control(1, low=0, goal="max")],
    )  # fmt: skip
    places, functions = [0.0, 1.0, 4.0], (np.log, lambda p: 1 / p, lambda x: 2 + 0.02 * x)
    return Case.at(
        pde, places, lambda: saving_on_a_grid(*functions, np.zeros((1, 1)), 0.1, 8, places)
    )


def two_wells_at_rest() -> Case:
    """The deepest pair of wells in a report to NeuralPDE.jl."""
    pde = FokkerPlanck.from_functions(
        1, None,
        domain=Box(-2.2, 2.2),
        drift=lambda x: 0.7 * x - 0.5 * x**3,
        diffusion=lambda dw: 0.5 * dw,
    )  # fmt: skip

    def shape(x):
        return np.exp(2.8 * x**2 - x**4)

    places = np.linspace(-1.54, 1.54, 9)
    return Case.at(pde, places, shape(places) / integrate.quad(shape, -2.2, 2.2)[0])


def whirl_at_rest() -> Case:
    """A trap in a plane that also turns, so that a current flows for ever. The walls are far."""
    flow = np.array([[-1.0, 1.5], [-1.0, -0.8]])
    pde = FokkerPlanck.from_functions(
        2, None, domain=Box(-2.0, 2.0), drift=lambda x: x @ flow.T, diffusion=lambda dw: 0.6 * dw
    )
    law = stats.multivariate_normal(cov=linalg.solve_continuous_lyapunov(flow, -0.36 * np.eye(2)))
    places = [[0, 0], [0.4, 0], [-0.3, 0.5], [0.5, 0.5]]
    return Case.at(pde, places, law.pdf(places))


PROBLEMS: dict[str, Callable[[], Case]] = {
    build.__name__: build
    for build in (
        saver_with_two_incomes,
        saver_without_debt,
        growth_on_an_interval,
        two_wells_at_rest,
    )
}
HELD_BACK = {build.__name__: build for build in (impatient_saver, whirl_at_rest)}
