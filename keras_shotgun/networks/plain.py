"""Networks of (t, x) alone: the paper's, and copies of users' own."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.problem import PDEAdapter


def paper_network(equation: PDEAdapter, seed: int) -> keras.Model:
    """Four hidden layers of 512 mish units."""
    dtype = equation.dtype
    layers = [keras.Input((equation.timed + equation.dim,), dtype=dtype)]
    for index, (width, activation) in enumerate([(512, "mish")] * 4 + [(1, None)]):
        initializer = keras.initializers.GlorotUniform((5 * seed + index) % 2**31)
        layers.append(
            keras.layers.Dense(width, activation, kernel_initializer=initializer, dtype=dtype)
        )
    return keras.Sequential(layers)


def private_copy(network: keras.Layer, equation: PDEAdapter, seed: int) -> keras.Layer:
    """A built copy of the user's network, with its weights if it has any."""
    inputs, dtype, rng = equation.timed + equation.dim, equation.dtype, np.random.default_rng(seed)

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
