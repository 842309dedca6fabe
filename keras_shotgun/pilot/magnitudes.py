"""How to train on a u that spans orders of magnitude: by its logarithm, or over its growth."""

from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.findings import TINY, Findings
from keras_shotgun.paths.sample import Sample
from keras_shotgun.problem import State
from keras_shotgun.problem.term import Steering, StoppingRight

# Of log |g| over the paths' ends. With less, u's own values are learned as easily.
_LEAST_SPREAD = 0.25
# The share of that spread which a power or an exponential of the coordinates must explain. It
# rules out a g that has zeros, such as a square, at which the logarithm is singular.
_EXPLAINED = 0.97
# An Euler step may take so many of the paths beyond a singularity, where g has the other sign.
_STRAYS = 0.02
# Prices whose highest are so many times their start leave u's size at the start negligible.
_FAR_PRICES = 20.0
# With fewer paths for each coordinate, a regression on them would fit by chance.
_PATHS_PER_COORDINATE = 8


def log_sign(sample: Sample) -> int:
    """Returns the sign of u, if it has one and a control's gains grow with it by factors; else 0.

    A control then sees the same problem at every size of u, and so must the loss.
    """
    equation, ends = sample.equation, sample.paths[-1].astype(float)
    is_free = not (equation.is_bounded or equation.playing(StoppingRight) or equation.dates_of)
    allowed = all(effect.allows_logarithm for effect in equation.effects)
    if not (equation.playing(Steering) and is_free and allowed and equation.users is equation):
        return 0
    values = equation.terminal(tf.constant(sample.paths[-1])).numpy()[:, 0].astype(float)
    sign = int(np.sign(np.median(values)))
    if np.mean(
        kept := sign * values > 0
    ) < 1 - _STRAYS or _PATHS_PER_COORDINATE * equation.dim > len(ends):
        return 0
    t, x = tf.constant(sample.t), tf.constant(sample.x)
    if np.any(sign * equation.source(State(t, x, 0 * t, 0 * x)) > 0):  # it may take u past zero
        return 0
    logarithms, ends = np.log(sign * values[kept]), ends[kept]
    powers = np.log(ends[:, np.all(ends > 0, axis=0)])
    for columns in (powers, ends):
        basis = np.column_stack([np.ones(len(ends)), columns])
        left = logarithms - basis @ np.linalg.lstsq(basis, logarithms, rcond=None)[0]
        if logarithms.std() > _LEAST_SPREAD and left.var() < (1 - _EXPLAINED) * logarithms.var():
            return sign
    return 0


def with_growth(findings: Findings, sample: Sample) -> Findings:
    """Lets errors count relative to a power of the prices, if u grows like that far out.

    On an infinite horizon, geometric motions reach thousands of times their start. The few points
    there would else set u's scale, and rule the loss.
    """
    equation, prices = sample.equation, findings.scales.logarithmic
    if not equation.discount or prices is None or equation.playing(Steering) or equation.unknowns:
        return findings
    weights = prices / np.where(prices, np.median(sample.paths[0], axis=0), 1) / prices.sum()
    index, guess = sample.x @ weights, np.abs(equation.terminal(tf.constant(sample.x)))[:, 0]
    is_far = index > np.quantile(index, 0.97)
    if equation.quadratic or index.max() < _FAR_PRICES or not np.all(guess[is_far] > 0):
        return findings
    power = np.round(np.polyfit(np.log(index[is_far]), np.log(guess[is_far]), 1)[0])
    if power < 1:
        return findings
    size = np.sqrt(np.mean((guess / ((1 + index) / 2) ** power) ** 2)) + TINY
    scales = replace(findings.scales, u_trend=np.zeros((1, 1)), u_scale=np.array([size]))
    numbers = {"growth_weights": weights, "growth_power": np.array([power])}
    return replace(findings, scales=scales).with_numbers(numbers)
