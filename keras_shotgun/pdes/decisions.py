"""Problems with early exercise or a control."""

from typing import Any

import numpy as np
from keras import ops
from keras.saving import register_keras_serializable
from scipy import special

from keras_shotgun.basics import Array, Tensor, arguments
from keras_shotgun.pdes.options import MaxCall
from keras_shotgun.problem import PDE
from keras_shotgun.terms import Control, EarlyExercise


@register_keras_serializable("keras_shotgun")
class BermudanMaxCall(MaxCall):
    """A `MaxCall` that may be exercised on evenly spaced dates. It has no `exact`.

    Args:
        dim: The number of assets.
        horizon: The maturity T.
        dates: How many dates there are. The last is the horizon.
        **kwargs: Further arguments of `MaxCall`, such as `strike` and `x0`.
    """

    exact: Any = None

    def __init__(self, dim: int = 5, horizon: float = 3.0, dates: int = 9, **kwargs: Any) -> None:
        super().__init__(dim, horizon, **kwargs)
        times = np.linspace(0, horizon, arguments.whole_number("dates", dates) + 1)[1:]
        self._add_terms([EarlyExercise(self.terminal, times)])


@register_keras_serializable("keras_shotgun")
class UncertainVolatility(PDE):
    """The highest price of a call spread on the geometric mean of independent, driftless assets.

    Each asset's volatility is a control between two bounds. It has no `exact`.

    Args:
        dim: The number of assets.
        horizon: The maturity T.
        low: The lowest volatility: a number, or one for each asset.
        high: The highest, likewise.
        strikes: Those of the call that is bought and of the one that is sold.
        x0: Today's prices: a number, or one for each asset.
        **kwargs: Further arguments of `PDE`, such as `spread` and `terms`.
    """

    def __init__(
        self,
        dim: int = 10,
        horizon: float = 1.0,
        low: Any = 0.1,
        high: Any = 0.2,
        strikes: Any = (90.0, 110.0),
        x0: Any = 100.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(dim, horizon, x0, **kwargs)
        self.strikes = arguments.vector("strikes", strikes, 2)
        self._add_terms([Control(dim, low, high, goal="max")])

    def diffusion(self, x: Tensor, control: Tensor, dw: Tensor) -> Tensor:
        return control * x * dw

    def terminal(self, x: Tensor) -> Tensor:
        mean, (bought, sold) = ops.exp(ops.mean(ops.log(x), axis=-1)), self.strikes.tolist()
        return ops.relu(mean - bought) - ops.relu(mean - sold)


@register_keras_serializable("keras_shotgun")
class MertonPortfolio(PDE):
    """The most expected utility, c^(1 - aversion) / (1 - aversion), of consumption and a bequest.

    x is the wealth. The control holds its shares in independent risky assets, and last the share
    that is consumed in a unit of time. `exact` is Merton's formula.

    Args:
        horizon: The final time T.
        premium: Each risky asset's expected return, less `rate`. A number is one asset.
        volatility: Each risky asset's volatility.
        rate: The interest rate.
        discount: The rate at which utility is discounted.
        aversion: The relative risk aversion: positive, and not 1.
        x0: Today's wealth.
        **kwargs: Further arguments of `PDE`, such as `spread` and `terms`.
    """

    def __init__(
        self,
        horizon: float = 1.0,
        premium: Any = 0.06,
        volatility: Any = 0.2,
        rate: float = 0.02,
        discount: float = 0.05,
        aversion: float = 3.0,
        x0: Any = 1.0,
        **kwargs: Any,
    ) -> None:
        assets = max(np.size(premium), np.size(volatility))
        super().__init__(1, horizon, x0, noise_dim=assets, **kwargs)
        self.premium = arguments.vector("premium", premium, assets)
        self.volatility = arguments.vector("volatility", volatility, assets)
        self.rate = arguments.real_number("rate", rate)
        self.discount = arguments.real_number("discount", discount)
        self.aversion = arguments.positive_number("aversion", aversion)
        if self.aversion == 1 or np.any(self.volatility <= 0) or self.x0[0] <= 0:
            raise ValueError(
                "`volatility` and `x0` must be positive, and `aversion` must not be 1."
            )
        self._add_terms([Control(assets + 1, low=[None] * assets + [0], goal="max")])

    def drift(self, x: Tensor, control: Tensor) -> Tensor:
        gains = ops.sum(control * np.append(self.premium, -1), axis=1, keepdims=True)
        return x * (self.rate + gains)

    def diffusion(self, x: Tensor, control: Tensor, dw: Tensor) -> Tensor:
        return x * ops.sum(control[:, :-1] * self.volatility * dw, axis=1, keepdims=True)

    def source(self, x: Tensor, u: Tensor, control: Tensor) -> Tensor:
        return self.discount * u - self.terminal(control[:, -1:] * x)

    def terminal(self, x: Tensor) -> Tensor:
        return x ** (1 - self.aversion) / (1 - self.aversion)

    def exact(self, t: Array, x: Array) -> Array:
        return (self._wealth_over_consumption(t) ** self.aversion * self.terminal(x))[:, 0]

    def _wealth_over_consumption(self, t: Array) -> Array:
        squared_sharpe = np.sum((self.premium / self.volatility) ** 2)
        growth = self.rate + squared_sharpe / (2 * self.aversion)
        speed = (self.discount - (1 - self.aversion) * growth) / self.aversion
        left = self.horizon - t
        return np.exp(-speed * left) + left * special.exprel(-speed * left)
