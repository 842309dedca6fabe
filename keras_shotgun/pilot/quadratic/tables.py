"""Turns a quadratic solution and its tube into the numbers that `problem/quadratic.py` reads."""

import math

import numpy as np

from keras_shotgun.basics import Array
from keras_shotgun.pilot.quadratic.riccati import DEGREE, Solved, spline
from keras_shotgun.pilot.quadratic.tube import Tube

# The relative errors allowed in a matrix: one that is part of u, and one that only guides.
_PRECISE, _ROUGH = 3e-7, 1e-3


def tabulated(solved: Solved, tube: Tube, has_control: bool) -> dict[str, Array]:
    """Returns the first solution, its feedback and its tube, as piecewise polynomials in time."""
    (path, local, forms), units = solved, tube.spreads
    times, curvatures, dim = path.t, forms[:, :-1, :-1], len(units)
    taylor = np.column_stack([forms[:, -1, -1] / 2, forms[:, -1, :-1], path.x])
    trace = np.sum(local.noise * (curvatures @ local.noise), axis=(1, 2))
    sizes, axes = np.linalg.eigh(tube.covariances / np.outer(units, units))
    roots = units[:, None] * (axes * np.sqrt(sizes.clip(0))[:, None]) @ np.swapaxes(axes, 1, 2)
    numbers = {
        "times": times,
        "taylor": _pieces(times, taylor, DEGREE),
        "trace": _pieces(times, trace[:, None], DEGREE),
        "mean": _pieces(times, tube.means, 1),
        "rate": _pieces(times, tube.rates[:, None], 1),
    }
    matrices = {
        "curvature": (curvatures, np.outer(units, units), DEGREE),
        "noise": (local.noise, 1 / units[:, None], DEGREE),
        "root": (roots, 1 / units[:, None], 1),
    }
    if has_control:
        feedback = local.feedback(forms)
        curved = np.sqrt(np.abs(np.diag(local.hessian[0])))  # the inverse of each control's unit
        numbers["control"] = _pieces(times, path.control + feedback[..., dim], 1)
        matrices["feedback"] = feedback[..., :dim], np.outer(curved, units), 1
        matrices["newton"] = np.linalg.inv(local.hessian), np.outer(curved, curved), 1
    for name, (values, factors, degree) in matrices.items():
        weights, basis = _few_matrices(values * factors, _PRECISE if degree > 1 else _ROUGH)
        numbers[name] = _pieces(times, weights, degree)
        numbers[f"{name}_basis"] = (basis / factors).transpose(2, 0, 1)
    return numbers


def _pieces(times: Array, values: Array, degree: int) -> Array:
    """Returns the coefficients of a spline through the `values`, in each piece's own share."""
    if not np.ptp(values, axis=0).any():
        return values[:-1, None]
    curve, widths = spline(times, values, degree), np.diff(times)[:, None]
    terms = [curve(times[:-1], k) * widths**k / math.factorial(k) for k in range(degree + 1)]
    return np.stack(terms, axis=1)


def _few_matrices(matrices: Array, error: float) -> tuple[Array, Array]:
    """Returns weights (times, k) and k matrices, whose sums are within `error` of the `matrices`.

    A point then needs only products with those few, and no matrix of its own.
    """
    rows = matrices.reshape(len(matrices), -1)
    alike = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    squares, mixtures = np.linalg.eigh(alike @ alike.T / len(rows))
    basis = np.linalg.qr(alike.T @ mixtures[:, ::-1][:, : max(np.sum(squares > error**2), 1)])[0]
    weights = np.einsum("nj,jk->nk", rows, basis)  # unlike BLAS, it rounds equal rows alike
    return weights, basis.T.reshape(-1, *matrices.shape[1:])
