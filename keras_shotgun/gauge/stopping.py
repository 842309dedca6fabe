"""Bounds on the value of an exercise right, from the sums along paths.

Along a path, the discounted exercise value h less the network's martingale is the network's value
at the start, plus the residual's integral so far, plus h - network. Stopped where the policy stops,
its mean is the policy's value, and so a lower bound. The mean of its maximum is an upper bound
(Rogers, 2002; Haugh and Kogan, 2004). Both are as quiet as the network is accurate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.networks.solution import Solution
from keras_shotgun.problem import State, exercise

# A maximum over every other node misses √2 times as much as one over all, or more.
_UNSEEN = 1 / (2**0.5 - 1)


class Offer(NamedTuple):
    """h - network, or minus infinity where one may not stop; and whether the policy does."""

    gain: Tensor
    taken: Tensor


def offer(solution: Solution, state: State) -> Offer:
    equation = solution.inputs.equation
    value = equation.exercise_value(state.t, state.x)
    gain = tf.where(exercise.is_allowed(equation, state.t), value - state.u, -np.inf + 0 * state.t)
    return Offer(gain, exercise.is_taken(equation, state, solution.scale))


class Ledger:
    """What each of `count` paths got where the policy stopped, and the most that it was offered."""

    def __init__(self, count: int, groups: int, watches_always: bool) -> None:
        self._got = np.zeros((count, groups))
        self.stopped = np.zeros(count, bool)
        self._best = np.full((2, count), -np.inf)
        self._watches_always = watches_always

    def enter(self, node: int, paths: Array, sums: Array, taken: Array) -> None:
        """`sums` (n, groups) is what stopping at this node would add to the starting value."""
        first = taken & ~self.stopped[paths]
        self._got[paths[first]], self.stopped[paths[first]] = sums[first], True
        best = self._best[node % 2]
        best[paths] = np.maximum(best[paths], sums.mean(axis=1))

    def close(self, sums: Array) -> tuple[Array, Array]:
        """The policy's sums, and by how much the dual bound exceeds them, from those at the end."""
        got = np.where(self.stopped[:, None], self._got, sums)
        seen = np.maximum(self._best, sums.mean(axis=1))
        halves = np.maximum(seen, got.mean(axis=1))
        surplus = halves.max(axis=0) - got.mean(axis=1)
        if self._watches_always:
            surplus += _UNSEEN * (halves.max(axis=0) - halves.mean(axis=0))
            # Whoever looks half as often overshoots the place to stop, and loses twice as much.
            surplus += (halves - seen).mean(axis=0)
        return got, surplus
