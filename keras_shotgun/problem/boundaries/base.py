"""What a boundary condition is."""

from typing import Any, ClassVar

from keras_shotgun.basics import Tensor
from keras_shotgun.problem.coefficients import Coefficient, function_or_number
from keras_shotgun.problem.state import State


class Condition:
    """Says that something about u equals `value`, on the part of the surface `where` it applies."""

    # What `value` may name, and what it is.
    _value: ClassVar[Coefficient]
    # Whether a path ends where it meets the condition. If not, it is reflected.
    _stops: ClassVar[bool]
    # Whether it is a limit on a control, and says nothing else of u.
    _needs_control: ClassVar[bool] = False

    def __init__(self, value: Any, where: Any = None) -> None:
        self.value = function_or_number("value", value)
        if where is not None and not callable(where):
            raise TypeError(f"`where` must be a function of x, or None; got {where!r}.")
        self.where = where

    def _coefficients(self) -> list[Coefficient]:
        return [
            self._value._replace(function=self.value),
            Coefficient("where", self.where, ("t", "x"), "number", on_surface=True),
        ]

    def _found(self, equation: Any, state: State, normal: Tensor) -> Tensor:
        """What is to equal `value`, (n, 1)."""
        raise NotImplementedError
