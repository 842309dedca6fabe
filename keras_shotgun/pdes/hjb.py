"""Hamilton-Jacobi-Bellman equations with a quadratic cost of control."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from keras import ops
from keras.saving import register_keras_serializable
from scipy import special

from keras_shotgun.basics import Array, Tensor, arguments
from keras_shotgun.problem import PDE


@register_keras_serializable("keras_shotgun")
class HJB(PDE):
    """A control problem: du/dt + Δu = strength |grad u|², with g = log((1 + |x|²) / 2).

    u is the least expected cost of steering a Brownian particle. `exact` is a quadrature.

    Args:
        dim: The number of coordinates.
        horizon: The final time T.
        strength: How cheap the control is, usually written λ.
        x0: Where paths start: a number, or `dim` numbers.
        spread: The standard deviation of normal noise added to `x0`.
        **kwargs: Further arguments of `PDE`, such as `terms`.

    Examples:
        >>> pde = HJB(dim=100)
        >>> pde.exact(np.zeros((1, 1)), pde.x0[None]).round(4)
        array([4.5902])
    """

    def __init__(
        self,
        dim: int = 100,
        horizon: float = 1.0,
        strength: float = 1.0,
        x0: Any = 0.0,
        spread: Any = 0.05,
        **kwargs: Any,
    ) -> None:
        super().__init__(dim, horizon, x0, spread, **kwargs)
        self.strength = arguments.positive_number("strength", strength)

    def diffusion(self, dw: Tensor) -> Tensor:
        return math.sqrt(2) * dw

    def source(self, grad_u: Tensor) -> Tensor:
        return self.strength * ops.sum(grad_u**2, axis=-1)

    def terminal(self, x: Tensor) -> Tensor:
        return ops.log((1 + ops.sum(x**2, axis=-1)) / 2)

    def _spectrum(self, x: Array) -> tuple[Array, Array, Array]:
        """The eigenvalues of g's quadratic form, their multiplicities, and |x|² in each space."""
        return np.ones(1), np.array([self.dim]), np.sum(x**2, axis=1, keepdims=True)

    def exact(self, t: Array, x: Array) -> Array:
        """-log E exp(-λ g) / λ. Writing (1 + q)^-λ as a Laplace transform leaves one integral."""
        strength = self.strength
        values, counts, squares = self._spectrum(x)
        tau = self.horizon - np.reshape(t, -1)
        # The trapezoid rule in log s, which converges geometrically. Below the first node the
        # integrand is a pure power of s, so those nodes sum as a geometric series.
        spacing = 0.3 / math.sqrt(1 + strength / 2)
        largest = 1 + np.max(squares @ values + 2 * tau * (counts @ values), initial=0)
        lowest = math.log(strength / largest) - 2 - 30 / (1 + strength)
        log_s = np.arange(lowest, math.log(40 + 3 * strength), spacing)
        s = np.exp(log_s)[:, None]
        tail = strength * lowest - math.log(math.expm1(strength * spacing))
        log_integral = np.empty(len(x))
        for moment in np.unique(tau):
            rows = tau == moment
            widening = 1 + 4 * moment * s * values
            exponent = strength * log_s - s[:, 0] - np.log(widening) @ counts / 2
            exponent = exponent - squares[rows] @ (s * values / widening).T
            log_integral[rows] = np.logaddexp(special.logsumexp(exponent, axis=1), tail)
        log_mean = log_integral + math.log(spacing) - special.gammaln(strength)
        return -log_mean / strength - math.log(2)


@register_keras_serializable("keras_shotgun")
class AnisotropicHJB(HJB):
    """`HJB` with g = log((1 + xᵀAx) / 2), which is not radial.

    A = Q diag(1, 1/2, ..., 1/dim) Qᵀ for a random rotation Q. `exact` is a quadrature.

    Args:
        dim: The number of coordinates.
        horizon: The final time T.
        strength: As in `HJB`.
        seed: Chooses Q.
        **kwargs: Further arguments of `HJB`, such as `x0` and `spread`.
    """

    def __init__(
        self,
        dim: int = 100,
        horizon: float = 1.0,
        strength: float = 1.0,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(dim, horizon, strength, **kwargs)
        # RandomState's stream is frozen, so a seed names the same equation in every NumPy.
        rng = np.random.RandomState(arguments.whole_number("seed", seed, minimum=0))
        rotation, triangle = np.linalg.qr(rng.standard_normal((dim, dim)))
        self.rotation = rotation * np.sign(np.diag(triangle))
        self.eigenvalues = 1 / np.arange(1, dim + 1)

    def terminal(self, x: Tensor) -> Tensor:
        root = tf.constant(self.rotation * np.sqrt(self.eigenvalues), x.dtype)
        return super().terminal(x @ root)

    def _spectrum(self, x: Array) -> tuple[Array, Array, Array]:
        return self.eigenvalues, np.ones(self.dim), (x @ self.rotation) ** 2
