"""The equations that the experiments run."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import keras_shotgun as shotgun


class Case(NamedTuple):
    """`quoted` is u(0, x0)."""

    build: Callable[..., Any]
    quoted: float | None = None
    settings: dict[str, Any] | None = None

    def sized(self, smoke: bool) -> Any:
        """A smoke run takes a built-in equation in two dimensions."""
        return self.build(dim=2) if smoke else self.build()


def built_in(name: str, **arguments: Any) -> Callable[..., Any]:
    return lambda **changes: getattr(shotgun.pdes, name)(**arguments | changes)


def laplace(name: str) -> Any:
    """u'' = f'' on [1, 5], with u = f at both ends."""
    from keras import ops

    function, curvature = {
        "x^2": (lambda x: x**2, lambda: 2.0),
        "sin x": (lambda x: ops.sin(x), lambda x: -ops.sin(x)),
        "exp(x/2)": (lambda x: ops.exp(x / 2), lambda x: ops.exp(x / 2) / 4),
    }[name]
    return _poisson(1, shotgun.domains.Box(1.0, 5.0), function, curvature)


def poisson_in_a_box() -> Any:
    """u = sin(w . x) + the mean square of half the coordinates + x1 x2, on [-1, 1]^50."""
    from keras import ops

    weights = np.linspace(-1, 1, 50) / 3

    def wave(x: Any) -> Any:
        return ops.sin(ops.sum(x * weights, axis=-1))

    return _poisson(
        50,
        shotgun.domains.Box(-1.0, 1.0),
        lambda x: wave(x) + ops.mean(x[:, :25] ** 2, axis=-1) + x[:, 0] * x[:, 1],
        lambda x: 2 - float(weights @ weights) * wave(x),
    )


def _poisson(dim: int, domain: Any, solution: Any, laplacian: Any) -> Any:
    from keras import ops

    return shotgun.PDE.from_functions(
        dim,
        horizon=None,
        domain=domain,
        diffusion=lambda dw: math.sqrt(2) * dw,
        source=laplacian,
        boundary=solution,
        exact=lambda t, x: np.reshape(solution(ops.convert_to_tensor(x, "float64")), -1),
    )


CASES = {
    "HJB": Case(built_in("HJB")),
    "HJB T=10": Case(built_in("HJB", horizon=10.0)),
    "BlackScholesBarenblatt": Case(built_in("BlackScholesBarenblatt")),
    "AllenCahn": Case(built_in("AllenCahn")),
    "AnisotropicHJB": Case(built_in("AnisotropicHJB")),
    "LinearQuadratic": Case(built_in("LinearQuadratic")),
    "BenderZhang": Case(built_in("BenderZhang")),
    "ReactionDiffusion": Case(built_in("ReactionDiffusion")),
    "Burgers": Case(built_in("Burgers")),
    "MaxCall": Case(built_in("MaxCall")),
    "GeometricBasket": Case(built_in("GeometricBasket")),
    "GeometricBasket correlation=0.5": Case(built_in("GeometricBasket", correlation=0.5)),
    # Multilevel Picard values from Han, Jentzen and E (2018) and E, Han and Jentzen (2017).
    "DefaultRisk": Case(built_in("DefaultRisk"), quoted=57.300),
    "DifferentRates": Case(built_in("DifferentRates"), quoted=21.299),
    "HJB strength=50": Case(built_in("HJB", strength=50.0)),
    **{
        f"Laplace {name} shots=4": Case(lambda name=name: laplace(name), settings={"shots": 4})
        for name in ("x^2", "sin x", "exp(x/2)")
    },
    "Poisson dim=50": Case(poisson_in_a_box),
}

LARGE_CASES = {
    f"{name} dim={dim}": Case(built_in(name, dim=dim))
    for name, dim in (
        ("MaxCall", 500),
        ("HJB", 10_000),
        ("BlackScholesBarenblatt", 10_000),
        ("BlackScholesBarenblatt", 100_000),
    )
}
