"""The transforms that a solver applies by itself, by the names that its plan gives them."""

from collections.abc import Callable

from keras_shotgun.problem.adapter import PDEAdapter
from keras_shotgun.problem.pde import PDE
from keras_shotgun.problem.transforms.log import SignedLog
from keras_shotgun.problem.transforms.rest_shape import OverRestShape

# Saved solvers number them in this order.
TRANSFORMS: dict[str, Callable[[PDEAdapter], PDE]] = {
    "": lambda plain: plain.pde,  # none
    "log": lambda plain: SignedLog(plain.pde, 1),
    "negative_log": lambda plain: SignedLog(plain.pde, -1),
    "rest_shape": OverRestShape,
}


def transformed(equation: PDEAdapter, name: str) -> PDEAdapter:
    """Returns the equation under the transform of that name, in place of any that it has."""
    if name == equation.transform:
        return equation
    plain = equation.users if equation.transform else equation
    if not name:
        return plain
    other = PDEAdapter(TRANSFORMS[name](plain), equation.dtype).frozen()
    other.transform = name
    return other.lasting(plain.horizon, plain.discount)
