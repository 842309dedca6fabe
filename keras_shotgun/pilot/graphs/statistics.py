"""Statistics of a set's elements, in which like elements come out exactly alike."""

from collections.abc import Callable

import numpy as np

from keras_shotgun.basics import Array

# Elements differ if their statistics scatter by this many times the variance of chance.
_BEYOND_CHANCE = 3.0


def by_element(statistic: Callable[[Array], Array], paths: Array) -> Array:
    """Returns a statistic of each element, or their mean if they differ by chance alone.

    A network that is shared by the elements could not undo such differences.

    Args:
        statistic: From a mask of the points, one number for each element.
        paths: The number of each point's path. Two halves of the paths show the size of chance.
    """
    first, second = (statistic(paths % 2 == half) for half in (0, 1))
    whole = (first + second) / 2
    chance = np.mean((first - second) ** 2) / 4
    return whole if whole.var() > _BEYOND_CHANCE * chance else np.full_like(whole, whole.mean())
