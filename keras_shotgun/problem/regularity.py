"""How smooth a function is."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.problem.state import Field, gradient_of

# Eight times finer steps leave 1/8 of a smooth function's quadratic variation, and all of a jump's.
# This lies between.
_ROUGH_RATIO = 0.3


def regularity(function: Callable[[Tensor], Tensor], ends: Array) -> str:
    """Classifies a function by its quadratic variation along chords, from low values to high ones.

    Sampling eight times finer divides that of a smooth function by eight, and leaves a jump's
    unchanged. A kink is a jump in the slope.
    """
    order = np.argsort(function(tf.constant(ends)).numpy()[:, 0])
    chords = int(np.clip(2**14 // ends.shape[1], 2, 32))
    share = np.linspace(0, 1, 129, dtype=ends.dtype)[:, None, None]
    low, high = ends[order[:chords]], ends[order[-chords:]]
    x = (low + share * (high - low)).reshape(-1, ends.shape[1])
    values, gradients = (part.numpy() for part in gradient_of(function, tf.constant(x)))
    if np.ptp(values) == 0:
        return "constant"
    scaled = np.nan_to_num(gradients, posinf=0, neginf=0) * ends.std(axis=0)
    for name, samples in (("discontinuous", values), ("kinked", scaled)):
        samples = samples.reshape(len(share), -1).astype(float)
        fine, coarse = (np.sum(np.diff(samples[::stride], axis=0) ** 2) for stride in (1, 8))
        rounding = np.sum(samples**2) * (20 * np.finfo(ends.dtype).eps) ** 2
        if fine > _ROUGH_RATIO * coarse + rounding:
            return name
    return "smooth"


def regularity_in_time(function: Field, t: Array, x: Array) -> str:
    """Returns the `regularity` of a function of (t, x) with any number of columns."""
    spreads = np.std(function(tf.constant(t), tf.constant(x)), axis=0)
    # Unequal, so that the kinks of two columns do not cancel.
    weights = np.linspace(1, 1.7, len(spreads)) / np.where(spreads > 0, spreads, 1)

    def combined(rows: Tensor) -> Tensor:
        return tf.reduce_sum(function(rows[:, :1], rows[:, 1:]) * weights, 1, keepdims=True)

    return regularity(combined, np.hstack([t, x]))


def total_jumps(
    function: Callable[[Tensor, Array], Tensor], starts: Array, spans: Array, steps: int
) -> Array:
    """Returns, for each line from `starts` over `spans`, the change that its slopes leave out.

    `function(points, lines)` gives a number for each point, which lies on the line of that number.
    Over a short step, a continuous function changes by an amount between those that its slopes
    at the neighbouring points predict. What lies outside that range is a jump.
    """
    steps, count = max(steps, 32), len(starts)
    lines, shares = np.repeat(np.arange(count), steps + 1), np.linspace(0, 1, steps + 1)
    points = (starts[:, None] + shares[:, None] * spans[:, None]).astype(starts.dtype)
    found = gradient_of(lambda x: function(x, lines), tf.constant(np.concatenate(points)))
    values = np.asarray(found[0], float).reshape(count, -1)
    slopes = np.reshape(found[1], points.shape).astype(float)
    with np.errstate(all="ignore"):
        moves = np.diff(points.astype(float), axis=1)
        padded = np.pad(slopes, [(0, 0), (1, 1), (0, 0)], "edge")
        predicted = [np.sum(padded[:, k : k + steps] * moves, axis=2) for k in range(4)]
        excess = np.abs(np.diff(values, axis=1) - np.mean(predicted[1:3], axis=0))
        rounding = 16 * np.finfo(starts.dtype).eps * np.abs(values).max(axis=1, keepdims=True)
        excess -= np.ptp(predicted, axis=0) + rounding
    return np.nan_to_num(excess, posinf=0, neginf=0).clip(0).sum(axis=1)
