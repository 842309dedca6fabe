"""A side that the control must not cross."""

from typing import Any

from keras_shotgun.basics import Tensor
from keras_shotgun.problem.boundaries.base import Condition
from keras_shotgun.problem.coefficients import Coefficient
from keras_shotgun.problem.state import State
from keras_shotgun.problem.term import Steering


class StateConstraint(Condition):
    """The `Control` must keep x from crossing the surface, as at a borrowing limit.

    No value is given there: the equation itself holds, with those controls that lead inwards or
    along the surface. The noise must not act across it.

    Args:
        where: As for `Dirichlet`.
    """

    _value = Coefficient("value", None, ("t", "x"), "slope", on_surface=True)
    _stops, _needs_control = False, True

    def __init__(self, where: Any = None) -> None:
        super().__init__(0.0, where)

    def _coefficients(self) -> list[Coefficient]:
        """Its "limit" marks it in the fingerprint, which would else take it for `Flux(0)`."""
        value, where = super()._coefficients()
        return [value, where, value._replace(label="limit")]

    def _found(self, equation: Any, state: State, normal: Tensor) -> Tensor:
        """Returns the excess of grad u . n over the most at which the best control stays inside."""
        (steering,) = equation.playing(Steering)
        return steering.pressure(state, normal)
