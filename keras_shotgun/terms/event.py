"""`Event`: on some dates x moves, or u changes, as by a dividend or a coupon."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from keras_shotgun.basics import Tensor
from keras_shotgun.problem import PDEAdapter, State
from keras_shotgun.problem.coefficients import Coefficient, function_or_number
from keras_shotgun.problem.dates import checked_times, merged
from keras_shotgun.problem.term import DatedJump, Term

_REPEATED = (
    "The `times` of an Event hold a date twice, but it acts only once on a date. List the date "
    "once with both amounts, or use two Events."
)


class DatedChange(DatedJump):
    """The effect of an `Event`: on each of its dates, x moves and u is changed."""

    def __init__(self, equation: PDEAdapter, terms: Mapping[str, Any]) -> None:
        super().__init__(equation, terms)
        self.moving = [place for place, term in terms.items() if term.move is not None]

    def move(self, place: str, t: Tensor, x: Tensor) -> Tensor:
        return self.equation.call(f"{place}.move", t=t, x=x) if place in self.moving else None

    def value_before(self, place: str, state: State) -> Tensor:
        name = f"{place}.value"
        return self.equation.call(name, **state._asdict()) if self.equation.has(name) else state.u

    def destinations(self, t: Tensor, x: Tensor, noise: Tensor) -> list[Tensor]:
        dates = self.equation.dates_of
        return [self.move(k, 0 * t + dates[k][end], x) for k in self.moving for end in (0, -1)]


class Event(Term):
    """Just before each date, u(t, x) = value(t, x, u), where `u` is that after it at move(t, x).

    Terms that share a date act in the order listed. At a date itself, `predict` gives the value
    before. In an `InitialValueProblem`, read "after" for "before", and the other way round.

    Args:
        times: The dates, in the units of the horizon and in any order.
        move: Returns where x goes, (n, dim), as by a cash dividend or a fixing. It may name `t` and
            `x`. Default: x stays.
        value: Returns u before the date, as by a coupon or an issuer's call. It may name `t`, `x`
            and `u`. Default: u stays.

    Examples:
        >>> from keras import ops
        >>> Event([0.75, 0.25], move=lambda x: ops.relu(x - 2.0)).times
        array([0.25, 0.75])
    """

    _effect = DatedChange

    def __init__(self, times: Any, move: Any = None, value: Any = None) -> None:
        if move is None and value is None:
            raise TypeError("An Event needs a `move` or a `value`, or it would change nothing.")
        if move is not None and not callable(move):
            raise TypeError(
                f"`move` must be a function that gives a point, such as `lambda x: x - 2`; "
                f"got {move!r}."
            )
        value = None if value is None else function_or_number("value", value)
        super().__init__(times=checked_times(times, ""), move=move, value=value)
        if len(self.times) < np.size(times):
            raise ValueError(_REPEATED)

    def _refusals(self, horizon: float | None, unknowns: Sequence[int | str]) -> list[str]:
        is_merged = len(merged(self.times, horizon or 0.0)) < len(self.times)
        return [_REPEATED] if is_merged else []

    def _coefficients(self) -> list[Coefficient]:
        return [
            Coefficient("move", self.move, ("t", "x"), "point"),
            Coefficient("value", self.value, ("t", "x", "u"), "value"),
        ]
