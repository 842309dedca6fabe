"""A given normal derivative: Neumann's condition, and Robin's."""

import inspect
from typing import Any

import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.problem.boundaries.base import Condition
from keras_shotgun.problem.coefficients import Coefficient
from keras_shotgun.problem.state import State


class Flux(Condition):
    """grad u . n = value, where n is the outward unit normal.

    `Flux(0)` insulates, and `Flux(lambda u: -2 * u)` cools.

    Args:
        value: A number, or a function that may name `t`, `x`, `u` and `normal`, (n, dim).
        where: As for `Dirichlet`.
    """

    _value = Coefficient(
        "value",
        None,
        ("t", "x", "u", "normal"),
        "slope",
        on_surface=True,
        aliases=(("normal", "x"),),
    )
    _stops = False

    def _coefficients(self) -> list[Coefficient]:
        value, where = super()._coefficients()
        own = inspect.signature(self.value).parameters.get("normal")
        if own and own.default is not own.empty:  # only stored solvers get this far with one
            value = value._replace(takes=value.takes[:-1])
        return [value, where]

    def _found(self, equation: Any, state: State, normal: Tensor) -> Tensor:
        return tf.reduce_sum(state.grad_u * normal, axis=1, keepdims=True)
