"""What a sample of paths misses of a mean, because large values lie where none of them went.

The sample's points are stretched away from their centre. The most extreme of n points lies about
z = Φ⁻¹(1 - 1/n) standard deviations out, so what it meets after a stretch by s has a chance of
about Φ(-s z). The result is an order of magnitude, and costs a few calls of the function.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from keras_shotgun.basics import Array
from keras_shotgun.findings import TINY, Findings

# The last reaches about seven standard deviations, whose chance is 1e-12.
_STRETCHES = 1.0, 1.15, 1.3, 1.5, 1.75, 2.0, 2.5


def unseen_mean(
    function: Callable[[Array], Array], x: Array, findings: Findings, dim: int, paths: int = 0
) -> float:
    """Returns about how much of E|function(X)| comes from beyond the sample `x` of X.

    The first `dim` coordinates are stretched. If the mean is over a larger number of `paths`, only
    what those may have missed counts.
    """
    logarithmic, positive = (
        np.zeros(x.shape[1], bool) if marks is None else np.asarray(marks) > 0
        for marks in (findings.scales.logarithmic, findings.bounds.positive)
    )
    levels = np.where(logarithmic, np.log(np.abs(x) + TINY, dtype=float), x)
    # No path meets an event of chance p with probability exp(-paths p), which is 5 % at 3 / paths.
    least_z = -special.ndtri(min(3 / paths, 0.5)) if paths else 0.0
    centre, extreme = np.median(levels, axis=0), -special.ndtri(1 / (len(x) + 1))
    total, reached, z_before = 0.0, 0.0, extreme
    for stretch in _STRETCHES:
        with np.errstate(all="ignore"):
            moved = centre + stretch * (levels - centre)
            moved = np.where(logarithmic, np.exp(moved), moved)
            moved = np.where(positive & ~logarithmic, np.maximum(moved, x.min(axis=0)), moved)
            values = function(np.hstack([moved[:, :dim], x[:, dim:]]).astype(x.dtype))
        if not len(values := values[np.isfinite(values)].astype(float)):
            break
        if stretch == 1:
            middle, spread = np.median(values), values.std()
        largest = max(float(np.abs(values - middle).max()), reached)
        # In many dimensions a stretch takes all points where none would go. Their median shows it.
        z = stretch * extreme + (abs(np.median(values) - middle) / spread if spread else 0.0)
        if stretch > 1:
            total += (largest - reached) * special.ndtr(-max((z + z_before) / 2, least_z))
        reached, z_before = largest, z
    return float(total)
