"""`Control`: the drift, the noise and the source depend on a choice, of which the best is made."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_shotgun.basics import Array, arguments
from keras_shotgun.problem import PDEAdapter
from keras_shotgun.problem.term import Effect, Term
from keras_shotgun.terms.control.feedback import CorrectedFeedback
from keras_shotgun.terms.control.iteration import PolicyIteration


class Control(Term):
    """du/dt + goal over the control of [drift . grad u + 1/2 Tr(...) - source] = 0.

    `drift`, `diffusion` and `source` may then name `control`, (n, dim). A running cost or reward
    enters the source with a minus sign.

    Args:
        dim: The number of controls.
        low: Their lower bounds: a number, or `dim` numbers. None is no bound.
        high: Their upper bounds, likewise.
        goal: "min" for a cost, or "max" for a reward.
    """

    _effect = PolicyIteration

    def __init__(self, dim: int, low: Any = None, high: Any = None, goal: str = "min") -> None:
        dim = arguments.whole_number("dim", dim)
        low, high = _bounds("low", low, dim, -np.inf), _bounds("high", high, dim, np.inf)
        if (empty := low >= high).any():
            which = empty.argmax()
            raise ValueError(
                f"The bounds of control {which} are empty: `low` is {low[which]:g} and `high` is "
                f"{high[which]:g}. Make `low` smaller than `high`, or write a fixed control as a "
                "constant."
            )
        goal = arguments.one_of("goal", goal, ("min", "max"))
        super().__init__(dim=dim, low=low, high=high, goal=goal)
        self._control_dim = dim

    def _effect_in(self, equation: PDEAdapter) -> type[Effect]:
        return CorrectedFeedback if equation.quadratic else PolicyIteration

    def _check(self, horizon: float | None, others: Sequence[Term]) -> None:
        if any(isinstance(other, Control) for other in others):
            raise ValueError("`terms` may hold one Control. Give that one a larger `dim`.")

    @property
    def _sense(self) -> int:
        """The sign of an improvement."""
        return 1 if self.goal == "max" else -1

    @property
    def _is_free(self) -> bool:
        return not np.isfinite([self.low, self.high]).all()

    def _inside(self, share: Array | float = 1.0) -> Array:
        """Returns the control a `share` of the way from the smallest to one well within bounds."""
        smallest = np.clip(0, self.low, self.high)
        beside = 2 * (1 + np.abs(smallest))
        low = np.where(np.isfinite(self.low), self.low, np.minimum(self.high, 0) - beside)
        high = np.where(np.isfinite(self.high), self.high, np.maximum(self.low, 0) + beside)
        middle = (low + high) / 2
        # At zero, a control that scales the noise would switch it off.
        middle = np.where(middle == smallest, np.minimum(high / 4, 0.5), middle)
        return smallest + share * (middle - smallest)

    def _numbers(self) -> dict[str, Array]:
        bounds = np.arctan([self.low, self.high])
        return {"low": bounds[0], "high": bounds[1], "goal": np.array([self._sense])}


def _bounds(name: str, value: Any, dim: int, none: float) -> Array:
    given = np.asarray(value, object)
    free = np.isin(given, np.array([None, none], object))
    finite = arguments.vector(name, np.where(free, 0.0, given), dim)
    return np.where(free, none, finite)
