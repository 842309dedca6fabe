"""Networks of (t, x) alone: the paper's, and copies of users' own."""

import inspect
import json
import warnings
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Stream
from keras_shotgun.basics.keras_private import all_layers
from keras_shotgun.problem import PDEAdapter


def paper_network(equation: PDEAdapter, seed: int) -> keras.Model:
    """Four hidden layers of 512 mish units."""
    dtype = equation.dtype
    layers = [keras.Input((equation.timed + equation.width,), dtype=dtype)]
    for index, (width, activation) in enumerate([(512, "mish")] * 4 + [(1, None)]):
        initializer = keras.initializers.GlorotUniform((5 * seed + index) % 2**31)
        layers.append(
            keras.layers.Dense(width, activation, kernel_initializer=initializer, dtype=dtype)
        )
    return keras.Sequential(layers)


def private_copy(network: keras.Layer, equation: PDEAdapter, seed: int) -> keras.Layer:
    """A built copy of the user's network, with its weights if it has any."""
    inputs = equation.timed + equation.width
    dtype = equation.dtype
    rng = np.random.default_rng(seed)

    def fresh(layer: Any) -> Any:
        # An operation such as a + b, or a Lambda, has no weights and can be shared.
        if not isinstance(layer, keras.Layer) or isinstance(layer, keras.layers.Lambda):
            return layer
        if isinstance(layer, keras.Sequential | keras.Function):
            return keras.models.clone_model(layer, clone_function=fresh)
        config = layer.get_config()
        _seed_initializers(config, rng)
        return type(layer).from_config(config)

    try:
        with keras.saving.custom_object_scope(custom_objects(network)):
            copy = fresh(network)
        if isinstance(copy, keras.Sequential) and not copy.built:
            copy.build((None, inputs))
        output = copy(tf.zeros((3, inputs), dtype))
    except Exception as error:
        raise ValueError(
            f"`network` must rebuild from its `get_config` and take (n, {inputs}): the time, if "
            f"there is one, and the coordinates, with two for a periodic one. "
            f"It raised {type(error).__name__}: {error}"
        ) from error
    if tuple(output.shape) not in ((3,), (3, 1)):
        raise ValueError(f"`network` must return one value a row, got shape {output.shape[1:]}.")
    for layer in all_layers(copy):
        if layer.weights and len(all_layers(layer)) == 1 and layer.compute_dtype != dtype:
            raise ValueError(
                f"`network` has a layer that computes in {layer.compute_dtype}. Build its layers "
                f'with `dtype="{dtype}"`, the solver\'s: lost digits ruin a second difference.'
            )
    if network.weights:
        copy.set_weights(network.get_weights())
    return copy


def custom_objects(network: Any) -> dict[str, Any]:
    """The user's own layers, activations, regularizers and so on, which may be unregistered."""
    found = {}
    for layer in all_layers(network) if isinstance(network, keras.Layer) else ():
        for part in (layer, *vars(layer).values()):
            named = type(part) if hasattr(part, "get_config") else part
            if inspect.isfunction(named) or inspect.isclass(named):
                found[named.__name__] = named
    return {name: part for name, part in found.items() if part.__module__.split(".")[0] != "keras"}


def architecture(network: keras.Layer) -> list[Any]:
    """Returns the layers' configs, less what differs between copies of one network."""
    leaves = [part for part in all_layers(network) if len(all_layers(part)) == 1]
    configs = [
        (type(leaf).__name__, _unnamed(keras.saving.serialize_keras_object(leaf.get_config())))
        for leaf in leaves
        if not isinstance(leaf, keras.layers.InputLayer | keras.layers.Lambda)
    ]
    return sorted(json.dumps(config, sort_keys=True) for config in configs)


def _unnamed(config: Any) -> Any:
    if not isinstance(config, dict):
        return config
    passing = ("name", "seed", "shared_object_id", "dtype")
    return {key: _unnamed(value) for key, value in config.items() if key not in passing}


def check_trainable(network: keras.Layer, equation: PDEAdapter) -> None:
    """Warns of layers that act differently in training, and refuses losses on activations."""
    width, weights = equation.timed + equation.width, network.get_weights()
    rows = Stream.start(0, 0, tf.range(16)).normal(width, equation.dtype)
    trained = network(rows, training=True)
    network.set_weights(weights)
    if not np.allclose(trained, network(rows, training=False), equal_nan=True):
        warnings.warn(
            "`network` has a layer, such as Dropout or BatchNormalization, that acts differently "
            "in training. It always runs as in inference, since noise or a batch's statistics "
            "would ruin a second difference. Remove it.",
            UserWarning,
            stacklevel=2,
        )
    if len(network.losses) > sum(w.regularizer is not None for w in network.trainable_weights):
        raise ValueError(
            "`network` has an `activity_regularizer` or calls `add_loss`, which need one batch of "
            "outputs, and a step calls the network on several. Regularize the weights instead."
        )


def _seed_initializers(config: Any, rng: np.random.Generator) -> None:
    """Makes `random_state` cover the weights of a network that is not built yet."""
    if isinstance(config, dict):
        if config.get("seed", 0) is None:
            config["seed"] = int(rng.integers(2**31))
        config = list(config.values())
    if isinstance(config, list):
        for part in config:
            _seed_initializers(part, rng)


def weights_of(network: Any) -> list[Any]:
    """Returns the weights of the `network` setting: none if it is a name."""
    return list(getattr(network, "weights", ()))
