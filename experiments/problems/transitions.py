"""Rare transitions: mean passage times, and committors.

Those in `HELD_BACK` played no part in any change.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from keras import ops
from scipy import integrate

from keras_shotgun import PDE
from keras_shotgun.domains import Sampled
from keras_shotgun.terms import Barrier
from problems.case import Case, squares

# Müller and Brown's potential is a sum of four terms: height exp(a y² + b y z + c z²).
_HEIGHTS = np.array([-200.0, -100, -170, 15])
_FORMS = np.array([[-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]])
_CENTRES = np.array([[1, 0, -0.5, -1], [0, 0.5, 1.5, 1]])
_WELLS = np.array([[-0.558, 1.441], [0.623, 0.028]])


def _mueller(x, lib):
    """Returns the four terms of the potential, and their slopes in the first two coordinates."""
    (a, b, c), y, z = _FORMS, x[:, :1] - _CENTRES[0], x[:, 1:2] - _CENTRES[1]
    terms = _HEIGHTS * lib.exp(a * y**2 + b * y * z + c * z**2)
    return terms, terms * (2 * a * y + b * z), terms * (b * y + 2 * c * z)


def mueller_committor_from_samples() -> Case:
    """Li, Lin and Ren's, with eight stiff coordinates, on samples at twice the temperature of 10.

    The truth is from grids of 200² and 400² cells, which agree to 1.1e-4.
    """

    def drift(x):
        slopes = [ops.sum(part, axis=1, keepdims=True) for part in _mueller(x, ops)[1:]]
        return -ops.concatenate([*slopes, 400 * x[:, 2:]], axis=1)

    def samples(n, rng):
        places = rng.uniform([-1.5, -0.5], [1.0, 2.0], (20 * n, 2))
        odds = np.exp(-_mueller(places, np)[0].sum(axis=1) / 20)
        odds[np.linalg.norm(places[:, None] - _WELLS, axis=2).min(axis=1) <= 0.1] = 0
        chosen = places[rng.choice(len(places), n, p=odds / odds.sum())]
        return np.hstack([chosen, rng.normal(0, 0.025**0.5, (n, 8))])

    def around(well):
        return lambda x: ops.sqrt(squares(x[:, :2] - well)) - 0.1

    pde = PDE.from_functions(
        10, None,
        domain=Sampled(samples),
        drift=drift,
        diffusion=lambda dw: 20**0.5 * dw,
        terms=[Barrier(around(well), value) for value, well in enumerate(_WELLS)],
    )  # fmt: skip
    first = [-0.75, -0.9, -0.86, -0.822, -0.72, -0.5, -0.05, 0.212, 0.4]
    second = [1.2, 0.9, 0.72, 0.624, 0.55, 0.5, 0.467, 0.293, 0.1]
    truth = [0.000102, 0.0053, 0.11515, 0.32573, 0.61821, 0.86168, 0.94812, 0.97838, 0.99811]
    return Case.at(pde, np.pad(np.transpose([first, second]), [(0, 0), (0, 8)]), truth)


def chain_passage_time() -> Case:
    """Twelve coupled double wells start at -1. How long is it until their mean is zero?

    The truth is from 6,000 paths at each point, with standard errors of about 1.
    """
    links = np.diff(np.eye(12), axis=0)
    linear = np.eye(12) - 2 * links.T @ links
    pde = PDE.from_functions(
        12, None, -1.0,
        drift=lambda x: x @ linear - x * x * x,
        diffusion=lambda dw: 0.6**0.5 * dw,
        source=lambda: -1.0,
        terms=[Barrier(lambda x: -ops.mean(x, axis=1))],
    )  # fmt: skip
    x = [np.full(12, -1.0), np.full(12, -0.2), np.tanh((3.5 - np.arange(12)) / 2)]
    return Case.at(pde, x, [94.5, 55.0, 41.1])


def along_an_axis(dim: int, slope: Callable, heat: float, start: float, ends, **more) -> Callable:
    """A potential with this `slope` along a slanted axis, and a quadratic one across it.

    `ends` holds the place and the value of each barrier. The result takes places on the axis, and
    a function for the truth there.
    """
    axis = np.linspace(1, 2, dim) / np.linalg.norm(np.linspace(1, 2, dim))

    def drift(x):
        along = x @ axis[:, None]
        return -2 * x + (2 * along - slope(along)) * axis

    def barrier(end, value):
        return Barrier(lambda x: np.sign(end - start) * (end - x @ axis[:, None]), value)

    terms = [barrier(*end) for end in ends]
    noise = {"diffusion": lambda dw: (2 * heat) ** 0.5 * dw}
    pde = PDE.from_functions(dim, None, start * axis, drift=drift, terms=terms, **noise, **more)
    return lambda places, truth: Case.at(pde, np.outer(places, axis), lambda: truth(places))


def _running_total(values, places):
    return integrate.cumulative_trapezoid(values, places, initial=0)


def escape_time(dim: int, slope: Callable, heat: float, start: float, end: float, places) -> Case:
    def truth(places):
        y = np.linspace(start - 2, end, 20_001)
        energy = _running_total(slope(y), y) / heat
        energy -= energy.min()
        kept = energy < 200
        y, energy = y[kept], energy[kept]
        times = _running_total(np.exp(energy) * _running_total(np.exp(-energy), y), y) / heat
        return times[-1] - np.interp(places, y, times)

    return along_an_axis(dim, slope, heat, start, [(end, 0.0)], source=lambda: -1.0)(places, truth)


def committor(dim: int, slope: Callable, heat: float, start: float, ends, places) -> Case:
    def truth(places):
        y = np.linspace(*ends, 20_001)
        chances = _running_total(np.exp(_running_total(slope(y), y) / heat), y)
        return np.interp(places, y, chances / chances[-1])

    return along_an_axis(dim, slope, heat, start, zip(ends, (0.0, 1.0), strict=True))(places, truth)


PROBLEMS: dict[str, Callable[[], Case]] = {
    "chain_passage_time": chain_passage_time,
    "mueller_committor_from_samples": mueller_committor_from_samples,
    "kramers_time": lambda: escape_time(2, lambda y: y**3 - y, 0.04, -1.0, 0.5, [-1, -0.2, 0.1]),
}
HELD_BACK: dict[str, Callable[[], Case]] = {
    "washboard_escape": lambda: escape_time(
        5, lambda y: 1.5 * y - y**2, 0.1, 0.0, 2.0, [0.0, 1.2, 1.6]
    ),
    "tilted_committor": lambda: committor(
        6, lambda y: 4 * y**3 - 4 * y + 0.3, 0.1, -0.5, (-0.9, 0.9), [-0.8, -0.5, -0.2, 0.1, 0.4]
    ),
}
