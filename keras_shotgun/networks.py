"""The default network and the paper's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.arguments import Array, Tensor

_WIDTH, _GATES, _MOMENTS = 48, 16, 4
# Learned inputs start quieter than the summaries, which usually explain most of u.
_PROJECTION_GAIN = 0.25


def add_array(layer: keras.Layer, name: str, value: Array, trainable: bool) -> keras.Variable:
    """A weight that starts at `value`. Through an initializer, so every worker gets the chief's."""
    dtype = "int64" if value.dtype.kind == "i" else layer.variable_dtype
    return layer.add_weight(
        value.shape,
        lambda shape, dtype: tf.constant(value, dtype),
        dtype=dtype,
        trainable=trainable,
        aggregation="only_first_replica",
        name=name,
    )


def _affine(inputs: Tensor, kernel: Tensor) -> Tensor:
    """The bias is the kernel's last row, so that SOAP preconditions the two together."""
    return inputs @ kernel[:-1] + kernel[-1]


def _silu(values: Tensor) -> Tensor:
    return values * tf.sigmoid(values)


class GatedNetwork(keras.layers.Layer):
    """A small perceptron whose outputs weigh linear functions of its inputs.

    A solution is often a payoff, an index or a quadratic form times a slowly varying factor,
    which a plain perceptron only approximates.

    Args:
        dim: The number of coordinates.
        summaries: The number of further inputs, which are taken as they are.
        directions: Where the learned projections of x start, (dim, k). The network sees the
            projections and their squares. With None it sees the coordinates themselves.
        seed: Seeds the weights.
        flat: Start from the constant zero, rather than from a faint random function.
        copies: Stacks so many networks along a first axis of every weight. `call` then needs
            one network's `kernels`.
    """

    def __init__(
        self,
        dim: int,
        summaries: int,
        directions: Array | None,
        seed: int,
        flat: bool,
        copies: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        rng = np.random.default_rng(seed)

        def weight(name: str, value: Array) -> keras.Variable:
            return add_array(self, name, np.stack([value] * copies) if copies else value, True)

        self.projection = None
        learned = dim
        if directions is not None:
            self.projection = weight("projection", directions)
            self.moments = weight("moments", np.zeros((dim, _MOMENTS)))
            learned = 2 * directions.shape[1] + _MOMENTS
        first = rng.standard_normal((learned + summaries + 1, _WIDTH + _GATES))
        first[:learned] *= 0.3 / np.sqrt(learned)
        first[learned:] /= np.sqrt(summaries + 1)
        self.first = weight("first", first)
        self.hidden = [
            weight(f"hidden_{index}", kernel * np.sqrt(2 / _WIDTH))
            for index, kernel in enumerate(rng.standard_normal((2, _WIDTH + 1, _WIDTH)))
        ]
        last = np.zeros((_WIDTH + 1, 1 + _GATES))
        self.last = weight("last", last if flat else rng.normal(last, 1e-3))
        self.built = True

    def call(
        self, coordinates: Tensor, summaries: Tensor, kernels: Sequence[Tensor] = ()
    ) -> Tensor:
        """`kernels` stand in for the `weights`, in their order."""
        *entry, first, second, third, last = kernels or [weight.value for weight in self.weights]
        inputs = [coordinates]
        if entry:
            projection, moments = entry
            projected = coordinates @ projection
            inputs = [
                _PROJECTION_GAIN * projected,
                _PROJECTION_GAIN / 2 * (tf.square(projected) - 1),
                (tf.square(coordinates) - 1) @ moments / coordinates.shape[1] ** 0.5,
            ]
        mixed = _affine(tf.concat([*inputs, summaries], axis=1), first)
        hidden, linear = tf.split(mixed, [_WIDTH, _GATES], axis=1)
        for kernel in (second, third):
            hidden = _affine(_silu(hidden), kernel)
        level, gates = tf.split(_affine(_silu(hidden), last), [1, _GATES], axis=1)
        return level + tf.reduce_sum(gates * linear, axis=1, keepdims=True) / _GATES**0.5


def paper_network(inputs: int, seed: int, dtype: str) -> keras.Model:
    """Four hidden layers of 512 mish units."""
    layers = [keras.Input((inputs,), dtype=dtype)]
    for index, (width, activation) in enumerate([(512, "mish")] * 4 + [(1, None)]):
        initializer = keras.initializers.GlorotUniform((5 * seed + index) % 2**31)
        layers.append(
            keras.layers.Dense(width, activation, kernel_initializer=initializer, dtype=dtype)
        )
    return keras.Sequential(layers)


def private_copy(network: keras.Layer, inputs: int, seed: int, dtype: str) -> keras.Layer:
    """A built copy of the user's network, with its weights if it has any."""
    rng = np.random.default_rng(seed)

    def fresh(layer: keras.Layer) -> keras.Layer:
        if isinstance(layer, keras.layers.Lambda):  # no weights, and no config to copy by
            return layer
        config = layer.get_config()
        _seed_initializers(config, rng)
        with keras.saving.custom_object_scope(_classes_in(layer)):
            return type(layer).from_config(config)

    try:
        is_graph = isinstance(network, keras.Sequential | keras.Function)
        copy = (
            keras.models.clone_model(network, clone_function=fresh) if is_graph else fresh(network)
        )
        if isinstance(copy, keras.Sequential) and not copy.built:
            copy.build((None, inputs))
        output = copy(tf.zeros((3, inputs), dtype))
    except Exception as error:
        raise ValueError(
            f"`network` must rebuild from its `get_config` and take (n, {inputs}): the time, if "
            f"there is one, and the coordinates. It raised {type(error).__name__}: {error}"
        ) from error
    if tuple(output.shape) not in ((3,), (3, 1)):
        raise ValueError(f"`network` must return one value a row, got shape {output.shape[1:]}.")
    for layer in copy._flatten_layers():
        if layer.weights and not layer._layers and layer.compute_dtype != dtype:
            raise ValueError(
                f"`network` has a layer that computes in {layer.compute_dtype}. Build its layers "
                f'with `dtype="{dtype}"`, the solver\'s: lost digits ruin a second difference.'
            )
    if network.weights:
        copy.set_weights(network.get_weights())
    return copy


def _classes_in(network: keras.Layer) -> dict[str, type]:
    return {type(layer).__name__: type(layer) for layer in network._flatten_layers()}


def _seed_initializers(config: Any, rng: np.random.Generator) -> None:
    """Makes `random_state` cover the weights of a network that is not built yet."""
    if isinstance(config, dict):
        if config.get("seed", 0) is None:
            config["seed"] = int(rng.integers(2**31))
        config = list(config.values())
    if isinstance(config, list):
        for part in config:
            _seed_initializers(part, rng)
