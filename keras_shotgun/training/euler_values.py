"""The value Y that Algorithm 2 carries along a path, which the paper gives the coefficients."""

import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.problem import PDEAdapter, State
from keras_shotgun.problem.operator import backward_change


def propagated_values(equation: PDEAdapter, state: State, steps: int) -> Tensor:
    """Algorithm 2's Y: Euler steps of the backward equation from the network's first value."""
    nodes = state.map(
        lambda part: tf.reshape(tf.stop_gradient(part), (steps + 1, -1, part.shape[1]))
    )

    def step(y: Tensor, leg: tuple[Tensor, ...]) -> Tensor:
        t, x, gradient, span, move = leg
        return y + backward_change(equation, State(t, x, y, gradient), span, move)

    changes = nodes.t[1:] - nodes.t[:-1], nodes.x[1:] - nodes.x[:-1]
    legs = nodes.t[:-1], nodes.x[:-1], nodes.grad_u[:-1], *changes
    values = tf.concat([nodes.u[:1], tf.scan(step, legs, nodes.u[0])], axis=0)
    return tf.stop_gradient(tf.reshape(values, (-1, 1)))
