"""European options with a known price."""

from typing import Any

import numpy as np
import tensorflow as tf
from keras import ops
from keras.saving import register_keras_serializable
from scipy import special

from keras_shotgun.basics import Array, Tensor, arguments
from keras_shotgun.pdes.pricing import GeometricMotion

# A zero eigenvalue of a correlation matrix may come out so far below zero.
_ROUNDING = 1e-8


@register_keras_serializable("keras_shotgun")
class MaxCall(GeometricMotion):
    """A call on the highest of independent assets: source = rate u, g = (max x - strike)⁺.

    `exact` is a quadrature.

    Args:
        dim: The number of assets.
        horizon: The maturity T.
        strike: The strike price.
        rate: The interest rate.
        growth: The assets' drift: `rate` less their dividend yield.
        volatility: A number, or one for each asset.
        x0: Today's prices: a number, or one for each asset.
        **kwargs: Further arguments of `PDE`, such as `spread` and `terms`.
    """

    def __init__(
        self,
        dim: int = 50,
        horizon: float = 1.0,
        strike: float = 100.0,
        rate: float = 0.05,
        growth: float = -0.05,
        volatility: Any = 0.2,
        x0: Any = 100.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(dim, horizon, x0, growth, volatility, **kwargs)
        self.strike = arguments.positive_number("strike", strike)
        self.rate = arguments.real_number("rate", rate)

    def source(self, u: Tensor) -> Tensor:
        return self.rate * u

    def terminal(self, x: Tensor) -> Tensor:
        return ops.relu(ops.max(x, axis=-1) - self.strike)

    def exact(self, t: Array, x: Array) -> Array:
        """The discounted integral of P(max X(T) > k) over k > strike, by Gauss-Legendre."""
        tau = self.horizon - t
        width = np.maximum(self.volatility * np.sqrt(tau), 1e-300)
        mean = np.log(x) + (self.growth - self.volatility**2 / 2) * tau
        # The probability is one below `low` and zero above `high`.
        low = np.maximum(np.max(mean - 7 * width, axis=1), np.log(self.strike))
        high = np.maximum(np.max(mean + width * (7.5 + width), axis=1), low)
        total = np.exp(low) - self.strike
        for node, weight in zip(*special.roots_sh_legendre(64), strict=True):
            level = low + node * (high - low)
            below = np.prod(special.ndtr((level[:, None] - mean) / width), axis=1)
            total += weight * (high - low) * np.exp(level) * (1 - below)
        return np.exp(-self.rate * tau[:, 0]) * total


@register_keras_serializable("keras_shotgun")
class GeometricBasket(GeometricMotion):
    """A call on the geometric mean of assets that grow at `rate`: g = (mean - strike)⁺.

    `exact` is Black's formula.

    Args:
        dim: The number of assets.
        horizon: The maturity T.
        strike: The strike price.
        rate: The interest rate.
        volatility: A number, or one for each asset.
        correlation: One number for all pairs of assets, or a matrix.
        x0: Today's prices: a number, or one for each asset.
        **kwargs: Further arguments of `PDE`, such as `spread` and `terms`.

    Examples:
        >>> call = GeometricBasket(dim=1, strike=100.0, volatility=0.2)
        >>> call.exact(np.zeros((1, 1)), call.x0[None]).round(4)
        array([10.4506])
    """

    def __init__(
        self,
        dim: int = 20,
        horizon: float = 1.0,
        strike: float = 95.0,
        rate: float = 0.05,
        volatility: Any = 0.4,
        correlation: Any = 0.0,
        x0: Any = 100.0,
        **kwargs: Any,
    ) -> None:
        self.rate = arguments.real_number("rate", rate)
        super().__init__(dim, horizon, x0, rate, volatility, **kwargs)
        self.strike = arguments.positive_number("strike", strike)
        self.mixing = _correlation_root(correlation, dim)

    def _returns(self, dw: Tensor) -> Tensor:
        mixed = dw if self.mixing is None else dw @ tf.constant(self.mixing, dw.dtype)
        return mixed * self.volatility

    def source(self, u: Tensor) -> Tensor:
        return self.rate * u

    def terminal(self, x: Tensor) -> Tensor:
        return ops.relu(ops.exp(ops.mean(ops.log(x), axis=-1)) - self.strike)

    def exact(self, t: Array, x: Array) -> Array:
        """Black's formula: the geometric mean is lognormal."""
        tau = self.horizon - t[:, 0]
        loadings = self.volatility if self.mixing is None else self.mixing @ self.volatility
        width = np.maximum(np.linalg.norm(loadings) / self.dim * np.sqrt(tau), 1e-300)
        mean = np.log(x).mean(axis=1) + (self.rate - np.mean(self.volatility**2) / 2) * tau
        margin = (mean - np.log(self.strike)) / width
        asset = np.exp(mean + width**2 / 2) * special.ndtr(margin + width)
        return np.exp(-self.rate * tau) * (asset - self.strike * special.ndtr(margin))


def _correlation_root(correlation: Any, dim: int) -> Array | None:
    """The symmetric square root, or None for independent assets."""
    matrix = arguments.finite_array("correlation", correlation).astype(float)
    if matrix.ndim == 0:
        if matrix == 0:
            return None
        matrix = np.where(np.eye(dim, dtype=bool), 1.0, matrix)
    if matrix.shape != (dim, dim):
        raise ValueError(
            f"`correlation` must be a number or a {dim} x {dim} matrix, got shape {matrix.shape}."
        )
    if not np.allclose(matrix, matrix.T) or not np.allclose(np.diag(matrix), 1):
        raise ValueError("`correlation` must be symmetric, with ones on its diagonal.")
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDING:
        raise ValueError(
            f"`correlation` must be positive semi-definite, but has the eigenvalue "
            f"{values[0]:.3g}. A single number must lie between -1 / (dim - 1) and 1; "
            "repair a matrix by clipping its eigenvalues at zero and rescaling its diagonal."
        )
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T
