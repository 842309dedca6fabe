"""The walls of an equation's terms, as features of the pooled network.

A term that is built in turns any function v into A + D v, which meets its walls whatever v is. So
the rounded g becomes A + D G, and each factor of the network's outputs is multiplied by D.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.solution import BuiltIn
from keras_shotgun.basics import Tensor
from keras_shotgun.pilot.graphs.elements import REACH, Candidate
from keras_shotgun.pilot.graphs.reader import GraphReader, Unreadable
from keras_shotgun.pilot.graphs.rounding import Probe


class WallForm(NamedTuple):
    """A and D, each (n, 1); and the distance to each wall, in the noise over the horizon."""

    given: Tensor
    share: Tensor
    depths: Tensor

    def candidates(self, root: Tensor) -> list[Candidate]:
        """`root` is that of the share of the horizon that is left."""
        return [
            Candidate(tf.tanh(self.depths / (REACH * root)), is_layer=True),
            Candidate(self.depths, has_layer=True),
            Candidate(self.share, is_layer=True),
        ]


class Walls:
    """Reads the terms' own form of u at their walls."""

    def __init__(self, reader: GraphReader, inputs: Inputs, probe: Probe) -> None:
        equation, self.expression = inputs.equation, reader.expression

        def table(t: Tensor, x: Tensor) -> Tensor:
            of_zero, of_one = tf.zeros_like(t), tf.ones_like(t)
            for effect in equation.playing(BuiltIn):
                of_zero, of_one = (
                    effect.hard_form(inputs, t, x, u, 0.0) for u in (of_zero, of_one)
                )
            return tf.concat([of_zero, of_one - of_zero, *equation.depths(t, x)], axis=1)

        self.node = reader.trace(table)
        if kind := reader.obstacle(self.node):
            raise Unreadable(f"a barrier uses the operation {kind}, which is not read")
        found = self.expression.run([self.node], probe.t, probe.x)[0].numpy()
        if np.all(found[:, 1] == 1):
            raise Unreadable("it has a barrier that only the loss can hold u to")
        # Each wall is listed where its own coordinate is, so that it joins that element of a set.
        depths, x = (part - part.mean(axis=0) for part in (found[:, 2:], probe.x.numpy()))
        likeness = np.abs(depths.T @ x) / (np.linalg.norm(x, axis=0) + 1e-300)
        self.order = 2 + np.argsort(likeness.argmax(axis=1), kind="stable")

    def at(self, t: Tensor, x: Tensor) -> WallForm:
        (table,) = self.expression.run([self.node], t, x)
        return WallForm(table[:, :1], table[:, 1:2], tf.gather(table, self.order, axis=1))
