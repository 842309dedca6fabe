"""Reactions with integrals or ratios of u, rare payoffs, and events that change every scale.

Those in `HELD_BACK` played no part in any change.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from keras import ops
from scipy import integrate

from keras_shotgun import PDE, InitialValueProblem, pdes
from keras_shotgun.boundaries import Flux
from keras_shotgun.domains import Box
from keras_shotgun.terms import Event, Integral
from problems import awkward, perpetual
from problems.case import Case, squares, uniform


def conserved_allen_cahn() -> Case:
    """HighDimPDE.jl's: the reaction less its mean over an insulated cube, so that mass is kept."""
    pde = InitialValueProblem.from_functions(
        5, 0.5,
        domain=Box(-0.5, 0.5),
        diffusion=lambda dw: dw / 10,
        reaction=lambda u: u - u**3,
        initial=lambda x: ops.exp(-squares(x) / 4),
        boundary=Flux(0.0),
        terms=[Integral(lambda u_y: u_y**3 - u_y, lambda noise: uniform(noise) / 2, 5)],
    )  # fmt: skip
    x = [[0] * 5, [0.25] * 5, [0.4, 0, -0.1, 0.2, 0.3], [0.45] * 5]
    return Case.at(pde, x, [0.943411, 0.910690, 0.912589, 0.842393], 0.5)


def by_lines(change: Callable, initial: np.ndarray, times, places) -> np.ndarray:
    """Solves du/dt = change(x, u, u_xx) on the insulated interval (0, 1), for u (unknowns, cells).

    Returns u at each of the `times`, at each of the `places`.
    """
    cells = initial.shape[1]
    x = (np.arange(cells) + 0.5) / cells

    def speed(t, flat):
        u = flat.reshape(initial.shape)
        return change(x, u, np.diff(np.pad(u, [(0, 0), (1, 1)], "edge"), 2) * cells**2).ravel()

    found = integrate.solve_ivp(speed, (0, max(times)), initial.ravel(), "BDF", times, rtol=1e-7)
    layers = found.y.T.reshape(len(times), *initial.shape)
    values = [[np.interp(place, x, row) for row in u] for u in layers for place in places]
    return np.squeeze(values)


_CELLS = (np.arange(200) + 0.5) / 200


def endemic_on_a_line() -> Case:
    """MethodOfLines.jl's: the well and the ill wander, and those who recover can fall ill again."""

    def infections(x, well, ill, lib):
        return (1 + x) * ill * ((3 + lib.sin(2 * np.pi * x) / 10) * well / (well + ill) - 1)

    def first(x, lib):
        return [0.9 + lib.sin(2 * np.pi * x) / 10, 0.1 + lib.cos(2 * np.pi * x) / 10]

    def change(x, u, bend):
        return [[0.5], [0.1]] * bend + np.outer([-1, 1], infections(x, *u, np))

    pde = InitialValueProblem.from_functions(
        1, 10.0,
        domain=Box(0.0, 1.0),
        unknowns=["well", "ill"],
        diffusion=[lambda dw: dw, lambda dw: 0.2**0.5 * dw],
        reaction=lambda x, u: infections(x, u[:, :1], u[:, 1:], ops) * np.array([-1.0, 1.0]),
        initial=lambda x: ops.concatenate(first(x, ops), axis=1),
        boundary=Flux(0.0),
    )  # fmt: skip
    times, places = [0.2, 1.0, 10.0], [0.0, 0.5, 1.0]
    start = np.array(first(_CELLS, np))
    truth = lambda: by_lines(change, start, times, places)  # noqa: E731
    return Case.at(pde, np.tile(places, 3), truth, np.repeat(times, 3))


def shared_pasture() -> Case:
    """A herd grows where the grass is good, and is held back by its own total."""
    pde = InitialValueProblem.from_functions(
        1, 2.0,
        domain=Box(0.0, 1.0),
        diffusion=lambda dw: 0.3 * dw,
        reaction=lambda x, u: (1 + x) * u,
        initial=lambda x: 0.5 + 0.3 * ops.cos(np.pi * x),
        boundary=Flux(0.0),
        terms=[Integral(lambda u, u_y: -u * u_y, lambda noise: (1 + uniform(noise)) / 2, 1)],
    )  # fmt: skip

    def truth():
        start = 0.5 + 0.3 * np.cos(np.pi * _CELLS[None])
        return by_lines(lambda x, u, bend: 0.045 * bend + (1 + x - u.mean()) * u, start, *asked)

    asked = [0.5, 2.0], [0.1, 0.5, 0.9]
    return Case.at(pde, np.tile(asked[1], 2), truth, np.repeat(asked[0], 3))


def doubling() -> Case:
    """On each of three dates, x doubles and u triples. The payoff is x²."""
    pde = PDE.from_functions(
        1, 1.0, 1.0,
        diffusion=lambda dw: dw / 2,
        terminal=lambda x: x**2,
        terms=[Event([0.25, 0.5, 0.75], lambda x: 2 * x, lambda u: 3 * u)],
    )  # fmt: skip
    return Case.at(pde, 1.0, [27 * (64 + (64 + 16 + 4 + 1) / 16)])


PROBLEMS: dict[str, Callable[[], Case]] = {
    "conserved_allen_cahn": conserved_allen_cahn,
    "endemic_on_a_line": endemic_on_a_line,
    "rare_maximum": lambda: Case.of(awkward.PROBLEMS["rare_maximum"]()),
    "rare_geometric": lambda: Case.of(awkward.PROBLEMS["rare_geometric"]()),
    "option_to_invest": lambda: Case.of(perpetual.option_to_invest()),
    "doubling": doubling,
}
HELD_BACK: dict[str, Callable[[], Case]] = {
    "shared_pasture": shared_pasture,
    "remote_geometric": lambda: Case.of(
        awkward.Problem(pdes.GeometricBasket(4, strike=170.0, correlation=0.3))
    ),
}
