"""Finds the flat kinks of g, if it is a sum of them."""

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array
from keras_shotgun.paths.sample import Sample
from keras_shotgun.problem import gradient_of

_CHORDS = 2048
_MOST_KINKS = 512


def find_kinks(sample: Sample, units: Array) -> tuple[Array, Array] | None:
    """Unit normals (dim, k) for x / `units`, and the value of x / `units` . normal at each kink."""
    equation, x = sample.equation, sample.late()[1].numpy()

    def slopes(x: Array) -> Array:
        return np.nan_to_num(gradient_of(equation.terminal, tf.constant(x))[1].numpy()) * units

    rng, count = np.random.default_rng(0), int(np.clip(2**18 // equation.dim, 128, _CHORDS))
    low, high = x[rng.integers(len(x), size=(2, count))]
    at_low, at_high = slopes(low), slopes(high)
    for _ in range(17):
        middle = (low + high) / 2
        at_middle = slopes(middle)
        first, second = (np.abs(end - at_middle).max(axis=1) for end in (at_low, at_high))
        # By chance, and not towards the larger jump, so that small kinks are found too.
        lower = (rng.random(count) * (first**0.5 + second**0.5) < first**0.5)[:, None]
        high, at_high = np.where(lower, middle, high), np.where(lower, at_middle, at_high)
        low, at_low = np.where(lower, low, middle), np.where(lower, at_low, at_middle)
    sizes = np.linalg.norm(jumps := at_high - at_low, axis=1)
    kept = sizes > 1e-3 * sizes.max()
    if not kept.any():
        return None
    normals, places = jumps[kept] / sizes[kept, None], (low + high)[kept] / (2 * units)
    levels = np.sum(normals * places, axis=1)
    cosines = normals @ normals.T
    same = (np.abs(cosines) > 0.9999) & (np.abs(np.sign(cosines) * levels - levels[:, None]) < 0.02)
    firsts = np.unique(same.argmax(axis=1))
    firsts = firsts[np.argsort(-same[firsts].sum(axis=1))][:_MOST_KINKS]
    normals, levels = normals[firsts].T.astype(float), levels[firsts].astype(float)

    # Each kink adds its normal to grad g on one side, and nothing else may be left.
    sides, found = np.sign(x / units @ normals - levels), slopes(x).astype(float)
    sides, found = sides - sides.mean(axis=0), found - found.mean(axis=0)
    gram, overlaps = (sides.T @ sides) * (normals.T @ normals), np.sum(sides * (found @ normals), 0)
    explained = overlaps @ np.linalg.lstsq(gram, overlaps, rcond=1e-8)[0]
    # A curved kink has another normal wherever it is met.
    flat = 2 * len(firsts) < kept.sum() and explained > 0.9 * np.sum(found**2)
    return (normals, levels) if flat else None
