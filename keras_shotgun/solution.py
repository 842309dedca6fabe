"""The trained function: a network between the pilot's scales."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import keras
import tensorflow as tf

from keras_shotgun.arguments import Array, Tensor
from keras_shotgun.features import Features
from keras_shotgun.networks import GatedNetwork, add_array, paper_network, private_copy
from keras_shotgun.pdes.equation import Equation, State, evaluate
from keras_shotgun.pdes.log_transform import LogTransform
from keras_shotgun.plan import Plan
from keras_shotgun.randomness import Stream
from keras_shotgun.residual import draw_shots, shot_residuals, turn_shots


class Statistics(keras.layers.Layer):
    """The pilot's numbers as frozen weights, so that every checkpoint carries them."""

    def __init__(self, values: Mapping[str, Array], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        for name in sorted(values):
            add_array(self, name, values[name], trainable=False)
        self.built = True


class Solution(keras.layers.Layer):
    """trend(t) + scale N(t, x), or in the hard terminal form g(x) + trend(t) + (T - t) scale N.

    This solves the equation that is trained: for a `LogTransform` it is log u.
    """

    # False for a method that learns u at (0, x0) alone.
    everywhere = True

    def __init__(
        self,
        equation: Equation,
        plan: Plan,
        statistics: Mapping[str, Array],
        network: Any,
        seed: int,
        copies: int | None = None,
    ) -> None:
        dtype = equation.dtype
        super().__init__(dtype=dtype, name="solution")
        self.statistics = Statistics(statistics, dtype=dtype)
        tensors = {weight.name: weight.value for weight in self.statistics.weights}
        self.features = Features(equation, plan, tensors)
        inputs = equation.timed + equation.dim
        if network is None:
            summaries = self.features.clock(tf.zeros((1, 1), dtype)).shape[1]
            summaries += len(statistics.get("summary_scale", ()))
            directions = statistics.get("directions")
            flat = not plan.singular_source
            self.network = GatedNetwork(
                equation.dim, summaries, directions, seed, flat, copies, dtype=dtype
            )
        elif network == "paper":
            self.network = paper_network(inputs, seed, dtype)
        else:
            self.network = private_copy(network, inputs, seed, dtype)
        self.built = True

    @property
    def offset(self) -> Tensor:
        return self.features.statistics["u_trend"][0]

    @property
    def scale(self) -> Tensor:
        return self.features.statistics["u_scale"]

    def _network(self, t: Tensor, x: Tensor, kernels: Sequence[Tensor] = ()) -> Tensor:
        features = self.features
        x = features.relaxed(t, x)
        coordinates, others = features.coordinates(t, x), features.clock(t)
        if not isinstance(self.network, GatedNetwork):
            output = self.network(tf.concat([others, coordinates], axis=1), training=False)
            return tf.reshape(output, tf.shape(t))
        if features.plan.features:
            others = tf.concat([others, features.summaries(t, x, coordinates)], axis=1)
        return self.network.call(coordinates, others, kernels)

    def varying(self, t: Tensor, x: Tensor) -> Tensor:
        """The solution less its `offset`, which would cost digits in a second difference."""
        features = self.features
        output = self.scale * self._network(t, x)
        if features.plan.terminal_form == "hard":
            left = features.remaining(t) * (
                1 if features.plan.scaling else features.plan.time_scale
            )
            output = features.terminal(x) + left * output
        return output + features.trend("u_trend", t, constant=False)

    def call(self, t: Tensor, x: Tensor) -> Tensor:
        return self.offset + self.varying(t, x)

    def state(self, t: Tensor, x: Tensor, gradient: bool) -> tuple[State, Tensor]:
        """The solution at some points, and its `varying` part."""
        state = evaluate(self.varying, t, x, gradient)
        return state._replace(u=self.offset + state.u), state.u

    def shots(
        self, state: State, stream: Stream, count: int, distribution: str = "signs"
    ) -> Tensor:
        """`count` directions for each point and its row of `stream`, along the pilot's axes."""
        equation, rotation = self.features.equation, self.features.statistics.get("rotation")
        shots = draw_shots(equation, stream, count, distribution, rotation)
        return turn_shots(equation, state, shots) if self.features.plan.turned_shots else shots

    def residuals(self, state: State, centre: Tensor, shots: Tensor, dt: Tensor) -> Tensor:
        """Algorithm 1 at the points that `state` and `centre` came from: shape (count, n)."""
        return shot_residuals(self.features.equation, self.varying, centre, state, shots, dt)

    def reported(self, t: Tensor, x: Tensor) -> Tensor:
        """u as the user knows it."""
        value = self.call(t, x)
        return tf.exp(value) if isinstance(self.features.equation.pde, LogTransform) else value
