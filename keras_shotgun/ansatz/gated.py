"""The default network."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.thin import thin_product
from keras_shotgun.basics import Array, Tensor
from keras_shotgun.basics.weights import add_array, place

# Learned inputs start quieter than the summaries, which usually explain most of u.
GATED_OPTIONS = (("width", 48), ("gates", 16), ("moments", 4), ("projection_gain", 0.25))


def affine(inputs: Tensor, kernel: Tensor) -> Tensor:
    """The bias is the kernel's last row, so that SOAP preconditions the two together."""
    return inputs @ kernel[:-1] + kernel[-1]


def silu(values: Tensor) -> Tensor:
    """Returns z / (1 + exp(-z)), the activation of the package's networks."""
    return values * tf.sigmoid(values)


class GatedNetwork(keras.layers.Layer):
    """A small perceptron whose outputs weigh linear functions of its inputs.

    A solution is often a payoff, an index or a quadratic form times a slowly varying factor,
    which a plain perceptron only approximates.

    Args:
        inputs: The pilot's plan and findings. Without `directions` for its learned projections
            to start from, the network sees the coordinates themselves.
        seed: Seeds the weights.
        copies: Stacks so many networks along a first axis of every weight. `call` then needs
            one network's `kernels`.
    """

    def __init__(self, inputs: Inputs, seed: int, copies: int | None = None) -> None:
        dim, dtype, found = inputs.equation.width, inputs.equation.dtype, inputs.findings.summaries
        super().__init__(dtype=dtype)
        options: dict[str, Any] = dict(inputs.plan.network_options)
        width, gates, moments = options["width"], options["gates"], options["moments"]
        self.width, self.gates, self.gain = width, gates, options["projection_gain"]
        given = inputs.clock(tf.zeros((1, 1), dtype)).shape[1]
        given += found.summary_scale.shape[0] if inputs.plan.features else 0
        rng = np.random.default_rng(seed)

        def weight(name: str, value: Array) -> keras.Variable:
            return add_array(self, name, np.stack([value] * copies) if copies else value, True)

        self.projection: Any = None
        object.__setattr__(self, "taps", found.tap_slopes)  # untracked: the pilot's layer saves it
        learned = dim
        if found.directions is not None:
            self.projection = weight("projection", found.directions.numpy())
            self.moments = weight(
                "moments", np.zeros((dim if self.taps is None else self.taps.shape[1], moments))
            )
            learned = 2 * found.directions.shape[1] + moments
        first = rng.standard_normal((learned + given + 1, width + gates))
        first[:learned] *= 0.3 / np.sqrt(learned)
        first[learned:] /= np.sqrt(given + 1)
        self.first = weight("first", first)
        self.hidden = [
            weight(f"hidden_{index}", kernel * np.sqrt(2 / width))
            for index, kernel in enumerate(rng.standard_normal((2, width + 1, width)))
        ]
        last = np.zeros((width + 1, 1 + gates + 3 * inputs.plan.hinges))
        # A source like |grad u| has no derivative where the network is flat.
        self.last = weight("last", rng.normal(last, 1e-3) if inputs.plan.singular_source else last)
        self.built = True

    def adopt(self, smaller: GatedNetwork) -> None:
        """Takes the function of a narrower network. The new units start without any effect."""
        width = smaller.width
        if self.projection is not None:
            self.projection.assign(smaller.projection.numpy())
            self.moments.assign(smaller.moments.numpy())
        gates = range(self.width, self.width + self.gates)
        place(self.first, smaller.first, columns=[*range(width), *gates])
        later = zip([*self.hidden, self.last], [*smaller.hidden, smaller.last], strict=True)
        for mine, theirs in later:
            place(mine, theirs, [*range(width), self.width])

    def call(
        self,
        coordinates: Tensor,
        others: Tensor,
        kernels: Sequence[Tensor] = (),
        head: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        """`kernels` stand in for the `weights`, in their order. `head` uses any further outputs."""
        *entry, first, second, third, last = kernels or [weight.value for weight in self.weights]
        inputs = [coordinates]
        if entry:
            projection, moments = entry
            projected = thin_product(coordinates, projection)
            taps = coordinates if self.taps is None else coordinates @ self.taps
            inputs = [
                self.gain * projected,
                self.gain / 2 * (tf.square(projected) - 1),
                thin_product(tf.square(taps) - 1, moments) / taps.shape[1] ** 0.5,
            ]
        mixed = affine(tf.concat([*inputs, others], axis=1), first)
        hidden, linear = tf.split(mixed, [self.width, self.gates], axis=1)
        for kernel in (second, third):
            hidden = affine(silu(hidden), kernel)
        level, gates, rest = tf.split(affine(silu(hidden), last), [1, self.gates, -1], axis=1)
        output = level + tf.reduce_sum(gates * linear, axis=1, keepdims=True) / self.gates**0.5
        return output if head is None else output + head(rest)
