"""Nonlinear equations with a manufactured solution."""

import math
from typing import Any

import numpy as np
from keras import ops
from keras.saving import register_keras_serializable
from scipy import special

from keras_shotgun.basics import Array, Tensor, arguments
from keras_shotgun.problem import PDE


@register_keras_serializable("keras_shotgun")
class ReactionDiffusion(PDE):
    """du/dt + Δu / 2 = -min(1, (u - w)²), whose solution is w itself.

    w = 1.6 + sin(Σx / sqrt(dim)) exp((t - T) / 2).

    Args:
        dim: The number of coordinates.
        horizon: The final time T.
        x0: Where paths start: a number, or `dim` numbers.
        **kwargs: Further arguments of `PDE`, such as `spread` and `terms`.
    """

    def __init__(self, dim: int = 100, horizon: float = 1.0, x0: Any = 0.0, **kwargs: Any) -> None:
        super().__init__(dim, horizon, x0, **kwargs)

    def _wave(self, x: Tensor) -> Tensor:
        return ops.sin(ops.sum(x, axis=-1, keepdims=True) / math.sqrt(self.dim))

    def diffusion(self, dw: Tensor) -> Tensor:
        return dw

    def source(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        w = 1.6 + self._wave(x) * ops.exp((t - self.horizon) / 2)
        return -ops.minimum((u - w) ** 2, 1.0)

    def terminal(self, x: Tensor) -> Tensor:
        return 1.6 + self._wave(x)

    def exact(self, t: Array, x: Array) -> Array:
        wave = np.sin(x.sum(axis=1) / math.sqrt(self.dim))
        return 1.6 + wave * np.exp((t[:, 0] - self.horizon) / 2)


@register_keras_serializable("keras_shotgun")
class Burgers(PDE):
    """An equation of Burgers's type, whose solution is sigmoid(t + mean x).

    sigma = dim, and source = -(u - (2 + dim) / (2 dim)) dim Σ ∂u/∂x_i.

    Args:
        dim: The number of coordinates.
        horizon: The final time T.
        x0: Where paths start: a number, or `dim` numbers.
        **kwargs: Further arguments of `PDE`, such as `spread` and `terms`.
    """

    def __init__(self, dim: int = 50, horizon: float = 0.2, x0: Any = 0.0, **kwargs: Any) -> None:
        super().__init__(dim, horizon, x0, **kwargs)

    def diffusion(self, dw: Tensor) -> Tensor:
        return self.dim * dw

    def source(self, u: Tensor, grad_u: Tensor) -> Tensor:
        speed = (u - (2 + self.dim) / (2 * self.dim)) * self.dim
        return -speed * ops.sum(grad_u, axis=-1, keepdims=True)

    def terminal(self, x: Tensor) -> Tensor:
        return ops.sigmoid(self.horizon + ops.mean(x, axis=-1))

    def exact(self, t: Array, x: Array) -> Array:
        return special.expit(t[:, 0] + x.mean(axis=1))


@register_keras_serializable("keras_shotgun")
class BenderZhang(PDE):
    """An equation whose noise depends on its solution: sigma = volatility u, g = 0.1 Σ sin x.

    The source is such that u = exp(-rate (T - t)) g.

    Args:
        dim: The number of coordinates.
        horizon: The final time T.
        rate: The rate of discounting.
        volatility: sigma over u.
        x0: Where paths start: a number, or `dim` numbers.
        **kwargs: Further arguments of `PDE`, such as `spread` and `terms`.
    """

    def __init__(
        self,
        dim: int = 10,
        horizon: float = 1.0,
        rate: float = 0.1,
        volatility: float = 0.3,
        x0: Any = math.pi / 2,
        **kwargs: Any,
    ) -> None:
        super().__init__(dim, horizon, x0, **kwargs)
        self.rate = arguments.real_number("rate", rate)
        self.volatility = arguments.positive_number("volatility", volatility)

    def diffusion(self, u: Tensor, dw: Tensor) -> Tensor:
        return self.volatility * u * dw

    def source(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        discounted = ops.exp(-self.rate * (self.horizon - t)) * self.terminal(x)
        return self.rate * u - self.volatility**2 / 2 * discounted**3

    def terminal(self, x: Tensor) -> Tensor:
        return 0.1 * ops.sum(ops.sin(x), axis=-1, keepdims=True)

    def exact(self, t: Array, x: Array) -> Array:
        return np.exp(-self.rate * (self.horizon - t[:, 0])) * 0.1 * np.sin(x).sum(axis=1)
