"""What tells the elements of a set apart, and how their noises are correlated."""

import numpy as np

from keras_shotgun.ansatz.pooled.set_network import EMBEDDING
from keras_shotgun.basics import Array
from keras_shotgun.findings import TINY
from keras_shotgun.pilot.graphs.statistics import by_element

# The sums over pairs cost the square of the number of elements, and weak correlations need none.
_MOST_COUPLED, _LEAST_CORRELATION = 40, 0.05
# A larger set keeps the description that the pilot gave it, so that the weights stay few.
_MOST_LEARNED = 128
# Groups lie on a circle of this radius, which is more than any other difference between elements.
_GROUPS_DIFFER = 2.0
# The facts about an element, below, matter once they scatter by this much from one to the next.
_TELLING_SCATTER = 0.1, 0.1, 0.3, 0.05
# Smaller differences between elements are float32's rounding.
_ROUNDING = 1e-5


def correlation_of(slopes: Array) -> Array:
    """Returns that of the elements' noises, with a diagonal of zeros.

    Args:
        slopes: Along each noise at a few points, (noises times points, elements).
    """
    unit = slopes / (np.linalg.norm(slopes, axis=0) + TINY)
    return unit.T @ unit - np.diag(np.any(unit, axis=0).astype(float))


def coupling_of(correlation: Array) -> Array | None:
    """Returns the matrix of the network's sums over pairs, or None if it should have none."""
    if len(correlation) > _MOST_COUPLED or np.mean(correlation**2) < _LEAST_CORRELATION**2:
        return None
    return correlation


def description_of(
    levels: Array, variances: Array, correlation: Array, paths: Array, groups: Array | None
) -> Array:
    """Returns the main ways in which the elements differ: (elements, `EMBEDDING`).

    Args:
        levels: The elements' standardised levels at the pilot's points, (n, elements).
        variances: How far the noise moves each of those.
        correlation: That of the elements' noises.
        paths: The number of each point's path.
        groups: The number of each element's group, if they have any.
    """
    noise = by_element(lambda rows: np.sqrt(variances[rows].mean(axis=0)), paths)
    facts = [
        by_element(lambda rows: levels[rows].mean(axis=0), paths),
        np.log(noise + 1e-3 * noise.max() + TINY),
        noise**2 / (np.mean(noise**2) + TINY),
        correlation.mean(axis=0),
    ]
    table = np.stack(facts, axis=1) - np.mean(facts, axis=1)
    table *= np.abs(table) > _ROUNDING  # like elements get exact zeros
    table /= np.maximum(table.std(axis=0), _TELLING_SCATTER)
    if groups is not None and groups.any():
        angles = 2 * np.pi * groups / (groups.max() + 1)
        table = np.column_stack(
            [table, _GROUPS_DIFFER * np.cos(angles), _GROUPS_DIFFER * np.sin(angles)]
        )
    axes = np.linalg.eigh(table.T @ table)[1].T[::-1][:EMBEDDING]
    return 0.5 * table @ axes.T


def is_learned(description: Array) -> bool:
    """Returns whether training should refine it. Like elements stay alike."""
    return bool(description.any()) and len(description) <= _MOST_LEARNED
