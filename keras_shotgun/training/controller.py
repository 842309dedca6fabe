"""Decides what a fit does next. This is plain Python, and knows no method by name.

A fit runs in rounds, and measures its error after each. The rule is: go on with a method while a
round halves the error; otherwise refine it; when that gains little too, try the next method; and
stop at the goal, or when the work is spent.

Work is counted from the sizes and never timed, so that a seed repeats a fit. Its unit is what a
default fit may spend on one method, which is about two minutes of one core.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

# A default fit is good enough once it leaves no more than this share of u's variation unexplained.
GOOD_ENOUGH = 1e-4
# Below this unexplained share, further digits are worth only this share of the work.
_ACCURATE, _WORK_ONCE_ACCURATE = 1e-3, 1 / 6
# A smaller gain than this factor is within the noise of the error's own measurement.
_LEAST_GAIN = 1.25
# A gradient's relative error is seldom more than so many times the unexplained share.
_GRADIENT_OVER_VALUE = 30


@dataclass(frozen=True)
class Offer:
    """A round that a method could run next.

    Attributes:
        method: The method's name.
        steps: The training steps that it takes. Least squares takes none.
        work: What those cost.
        reach: The least unexplained share that it can be hoped to leave.
        is_refined: Whether it has a wider network, or finer shots, than the round before.
    """

    method: str
    steps: int
    work: float = 0.0
    reach: float = 0.0
    is_refined: bool = False


@dataclass(frozen=True)
class Round:
    """A round that has run: the `work` it took, and its relative error, and its `counted_share`."""

    method: str
    work: float
    error: float
    unexplained: float


@dataclass(frozen=True)
class Goal:
    """What the user has asked for. With nothing set, it is that of a default fit.

    Attributes:
        tolerance: The relative error to reach, at any cost. Zero is never reached.
        uses_all_time: Whether to go on without gains, until the time or the steps are used up.
        enough: A relative error that ends a default fit too, such as that of an earlier fit.
    """

    tolerance: float | None = None
    uses_all_time: bool = False
    enough: float = 0.0

    def is_met(self, result: Round) -> bool:
        if self.tolerance is None:
            return result.unexplained <= GOOD_ENOUGH or result.error <= _LEAST_GAIN * self.enough
        return self.tolerance > 0 and result.error <= self.tolerance

    def work_left(self, method: str, rounds: Sequence[Round]) -> float:
        """Returns what `method` may still spend."""
        if self.tolerance is not None:
            return math.inf
        allowed = _WORK_ONCE_ACCURATE if least_unexplained(rounds) <= _ACCURATE else 1.0
        return allowed - sum(past.work for past in rounds if past.method == method)


def decide(goal: Goal, offers: Sequence[Offer], rounds: Sequence[Round]) -> Offer | None:
    """Returns the next round, or None to stop. `offers` are in the order of the methods."""
    if any(map(goal.is_met, rounds)):
        return None
    if not rounds:
        return offers[0] if offers else None
    best, current = least_unexplained(rounds), rounds[-1].method
    useful = [offer for offer in offers if offer.reach < best or not offer.reach]
    same = [o for o in useful if o.method == current and not o.is_refined]
    refined = [o for o in useful if o.method == current and o.is_refined]
    others = [o for o in useful if o.method != current]

    gains = _gains([past.error for past in rounds if past.method == current])
    if gains[-1] >= 2:
        order = same + refined + others
    elif not _has_stalled(gains, patience=1 if goal.tolerance is None else 2):
        order = refined + same + others
    elif goal.tolerance is None:
        order = others
    else:  # the user wants more than any method has given, so nothing is left untried
        order = others + refined + (same if goal.uses_all_time else [])
    return order[0] if order else None


def counted_share(unexplained: float, gradient_error: float) -> float:
    """Returns the unexplained share, raised so that a round with a poor gradient is not accurate.

    That earns its method all of the work. It is no reason to try another, so the raise is bounded.
    """
    return max(unexplained, min(gradient_error / _GRADIENT_OVER_VALUE, 2 * _ACCURATE))


def least_unexplained(rounds: Sequence[Round]) -> float:
    """Returns the smallest share that any of the rounds has left; 1 if there are none."""
    return min((_capped(past.unexplained) for past in rounds), default=1.0)


def _capped(error: float) -> float:
    """An error above 1, or one that could not be measured, says only that the answer is useless."""
    return error if error < 1 else 1.0


def _gains(errors: Sequence[float]) -> list[float]:
    """Returns the factor by which each round beat all before it. The first counts as infinite."""
    capped = [max(_capped(error), 1e-300) for error in errors]
    return [min(capped[:k], default=math.inf) / error for k, error in enumerate(capped)]


def _has_stalled(gains: Sequence[float], patience: int) -> bool:
    """Returns whether a round called for refining, and `patience` rounds since gained nothing."""
    if len(gains) <= patience or gains[-patience - 1] >= 2:
        return False
    return math.prod(max(gain, 1.0) for gain in gains[-patience:]) < _LEAST_GAIN
