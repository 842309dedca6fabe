"""The linear-quadratic regulator."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from keras import ops
from keras.saving import register_keras_serializable
from scipy import integrate

from keras_shotgun.basics import Array, Tensor, arguments
from keras_shotgun.problem import PDE

# Of the largest eigenvalue: a zero one may come out so far below zero.
_ROUNDING = 1e-10


@register_keras_serializable("keras_shotgun")
class LinearQuadratic(PDE):
    """The least cost of dX = (A X + B a) dt + C dW, at xᵀQx + aᵀRa a unit of time and xᵀGx at T.

    source = ¼ grad uᵀ B R⁻¹ Bᵀ grad u - xᵀQx, and the best control is a = -½ R⁻¹ Bᵀ grad u.
    A matrix that is left out comes from a dense random example. `exact` solves Riccati's equation.

    Args:
        dim: The number of coordinates. Default: that of the matrices given, or else 50.
        horizon: The final time T.
        controls: The number of controls. Default: that of `B` or `R`, or else 10.
        A: The drift's matrix, (dim, dim).
        B: How the controls act, (dim, controls).
        C: How the noises act, (dim, their number).
        Q: The running cost of the state, (dim, dim) and positive semi-definite.
        R: The running cost of the controls, (controls, controls) and positive definite.
        G: The final cost, like `Q`.
        seed: Chooses the random example.
        x0: Where paths start: a number, or `dim` numbers.
        **kwargs: Further arguments of `PDE`, such as `spread` and `terms`.

    Examples:
        >>> pde = LinearQuadratic(A=0, B=1, C=1, Q=1, R=1, G=1)  # u = x² + T - t
        >>> pde.exact(np.zeros((1, 1)), np.array([[2.0]])).round(6)
        array([5.])
    """

    def __init__(
        self,
        dim: int | None = None,
        horizon: float = 1.0,
        controls: int | None = None,
        *,
        A: Any = None,
        B: Any = None,
        C: Any = None,
        Q: Any = None,
        R: Any = None,
        G: Any = None,
        seed: int = 0,
        x0: Any = 1.0,
        **kwargs: Any,
    ) -> None:
        given = {
            name: np.atleast_2d(arguments.finite_array(name, matrix)).astype(float)
            for name, matrix in {"A": A, "B": B, "C": C, "Q": Q, "R": R, "G": G}.items()
            if matrix is not None
        }
        if dim is None:
            dim = next((len(matrix) for name, matrix in given.items() if name != "R"), 50)
        if controls is None:
            controls = next((given[name].shape[1] for name in "BR" if name in given), 10)
        noise_dim = given["C"].shape[1] if "C" in given else dim
        super().__init__(dim, horizon, x0, noise_dim=noise_dim, **kwargs)
        controls = arguments.whole_number("controls", controls)
        seed = arguments.whole_number("seed", seed, minimum=0)
        matrices = _example(dim, controls, seed)
        for name, matrix in given.items():
            expected = (dim, noise_dim) if name == "C" else matrices[name].shape
            if matrix.shape != expected:
                raise ValueError(f"`{name}` must have shape {expected}, got {matrix.shape}.")
            matrices[name] = _cost_matrix(name, matrix) if name in "QRG" else matrix
        self.A, self.B, self.C, self.Q, self.R, self.G = (matrices[name] for name in "ABCQRG")
        self.gain = self.B @ np.linalg.solve(self.R, self.B.T)

    def drift(self, x: Tensor) -> Tensor:
        return x @ tf.constant(self.A.T, x.dtype)

    def diffusion(self, dw: Tensor) -> Tensor:
        return dw @ tf.constant(self.C.T, dw.dtype)

    def source(self, x: Tensor, grad_u: Tensor) -> Tensor:
        return _form(self.gain, grad_u) / 4 - _form(self.Q, x)

    def terminal(self, x: Tensor) -> Tensor:
        return _form(self.G, x)

    def exact(self, t: Array, x: Array) -> Array:
        """xᵀPx + c, where P solves the Riccati equation and c collects Tr(CᵀPC)."""
        shape = self.G.shape

        def riccati(_: float, packed: Array) -> Array:
            P = packed[:-1].reshape(shape)
            slope = self.A.T @ P + P @ self.A + self.Q - P @ self.gain @ P
            return np.append(slope, np.trace(self.C.T @ P @ self.C))

        tau = self.horizon - t[:, 0]
        solution = integrate.solve_ivp(
            riccati,
            (0, self.horizon),
            np.append(self.G, 0.0),
            method="DOP853",
            rtol=1e-12,
            atol=1e-14,
            dense_output=True,
        ).sol
        values = np.empty(len(x))
        for moment in np.unique(tau):
            rows, packed = tau == moment, solution(moment)
            values[rows] = np.sum(x[rows] @ packed[:-1].reshape(shape) * x[rows], 1) + packed[-1]
        return values


def _form(matrix: Array, x: Tensor) -> Tensor:
    return ops.sum(x @ tf.constant(matrix, x.dtype) * x, axis=-1)


def _cost_matrix(name: str, matrix: Array) -> Array:
    symmetric = (matrix + matrix.T) / 2
    values = np.linalg.eigvalsh(symmetric)
    if values[0] < -_ROUNDING * abs(values[-1]) or (name == "R" and values[0] <= 0):
        kind = "definite" if name == "R" else "semi-definite"
        raise ValueError(
            f"`{name}` must be positive {kind}; it has the eigenvalue {values[0]:.3g}."
        )
    return symmetric


def _example(dim: int, controls: int, seed: int) -> dict[str, Array]:
    rng = np.random.RandomState(seed)
    A, C, Q, G = rng.standard_normal((4, dim, dim)) / math.sqrt(dim)
    identity = np.eye(dim)
    return {
        "A": 0.5 * (A - identity),
        "B": rng.standard_normal((dim, controls)),
        "C": 0.5 * identity + 0.2 * C,
        "Q": (identity + Q @ Q.T) / (2 * dim),
        "R": np.eye(controls),
        "G": (identity + G @ G.T) / (2 * dim),
    }
