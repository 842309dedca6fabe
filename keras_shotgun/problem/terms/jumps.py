"""Paths that jump."""

from __future__ import annotations

import inspect
import numbers
from typing import Any

from keras_shotgun.basics import arguments
from keras_shotgun.problem.coefficients import Coefficient, function_or_number
from keras_shotgun.problem.terms.base import Term


class Jumps(Term):
    """Adds rate(t, x) E[u(t, move(t, x, noise)) - u(t, x)] to the left side of the equation.

    No compensator is added: if you want one, put it in `drift`.

    Args:
        rate: Jumps per unit of time: a number, or a function that may name `t` and `x`.
        move: Where a jump from x lands, (n, dim): a function that may name `t`, `x` and `noise`.
        noise_dim: The width of `noise`, (n, noise_dim), which is standard normal.
    """

    def __init__(self, rate: Any, move: Any, noise_dim: int = 0) -> None:
        if isinstance(rate, numbers.Real) and rate < 0:
            raise ValueError(
                f"`rate` counts jumps per unit of time and cannot be negative: {rate}."
            )
        if not callable(move):
            raise TypeError(
                f"`move` must be a function that gives the point after a jump, such as "
                f"`lambda x: 0.9 * x`; got {move!r}."
            )
        noise_dim = arguments.whole_number("noise_dim", noise_dim, minimum=0)
        noise = inspect.signature(move).parameters.get("noise")
        if not noise_dim and noise and noise.default is noise.empty:
            raise ValueError("`move` names `noise`, but `noise_dim` is 0. Set it to 1 or more.")
        super().__init__(rate=function_or_number("rate", rate), move=move, noise_dim=noise_dim)

    def _coefficients(self) -> list[Coefficient]:
        takes = ("t", "x", "noise") if self.noise_dim else ("t", "x")
        return [
            Coefficient("rate", self.rate, ("t", "x"), "number"),
            Coefficient("move", self.move, takes, "point", noise_dim=self.noise_dim),
        ]
