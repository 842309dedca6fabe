"""The Allen-Cahn equation."""

import functools
import math
from typing import Any

import numpy as np
from keras import ops
from keras.saving import register_keras_serializable
from numpy.polynomial import chebyshev
from scipy import integrate

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.problem import PDE


@register_keras_serializable("keras_shotgun")
class AllenCahn(PDE):
    """Reaction and diffusion: du/dt + Δu = u³ - u, with g = 1 / (2 + 0.4 |x|²).

    `exact` solves the radial equation by Chebyshev collocation.

    Args:
        dim: The number of coordinates.
        horizon: The final time T.
        x0: Where paths start: a number, or `dim` numbers.
        **kwargs: Further arguments of `PDE`, such as `spread` and `terms`.

    Examples:
        >>> pde = AllenCahn(dim=100)
        >>> pde.exact(np.zeros((1, 1)), pde.x0[None]).round(4)
        array([0.0528])
    """

    def __init__(self, dim: int = 100, horizon: float = 0.3, x0: Any = 0.0, **kwargs: Any) -> None:
        super().__init__(dim, horizon, x0, **kwargs)

    def diffusion(self, dw: Tensor) -> Tensor:
        return math.sqrt(2) * dw

    def source(self, u: Tensor) -> Tensor:
        return u**3 - u

    def terminal(self, x: Tensor) -> Tensor:
        return 1 / (2 + 0.4 * ops.sum(x**2, axis=-1))

    def exact(self, t: Array, x: Array) -> Array:
        solution, to_series, stretch = _radial_solution(self.dim, self.horizon)
        s = np.sum(x**2, axis=1)
        times, which = np.unique(self.horizon - np.reshape(t, -1), return_inverse=True)
        series = (to_series @ solution(times))[:, which]
        return chebyshev.chebval((s - stretch) / (s + stretch), series, tensor=False)


@functools.lru_cache(maxsize=8)
def _radial_solution(dim: int, horizon: float, degree: int = 96) -> tuple[Any, Array, float]:
    """Solves u_tau = 4 s u_ss + 2 dim u_s + u - u³ in s = |x|² by Chebyshev collocation.

    The map y = (s - stretch) / (s + stretch) takes the half-line to [-1, 1]. The operator
    degenerates at both ends, so neither needs a boundary condition.
    """
    stretch = math.sqrt(5 * (5 + 2 * (dim + 10) * horizon))
    y = chebyshev.chebpts1(degree + 1)
    s = stretch * (1 + y) / (1 - y)
    to_series = np.linalg.inv(chebyshev.chebvander(y, degree))
    by_y = chebyshev.chebvander(y, degree - 1) @ chebyshev.chebder(to_series)
    by_s = ((1 - y) ** 2 / (2 * stretch))[:, None] * by_y
    operator = 4 * s[:, None] * (by_s @ by_s) + 2 * dim * by_s
    result = integrate.solve_ivp(
        lambda _, u: operator @ u + u - u**3,
        (0, horizon),
        1 / (2 + 0.4 * s),
        method="Radau",
        jac=lambda _, u: operator + np.diag(1 - 3 * u**2),
        rtol=1e-11,
        atol=1e-13,
        dense_output=True,
    )
    return result.sol, to_series, stretch
