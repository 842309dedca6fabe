"""A problem that is judged at a few points, by a truth that may take some seconds to work out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from problems.awkward import Problem
from problems.decisions import Decision


class Case(NamedTuple):
    """`truth` returns u at the times `t` (n,) and the points `x` (n, dim)."""

    pde: Any
    t: np.ndarray
    x: np.ndarray
    truth: Callable[[], Any]

    @classmethod
    def at(cls, pde: Any, x: Any, truth: Any, t: Any = 0.0) -> Case:
        """`truth` may also be the values themselves, and `t` one time for all points."""
        x = np.reshape(x, (-1, pde.dim)).astype(float)
        return cls(pde, np.zeros(len(x)) + t, x, truth if callable(truth) else lambda: truth)

    @classmethod
    def of(cls, problem: Problem | Decision) -> Case:
        if isinstance(problem, Decision):
            return cls.at(problem.pde, problem.pde.x0, lambda: [np.mean(problem.truth())])
        t, x, truth = problem.points()
        return cls.at(problem.pde, x, truth, t)


def squares(vectors: Any) -> Any:
    return ops.sum(vectors**2, axis=1, keepdims=True)


def uniform(noise: Any) -> Any:
    """Turns standard normal numbers into ones that are uniform on (-1, 1)."""
    return ops.erf(noise / 2**0.5)
