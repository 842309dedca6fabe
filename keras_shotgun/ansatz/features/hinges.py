"""A sum of one hinge for each coordinate, rounded by two widths that vanish at the horizon."""

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.features.base import Evidence, Feature, Finding
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Array, Tensor
from keras_shotgun.findings import TINY

# Hinges that explain less of g's gradient than this would mostly add inputs of no use.
_LEAST_EXPLAINED = 0.8


class Hinges(Feature):
    """A rounded kink in each coordinate, for a g that has such kinks."""

    def detect(self, evidence: Evidence) -> Finding | None:
        explained = any(finding.explains for finding in evidence.found.values())
        if evidence.inputs.plan.terminal != "kinked" or explained:
            return None
        rows, share = fit_hinges(evidence.x.numpy(), evidence.slopes)
        return Finding(rows) if share > _LEAST_EXPLAINED else None

    def columns(self, inputs: Inputs, numbers: Tensor, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        corner, slope, jump = tf.unstack(numbers)
        unit, columns = tf.abs(inputs.scales.units(corner)) + TINY, []
        for share in (0.4, 0.8):
            width = share * tf.sqrt(inputs.softened(t)) * unit
            terms = slope * (x - corner) + jump * width * tf.nn.softplus((x - corner) / width)
            columns.append(tf.reduce_sum(terms, axis=1, keepdims=True))
        return tf.concat(columns, axis=1)


def fit_hinges(x: Array, gradients: Array) -> tuple[Array, float]:
    """Fits g = Σ slope_i x_i + jump_i (x_i - corner_i)⁺ from gradients, each of which is one step.

    Returns the rows (corner, slope, jump) and the share of the gradients' variance explained.
    """
    order, columns = np.argsort(x, axis=0), np.arange(x.shape[1])
    x, gradients = x[order, columns], np.nan_to_num(gradients[order, columns]).astype(float)
    below = np.arange(1, len(x))[:, None]
    sums = np.cumsum(gradients, axis=0)
    left, right = sums[:-1] / below, (sums[-1] - sums[:-1]) / (len(x) - below)
    gains = (right - left) ** 2 * below * (len(x) - below) / len(x) ** 2
    cut = gains.argmax(axis=0)
    corner = (x[cut, columns] + x[cut + 1, columns]) / 2
    rows = np.stack([corner, left[cut, columns], (right - left)[cut, columns]])
    weights = x.var(axis=0, dtype=float)
    return rows, float(gains[cut, columns] @ weights / (gradients.var(axis=0) @ weights + 1e-300))
