"""QLP-1, from the examples of sx-fang/DRDM: its noise is u itself, and u is not radial."""

from __future__ import annotations

from typing import Any

import numpy as np
from keras import ops

from keras_shotgun import PDE
from problems.coupled import total


def diagonal(dim: int, count: int = 1000) -> np.ndarray:
    """Where paths start, and where the error is taken."""
    return np.outer(np.linspace(-1.5, 1.5, count), np.ones(dim))


def qlp1(dim: int) -> Any:
    """du/dt + u² Δu / 2 = u³ - u + h(t, x), with h such that u = Σ c_i sin a_i.

    a_i = z_i + cos z_(i+1) + z_(i+1) cos z_i, where z = t + x - 1/2 and the index wraps round.
    """
    weights = (1.5 + np.sin(np.linspace(-np.pi / 2, np.pi / 2, dim))) / dim

    def following(z: Any) -> Any:
        return ops.roll(z, -1, axis=1)

    def angle(z: Any) -> Any:
        return z + following(ops.cos(z)) + following(z) * ops.cos(z)

    def solution(z: Any) -> Any:
        return total(ops.sin(angle(z)) * weights)

    def source(t: Any, x: Any, u: Any) -> Any:
        z = t + x - 0.5
        a, v = angle(z), solution(z)
        own, next_ = 1 - following(z) * ops.sin(z), ops.cos(z) - following(ops.sin(z))
        by_time = total(ops.cos(a) * (own + next_) * weights)
        laplacian = total((ops.cos(a) * (z - a) - ops.sin(a) * (own**2 + next_**2)) * weights)
        return u**3 - u + by_time + v**2 * laplacian / 2 + v - v**3

    return PDE.from_functions(
        dim,
        1.0,
        0.0,
        diffusion=lambda u, dw: u * dw,
        source=source,
        terminal=lambda x: solution(x + 0.5),
        exact=lambda t, x: np.ravel(solution(ops.convert_to_tensor(t + x - 0.5, "float64"))),
    )
