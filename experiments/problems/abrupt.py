"""Problems whose data jump: in time, or where the start meets the boundary."""

from __future__ import annotations

import numpy as np
from keras import ops
from scipy import linalg, special

from keras_shotgun import PDE, InitialValueProblem
from keras_shotgun.boundaries import Dirichlet
from keras_shotgun.domains import Box
from keras_shotgun.terms import EarlyExercise
from problems.awkward import Problem
from problems.decisions import Decision


def put_under_jumping_rates() -> Decision:
    """An American put. The short rate jumps twice, which `where` hides from the solver."""

    def rate(t, where=ops.where):
        return where(t < 0.3, 0.02, where(t < 0.7, 0.09, 0.04))

    def payoff(x):
        return ops.relu(100 - x)

    pde = PDE.from_functions(
        1, 1.0, 100.0,
        drift=lambda t, x: rate(t) * x,
        diffusion=lambda x, dw: 0.25 * x * dw,
        source=lambda t, u: rate(t) * u,
        terminal=payoff,
        terms=[EarlyExercise(payoff)],
    )  # fmt: skip
    coarse, fine = (_american_put(lambda t: rate(t, np.where), 0.25, n) for n in (2000, 4000))
    return Decision(pde, (2 * fine - coarse,))  # the scheme is of first order in the time


def _american_put(rate, volatility: float, steps: int) -> float:
    """At the money, by implicit steps in the logarithm of the spot, each followed by exercise."""
    y, width = np.linspace(-1.5, 1.5, 3001, retstep=True)
    u = payoff = 100 * (1 - np.exp(y)).clip(0)
    for t in (np.arange(steps)[::-1] + 0.5) / steps:
        bend, slope = volatility**2 / (2 * width**2), (rate(t) - volatility**2 / 2) / (2 * width)
        bands = np.outer([-bend - slope, steps + 2 * bend + rate(t), slope - bend], np.ones(len(y)))
        bands[0, 1] = bands[2, -2] = 0  # the two ends keep their values
        bands[1, [0, -1]] = steps
        u = np.maximum(linalg.solve_banded((1, 1), bands, steps * u), payoff)
    return float(u[len(y) // 2])


def hot_edge() -> Problem:
    """A cold square plate, one of whose edges is held at 1 and the others at 0."""
    box, waves = Box(0.0, 1.0), np.pi * np.arange(1, 400, 2)

    def exact(t, x):
        """Sines along the hot edge, and images across it."""
        root, total = np.sqrt(np.maximum(t, 1e-12)), 0.0
        for image in range(3):
            for sign, depth in ((1, 2 * image + x[:, :1]), (-1, 2 * image + 2 - x[:, :1])):
                near, far = depth / (2 * root) - waves * root, depth / (2 * root) + waves * root
                decay = np.exp(-((depth / (2 * root)) ** 2) - (waves * root) ** 2)
                both = np.exp(-waves * depth) * special.erfc(near) + decay * special.erfcx(far)
                total = total + sign * both / 2
        return np.sum(4 / waves * np.sin(waves * x[:, 1:]) * total, axis=1)

    pde = InitialValueProblem.from_functions(
        2, 0.2, domain=box,
        diffusion=lambda dw: 2**0.5 * dw,
        initial=lambda: 0.0,
        boundary=[Dirichlet(1.0, lambda x: x[:, 0] < 1e-6), Dirichlet(0.0)],
        exact=exact,
    )  # fmt: skip
    return Problem(pde, [0.01, 0.05, 0.2], [[0.1, 0.5], [0.3, 0.2], [0.5, 0.5]])
