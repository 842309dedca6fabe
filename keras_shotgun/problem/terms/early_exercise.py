"""The right to stop."""

from __future__ import annotations

from typing import Any

import numpy as np

from keras_shotgun.basics import Array, arguments
from keras_shotgun.problem.coefficients import Coefficient, function_or_number
from keras_shotgun.problem.terms.base import Term

# Of the horizon: times that are this close are the same, and closer dates leave no room for shots.
SAME_TIME, _CLOSEST_DATES = 5e-7, 2.5e-4


class EarlyExercise(Term):
    """One may stop and receive value(t, x), so u is never below it where that is allowed.

    Args:
        value: A number, or a function that may name `t` and `x`.
        times: The dates on which one may stop, for a Bermudan option. None is any time.
    """

    def __init__(self, value: Any, times: Any = None) -> None:
        if times is not None:
            times = arguments.finite_array("times", times).astype(float)
            if times.ndim > 1 or not times.size:
                raise ValueError(
                    f"`times` must list at least one date, got shape {times.shape}. Leave it out "
                    "to allow exercise at any time."
                )
            times = np.unique(times)
        super().__init__(value=function_or_number("value", value), times=times)

    def _coefficients(self) -> list[Coefficient]:
        return [Coefficient("value", self.value, ("t", "x"), "value")]

    def _numbers(self) -> dict[str, Array]:
        return {} if self.times is None else {"times": self.times}

    def _check_horizon(self, horizon: float | None) -> None:
        if self.times is None:
            return
        if horizon is None:
            raise ValueError("The `times` of EarlyExercise need a `horizon`. Remove them.")
        outside = np.abs(self.times - self.times.clip(0, horizon)) > SAME_TIME * horizon
        if outside.any():
            raise ValueError(
                f"The `times` of EarlyExercise must lie in [0, {horizon:g}], from the start to the "
                f"horizon; got {self.times[outside][0]:g}. Give them in the units of `horizon`."
            )
        gaps = np.diff(self.times) / horizon
        if ((gaps > SAME_TIME) & (gaps < _CLOSEST_DATES)).any():
            raise ValueError(
                f"Some `times` of EarlyExercise are less than {_CLOSEST_DATES * horizon:g} apart. "
                "Merge them, or leave `times` out to allow exercise at any time."
            )
