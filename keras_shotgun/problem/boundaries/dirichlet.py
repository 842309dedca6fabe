"""Given values."""

from typing import Any

from keras_shotgun.basics import Tensor
from keras_shotgun.problem.boundaries.base import Condition
from keras_shotgun.problem.coefficients import Coefficient
from keras_shotgun.problem.state import State


class Dirichlet(Condition):
    """u = value.

    Args:
        value: A number, or a function that may name `t` and `x`.
        where: A function of `x` that is true on the part of the surface that is meant, or None
            for all of it. The first condition whose `where` holds applies.
    """

    _value = Coefficient("value", None, ("t", "x"), "value", on_surface=True)
    _stops = True

    def _found(self, equation: Any, state: State, normal: Tensor) -> Tensor:
        return state.u
