"""The examples of deep-fbsde-nn and of DeepXDE, with the points at which each is judged."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_shotgun import InitialValueProblem, pdes
from keras_shotgun.domains import Box


class Example(NamedTuple):
    pde: Any
    points: np.ndarray  # rows (t, x)


def _at_start(pde: Any) -> Example:
    return Example(pde, np.append(0, pde.x0)[None])


def _on_a_grid(pde: Any, times: int, low: float) -> Example:
    t, x = np.meshgrid(np.linspace(0, pde.horizon, times), np.linspace(low, 1, 256))
    return Example(pde, np.column_stack([t.ravel(), x.ravel()]))


def heat() -> Example:
    pde = InitialValueProblem.from_functions(
        1, 1.0, domain=Box(0.0, 1.0), boundary=lambda: 0.0,
        diffusion=lambda dw: 0.8**0.5 * dw,
        initial=lambda x: ops.sin(np.pi * x),
        exact=lambda t, x: np.ravel(np.exp(-0.4 * np.pi**2 * t) * np.sin(np.pi * x)),
    )  # fmt: skip
    return _on_a_grid(pde, 201, 0.0)


def burgers() -> Example:
    """A sine wave steepens into a shock, whose width is a three-hundredth of the interval."""
    viscosity = 0.01 / np.pi

    def exact(t, x):  # Cole and Hopf's integrals
        nodes, weights = np.polynomial.hermite.hermgauss(200)
        angles = np.pi * (x - np.sqrt(4 * viscosity * t) * nodes)
        weights = weights * np.exp(-np.cos(angles) / (2 * np.pi * viscosity))
        return -np.sum(np.sin(angles) * weights, axis=1) / weights.sum(axis=1)

    pde = InitialValueProblem.from_functions(
        1, 0.99, domain=Box(-1.0, 1.0), boundary=lambda: 0.0,
        diffusion=lambda dw: (2 * viscosity) ** 0.5 * dw,
        reaction=lambda u, grad_u: -u * grad_u,
        initial=lambda x: -ops.sin(np.pi * x),
        exact=exact,
    )  # fmt: skip
    return _on_a_grid(pde, 100, -1.0)


EXAMPLES = {
    "heat": heat,
    "burgers": burgers,
    "barenblatt": lambda: _at_start(pdes.BlackScholesBarenblatt(rate=0.0, volatility=0.3, x0=0.1)),
    "hjb": lambda: _at_start(pdes.HJB()),
    "allen_cahn": lambda: _at_start(pdes.AllenCahn()),
}
