"""The bias of the paths' steps, from what doubling them and doubling them again changes."""

import math
from typing import NamedTuple

from keras_shotgun.evaluation.moments import Moments

# The ratio of the two changes is 2 at first order, and 1.41 at half order, as near a boundary.
_FIRST_ORDER, _HALF_ORDER, _HARDLY_CONVERGING = 2.0, 2**0.5, 1.15
# A change within so many standard errors may be noise alone.
_SIGNIFICANT = 3


class StepBias(NamedTuple):
    """`known` is false if the changes matter, and do not shrink with the step."""

    size: float
    known: bool


def step_bias(once: Moments, twice: Moments) -> StepBias:
    """The rest of the geometric series whose terms are the changes `twice` and then `once`."""
    if abs(once.mean) <= _SIGNIFICANT * once.error:
        # Noise hides the order, so a slow one is assumed, and the larger change may show more.
        term = min(max(once.size, twice.size / _FIRST_ORDER), abs(once.mean) + 2 * once.error)
        return StepBias(term / (_HALF_ORDER - 1), True)
    ratio = twice.mean / once.mean
    slack = 2 * math.hypot(twice.error, ratio * once.error) / abs(once.mean)
    slowest = min(max(ratio - slack / 2, _HARDLY_CONVERGING), _FIRST_ORDER)
    return StepBias(abs(once.mean) / (slowest - 1), ratio + slack > _HARDLY_CONVERGING)


def bias_at_zero(once: Moments) -> float:
    """Returns the least allowance for paths that touch zero, whose bias is of half order at best.

    Two strides part for good there, so noise hides their difference, and that must count in full.
    """
    return (abs(once.mean) + once.error) / (_HALF_ORDER - 1)
