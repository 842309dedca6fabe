"""Bounds on the value of an exercise right, from the sums along paths.

Along a path, the discounted exercise value h less the network's martingale is the network's value
at the start, plus the residual's integral so far, plus h - network. Stopped where the policy stops,
its mean is the policy's value, and so a lower bound. The mean of its maximum is an upper bound
(Rogers, 2002; Haugh and Kogan, 2004). Both have as little variance as the network has error.
"""

from collections.abc import Callable

import numpy as np

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.problem import State

# A maximum over every other node misses √2 times as much as one over all, or more.
_UNSEEN = 1 / (2**0.5 - 1)


class DualBounds:
    """The walker's `StoppingRule`: what each path got where the policy stopped, and at best."""

    def __init__(self, offer: Callable[[State], tuple[Tensor, Tensor]], any_time: bool) -> None:
        self.offer, self.any_time = offer, any_time

    def start(self, count: int, groups: int) -> None:
        self._got, self.stopped = np.zeros((count, groups)), np.zeros(count, bool)
        self._best = np.full((2, count), -np.inf)  # over the even nodes, and over the odd

    def enter(self, node: int, paths: Array, sums: Array, taken: Array) -> None:
        first = taken & ~self.stopped[paths]
        self._got[paths[first]], self.stopped[paths[first]] = sums[first], True
        best = self._best[node % 2]
        best[paths] = np.maximum(best[paths], sums.mean(axis=1))

    def close(self, sums: Array) -> tuple[Array, Array]:
        got = np.where(self.stopped[:, None], self._got, sums)
        seen = np.maximum(self._best, sums.mean(axis=1))
        halves = np.maximum(seen, got.mean(axis=1))
        surplus = halves.max(axis=0) - got.mean(axis=1)
        if self.any_time:
            surplus += _UNSEEN * (halves.max(axis=0) - halves.mean(axis=0))
            # Whoever looks half as often overshoots the place to stop, and loses twice as much.
            surplus += (halves - seen).mean(axis=0)
        return got, surplus
