"""Nonlinear pricing equations on geometric Brownian motions."""

from typing import Any

import numpy as np
from keras import ops
from keras.saving import register_keras_serializable

from keras_shotgun.basics import Array, Tensor, arguments
from keras_shotgun.problem import PDE


class GeometricMotion(PDE):
    """Assets with dX = growth X dt + volatility X dW, and their exact transition."""

    def __init__(
        self, dim: int, horizon: float, x0: Any, growth: float, volatility: Any, **kwargs: Any
    ) -> None:
        super().__init__(dim, horizon, x0, **kwargs)
        self.growth = arguments.real_number("growth", growth)
        self.volatility = arguments.vector("volatility", volatility, dim)
        if np.any(self.volatility <= 0):
            raise ValueError("`volatility` must be greater than zero.")
        if np.any(self.x0 <= 0):
            raise ValueError("`x0` holds prices, which must be greater than zero.")

    def _returns(self, dw: Tensor) -> Tensor:
        return dw * self.volatility

    def drift(self, x: Tensor) -> Tensor:
        return self.growth * x

    def diffusion(self, x: Tensor, dw: Tensor) -> Tensor:
        return x * self._returns(dw)

    def transition(self, x: Tensor, dt: Tensor, dw: Tensor) -> Tensor:
        return x * ops.exp(dt * (self.growth - self.volatility**2 / 2) + self._returns(dw))


@register_keras_serializable("keras_shotgun")
class BlackScholesBarenblatt(GeometricMotion):
    """A claim that pays |x|² on driftless assets: source = rate (u - x . grad u).

    `exact` is exp((rate + volatility²) (T - t)) |x|².

    Args:
        dim: The number of assets.
        horizon: The maturity T.
        rate: The interest rate.
        volatility: A number, or one for each asset.
        x0: Today's prices. Default: (1, 0.5, 1, 0.5, ...).
        **kwargs: Further arguments of `PDE`, such as `terms`.

    Examples:
        >>> pde = BlackScholesBarenblatt(dim=100)
        >>> pde.exact(np.zeros((1, 1)), pde.x0[None]).round(3)
        array([77.105])
    """

    def __init__(
        self,
        dim: int = 100,
        horizon: float = 1.0,
        rate: float = 0.05,
        volatility: float = 0.4,
        x0: Any = None,
        **kwargs: Any,
    ) -> None:
        if x0 is None:
            x0 = np.resize([1.0, 0.5], arguments.whole_number("dim", dim))
        super().__init__(dim, horizon, x0, 0.0, volatility, **kwargs)
        self.rate = arguments.real_number("rate", rate)

    def source(self, x: Tensor, u: Tensor, grad_u: Tensor) -> Tensor:
        return self.rate * (u - ops.sum(x * grad_u, axis=-1, keepdims=True))

    def terminal(self, x: Tensor) -> Tensor:
        return ops.sum(x**2, axis=-1)

    def exact(self, t: Array, x: Array) -> Array:
        return np.sum(np.exp((self.rate + self.volatility**2) * (self.horizon - t)) * x**2, axis=1)


@register_keras_serializable("keras_shotgun")
class DefaultRisk(GeometricMotion):
    """A claim on the lowest asset, whose issuer defaults at a rate Q that falls with its value.

    source = ((1 - recovery) Q(u) + rate) u, with Q linear from 0.2 at u = 50 to 0.02 at u = 70
    and constant outside; g = min x (Han, Jentzen and E, 2018). It has no `exact`.

    Args:
        dim: The number of assets.
        horizon: The maturity T.
        rate: The interest rate.
        recovery: The share of the claim that is paid after a default.
        growth: The assets' drift, per unit of time.
        volatility: A number, or one for each asset.
        x0: Today's prices: a number, or one for each asset.
        **kwargs: Further arguments of `PDE`, such as `spread` and `terms`.
    """

    def __init__(
        self,
        dim: int = 100,
        horizon: float = 1.0,
        rate: float = 0.02,
        recovery: float = 2 / 3,
        growth: float = 0.02,
        volatility: Any = 0.2,
        x0: Any = 100.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(dim, horizon, x0, growth, volatility, **kwargs)
        self.rate = arguments.real_number("rate", rate)
        self.recovery = arguments.real_number("recovery", recovery)

    def source(self, u: Tensor) -> Tensor:
        intensity = ops.clip(0.2 + (0.02 - 0.2) * (u - 50) / (70 - 50), 0.02, 0.2)
        return ((1 - self.recovery) * intensity + self.rate) * u

    def terminal(self, x: Tensor) -> Tensor:
        return ops.min(x, axis=-1)


@register_keras_serializable("keras_shotgun")
class DifferentRates(GeometricMotion):
    """A call spread on the highest asset, hedged with different rates to lend and to borrow.

    With h = x . grad u: source = lending u + (growth - lending) h - (borrowing - lending)
    (h - u)⁺; g = (max x - 120)⁺ - 2 (max x - 150)⁺ (E, Han and Jentzen, 2017). It has no `exact`.

    Args:
        dim: The number of assets.
        horizon: The maturity T.
        lending: The rate that cash earns.
        borrowing: The rate that debt costs.
        growth: The assets' drift, per unit of time.
        volatility: A number, or one for each asset.
        x0: Today's prices: a number, or one for each asset.
        **kwargs: Further arguments of `PDE`, such as `spread` and `terms`.
    """

    def __init__(
        self,
        dim: int = 100,
        horizon: float = 0.5,
        lending: float = 0.04,
        borrowing: float = 0.06,
        growth: float = 0.06,
        volatility: Any = 0.2,
        x0: Any = 100.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(dim, horizon, x0, growth, volatility, **kwargs)
        self.lending = arguments.real_number("lending", lending)
        self.borrowing = arguments.real_number("borrowing", borrowing)

    def source(self, x: Tensor, u: Tensor, grad_u: Tensor) -> Tensor:
        held = ops.sum(x * grad_u, axis=-1, keepdims=True)
        premium = (self.growth - self.lending) * held
        return self.lending * u + premium - (self.borrowing - self.lending) * ops.relu(held - u)

    def terminal(self, x: Tensor) -> Tensor:
        best = ops.max(x, axis=-1)
        return ops.relu(best - 120) - 2 * ops.relu(best - 150)
