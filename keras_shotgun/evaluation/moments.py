"""Running moments of a sample."""

import math
from dataclasses import dataclass

import numpy as np

from keras_shotgun.basics import Array


@dataclass
class Moments:
    """The running sums from which a sample's mean and standard error follow."""

    count: int = 0
    total: float = 0.0
    squares: float = 0.0
    largest: float = 0.0

    def add(self, values: Array) -> None:
        self.count += len(values)
        self.total += values.sum()
        self.squares += values @ values
        self.largest = max(self.largest, np.abs(values).max())

    @property
    def mean(self) -> float:
        return self.total / self.count

    @property
    def variance(self) -> float:
        return max(self.squares - self.total * self.mean, 0) / (self.count - 1)

    @property
    def error(self) -> float:
        return math.sqrt(self.variance / self.count)

    @property
    def largest_share(self) -> float:
        """The share of the sum of squares that the largest value has."""
        return self.largest**2 / self.squares if self.squares else 0.0

    @property
    def size(self) -> float:
        """|mean|, less what noise alone would give."""
        return math.sqrt(max(self.mean**2 - self.error**2, 0))
