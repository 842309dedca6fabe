"""A given normal derivative: Neumann's condition, and Robin's."""

import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.problem.boundaries.base import Condition
from keras_shotgun.problem.coefficients import Coefficient
from keras_shotgun.problem.state import State


class Flux(Condition):
    """grad u . n = value, where n is the outward unit normal.

    `Flux(0)` insulates, and `Flux(lambda u: -2 * u)` cools.

    Args:
        value: A number, or a function that may name `t`, `x` and `u`.
        where: As for `Dirichlet`.
    """

    _value = Coefficient("value", None, ("t", "x", "u"), "slope", on_surface=True)
    _stops = False

    def _found(self, state: State, normal: Tensor) -> Tensor:
        return tf.reduce_sum(state.grad_u * normal, axis=1, keepdims=True)
