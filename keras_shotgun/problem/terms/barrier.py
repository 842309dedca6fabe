"""Paths that stop."""

from __future__ import annotations

from typing import Any

from keras_shotgun.problem.coefficients import Coefficient, function_or_number
from keras_shotgun.problem.terms.base import Term


class Barrier(Term):
    """The equation holds while level(t, x) > 0. Where it is not, u = value(t, x).

    Args:
        level: A function that may name `t` and `x`, and passes through zero with a slope. It
            returns (n,), or (n, k) for k levels that must all be positive.
        value: The rebate, paid at the touch: a number, or a function that may name `t` and `x`.
            Default: zero.
    """

    def __init__(self, level: Any, value: Any = None) -> None:
        if not callable(level):
            raise TypeError(
                f"`level` must be a function that is positive where paths live, such as "
                f"`lambda x: 120 - x`; got {level!r}."
            )
        value = function_or_number("value", 0.0 if value is None else value)
        super().__init__(level=level, value=value)

    def _coefficients(self) -> list[Coefficient]:
        return [
            Coefficient("level", self.level, ("t", "x"), "columns"),
            Coefficient("value", self.value, ("t", "x"), "value"),
        ]
