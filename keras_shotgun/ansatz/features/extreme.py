"""Soft maxima or minima over the coordinates, which sharpen towards the horizon."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.features.base import Evidence, Feature, Finding
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Array, Tensor
from keras_shotgun.basics.directions import unit_rows
from keras_shotgun.problem.term import StoppingRight

# g follows the extreme only if that coordinate carries over this share of its gradient.
_LEAST_SHARE_ON_TOP = 0.9


@dataclass(frozen=True)
class Extreme(Feature):
    """A smoothed largest coordinate; or, with a negative `sign`, the smallest."""

    sign: int

    def detect(self, evidence: Evidence) -> Finding | None:
        """Applies if g follows the extreme level, or the extreme return."""
        warp, paths = evidence.inputs.scales.warp, evidence.sample.paths
        first, last = (np.asarray(warp(paths[leg]), float) for leg in (0, -1))
        width, warped = np.sqrt(last.var(axis=0).mean()), np.asarray(warp(evidence.x))
        shifts = np.full(first.shape[1], first.mean()), first.mean(axis=0)
        shares = [_share_on_top(self.sign * (warped - shift), evidence.slopes) for shift in shifts]
        equation = evidence.inputs.equation
        if (
            equation.dim == 1 + len(equation.unknowns or ())
            or max(shares) <= _LEAST_SHARE_ON_TOP
            or width <= 0
        ):
            return None
        shift = shifts[int(np.argmax(shares))]
        return Finding(np.stack([shift, np.full_like(shift, self.sign / width)]), 1.0)

    def columns(self, inputs: Inputs, numbers: Tensor, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        shift, scale = tf.unstack(numbers)
        heights = (inputs.scales.warp(x) - shift) * scale
        top = tf.stop_gradient(tf.reduce_max(heights, axis=1, keepdims=True))
        width = 1.6 * tf.sqrt(inputs.softened(t))
        weights = tf.exp((heights - top) * (1 / width))
        columns = []
        # Where one stops, u is as sharp as the payoff at any time.
        for _ in range(6 if inputs.equation.playing(StoppingRight) else 4):
            columns.append(top + width * tf.math.log(tf.reduce_sum(weights, 1, keepdims=True)))
            weights, width = tf.square(weights), width / 2
        return tf.concat(columns, axis=1)


def _share_on_top(heights: Array, gradients: Array) -> float:
    """The share of the gradients that falls on each row's highest coordinate."""
    unit = unit_rows(gradients)
    on_top = unit[np.arange(len(unit)), heights.argmax(axis=1)]
    return float(np.sum(on_top**2) / max(np.sum(unit**2), 1))
