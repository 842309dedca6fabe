"""A sum of one function for each coordinate, fitted so that g is a function of it."""

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.features.base import Evidence, Feature, Finding
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Array, Tensor
from keras_shotgun.basics.directions import leading_directions, unit_rows

# An index that explains less of g's gradient than this is not what g depends on.
_LEAST_EXPLAINED = 0.8
# With fewer points at which g has a slope, any index would seem to fit.
_FEWEST_SLOPES = 8
# A richer form of the index must leave less than this share of what a simpler one leaves.
_GAIN_OF_RICHER_FORM = 0.7


class Index(Feature):
    """The sum Σ ψ_i(x_i) of which g is a function."""

    def detect(self, evidence: Evidence) -> Finding | None:
        inputs, x = evidence.inputs, evidence.x
        if not evidence.slopes.any():
            return None
        rows, explained = fit_index(x.numpy(), evidence.slopes, inputs.logarithmic_mask())
        values = self.columns(inputs, tf.constant(rows, x.dtype), evidence.t, x, None)
        # With far heavier tails than g, it would only add outliers.
        swamps_g = _kurtosis(values) > max(15, 3 * _kurtosis(inputs.terminal(x)))
        return Finding(rows, explained) if explained > _LEAST_EXPLAINED and not swamps_g else None

    def columns(self, inputs: Inputs, numbers: Tensor, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        centre, linear, square, logarithm = tf.unstack(numbers)
        terms = (x - centre) * (linear + square * (x - centre))
        if inputs.scales.logarithmic is not None:
            terms += logarithm * (inputs.scales.warp(x) - inputs.scales.warp(centre))
        return tf.reduce_sum(terms, axis=1, keepdims=True)


def _kurtosis(values: Tensor) -> float:
    centred = np.asarray(values, float) - np.mean(values)
    return float(np.mean(centred**4) / (np.mean(centred**2) ** 2 + 1e-300))


def fit_index(x: Array, gradients: Array, logarithmic: Array) -> tuple[Array, float]:
    """Fits g = F(Σ ψ_i(x_i)), with ψ_i a quadratic plus a logarithm, from gradients of g.

    The model grad_i g(x_n) = F'_n ψ_i'(x_ni) is bilinear, so least squares alternate. Returns
    the rows (centre, linear, square, logarithm) and the share of the gradients explained.
    """
    centre, scale = x.mean(axis=0), x.std(axis=0)
    scale = np.where(scale > 0, scale, 1).astype(x.dtype)
    target = unit_rows(gradients * scale)
    kept = np.any(target != 0, axis=1)
    if kept.sum() < _FEWEST_SLOPES:
        return np.zeros((4, x.shape[1])), 0.0
    x, target = x[kept], target[kept]
    inverse = np.where(logarithmic, centre / np.where(logarithmic, x, 1), 0)
    terms = [np.ones_like(x), (x - centre) / scale, inverse.astype(x.dtype)]
    leading = np.sign(target @ leading_directions(target, 1)[1][:, 0]).astype(x.dtype)
    best = (np.zeros((3, x.shape[1])), 0.0)
    # Simple forms first: a richer one is kept only if it explains clearly more.
    forms = [(0,), (0, 1)] + ([(2,), (0, 1, 2)] if logarithmic.any() else [])
    for form in forms:
        for slopes in (np.ones(len(x), x.dtype), leading):
            weights, explained = _alternate([terms[k] for k in form], target, slopes)
            if 1 - explained < _GAIN_OF_RICHER_FORM * (1 - best[1]) - 1e-5:
                best = (np.zeros((3, x.shape[1])), explained)
                best[0][list(form)] = weights
    (linear, square, logarithm), explained = best
    rows = [
        centre,
        linear / scale,
        square / (2 * scale**2),
        logarithm * logarithmic * centre / scale,
    ]
    return np.stack(rows), explained


def _alternate(terms: list[Array], target: Array, slopes: Array) -> tuple[Array, float]:
    products = [[a * b for b in terms] for a in terms]
    matched = [term * target for term in terms]
    for _ in range(8):
        normal = np.array([[slopes**2 @ part for part in row] for row in products], float).T
        normal += (1e-7 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-30) * np.eye(
            len(terms)
        )
        right = np.array([slopes @ part for part in matched], float).T
        weights = np.linalg.solve(normal, right[..., None])[..., 0].T
        model = sum(w.astype(target.dtype) * term for w, term in zip(weights, terms, strict=True))
        overlap = np.einsum("ni,ni->n", model, target)
        slopes = overlap / (np.einsum("ni,ni->n", model, model) + 1e-30)
    return weights, float(np.mean(slopes * overlap))
