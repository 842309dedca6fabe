"""A density as its shape at rest, q, times a function that solves the process's own equation.

If the process is reversible, p / q obeys the backward equation, whose paths go where the mass is.
A slow leak between two wells is then no longer a small difference of large terms. Saved solvers
depend on the formula for q.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.problem.adapter import PDEAdapter
from keras_shotgun.problem.coefficients import Coefficient, naming
from keras_shotgun.problem.divergence import divergence
from keras_shotgun.problem.pde import PDE
from keras_shotgun.problem.state import State

# Of Gauss and Legendre's rule along the line from `x0`. They resolve wells of a twentieth of it.
_NODES = 40


def variances(equation: PDEAdapter, x: Tensor) -> Tensor:
    """Returns the diagonal of sigma sigma^T, which must not depend on t or u."""
    state, axes = State(0 * x[:, :1], x), np.eye(equation.noise_dim, dtype=equation.dtype)
    return sum(tf.square(equation.diffusion(state, state.t + dw)) for dw in axes)


def process_drift(equation: PDEAdapter, x: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the drift of the process whose density the equation is for, and grad log q.

    Both hold if the coordinates have independent noises.
    """
    drift, slope = equation.drift(State(0 * x[:, :1], x)), 0.0
    if "x" in equation.names["diffusion"]:
        slope = divergence(lambda x, axes: variances(equation, x) * axes, x, equation.stated.dim)
    return slope - drift, tf.math.divide_no_nan(slope - 2 * drift, variances(equation, x))


def log_shape(equation: PDEAdapter, x: Tensor) -> Tensor:
    """Returns log q, which is zero at `x0`: (n, 1)."""
    nodes, weights = (a.astype(equation.dtype) for a in np.polynomial.legendre.leggauss(_NODES))
    way = (x - equation.pde.x0) * (np.arange(equation.dim) < equation.stated.dim)
    between = tf.reshape(x - way * (1 - nodes[:, None, None]) / 2, (-1, equation.dim))
    slopes = tf.reshape(process_drift(equation, between)[1], (_NODES, -1, equation.dim))
    return tf.reduce_sum(slopes * way * (weights[:, None, None] / 2), axis=(0, 2))[:, None]


class OverRestShape(PDE):
    """The equation for u / q. The pilot has checked that q solves `plain`, fluxes and all."""

    def __init__(self, plain: PDEAdapter) -> None:
        pde = plain.pde
        super().__init__(pde.dim, pde.horizon, pde.x0, pde.spread, pde.noise_dim, domain=pde.domain)
        object.__setattr__(self, "plain", plain)

    def _additions(self) -> dict[str, Any]:
        return self.plain.pde._additions()

    def _coefficients(self) -> dict[str, Coefficient]:
        return {
            name: part._replace(function=self._translation(name, part), sign=1)
            for name, part in self.plain.parts.items()
        }

    def _translation(self, name: str, part: Coefficient) -> Callable[..., Tensor] | None:
        plain = self.plain
        if name == "drift":
            return lambda x: process_drift(plain, x)[0]
        if name in ("source", "transition") or not plain.has(name):
            return None
        if part.returns == "slope":
            return lambda: 0.0

        def coefficient(**given: Tensor) -> Tensor:
            value = plain.call(name, **given)
            return value / self._factor(given["x"]) if part.returns == "value" else value

        return naming(sorted({"x", *plain.names[name]}), coefficient)

    def _factor(self, x: Tensor) -> Tensor:
        return tf.exp(log_shape(self.plain, tf.convert_to_tensor(x)))

    @property
    def _original(self) -> PDE:
        return self.plain.pde

    @property
    def _stated(self) -> PDE:
        return self.plain.stated
