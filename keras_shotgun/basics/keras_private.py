"""Every private name of Keras that we rely on. Each has a test, to show when a release moves it."""

from collections.abc import Sequence
from typing import Any

import keras
from keras.src.trainers import trainer

BACKUP_WEIGHTS = "latest.weights.h5"
BACKUP_METADATA = "training_metadata.json"
BACKUP_OLDER = ".bkp"
# Attributes that Keras and TensorFlow add to a layer after its construction.
LATE_ATTRIBUTES = ("_self_", "_tracked", "_build_", "_parent_path")


class DatalessModel(keras.Model):
    """A Keras model that is built without looking at any data."""

    def _maybe_symbolic_build(self, *args: Any, **kwargs: Any) -> None:
        """Everything is built already, and there is no data to build from."""


def drop_loss_tracker(model: keras.Model) -> None:
    """Removes the metric with which Keras averages the loss."""
    model._loss_tracker = None
    model._metrics.clear()


def set_first_epoch(model: keras.Model, epoch: int | None) -> None:
    """Overrides the `initial_epoch` of a `fit` that is beginning."""
    model._initial_epoch = epoch


def supports_xla(model: keras.Model) -> bool:
    """False where Keras rules XLA out, as on an Apple GPU or under op determinism."""
    return bool(trainer.model_supports_jit(model))


def untrack(layer: keras.Layer, part: Any) -> None:
    """Makes `layer` forget a sublayer or a weight."""
    layer._tracker.untrack(part)


def all_layers(layer: keras.Layer) -> list[keras.Layer]:
    """`layer`, and those within it at any depth."""
    return list(layer._flatten_layers())


def variable_index(optimizer: Any, variable: Any) -> int:
    """Returns the place of a variable among those of an optimizer."""
    return int(optimizer._get_variable_index(variable))


def config_and_rate(optimizer: Any) -> tuple[dict[str, Any], Any]:
    """The config less the rate, and the rate: a number, or the user's function or schedule."""
    twin = object.__new__(type(optimizer))
    vars(twin).update(vars(optimizer), _learning_rate=0.5)
    config, rate = twin.get_config(), optimizer._learning_rate
    config.pop("learning_rate", None)
    return config, rate if callable(rate) else float(rate.numpy())


def spared_from_decay(optimizer: Any, variables: Sequence[Any]) -> tuple[list[int], int, str]:
    """Returns the indices of the `variables` without decay, a count of others, and a pattern."""
    keys: set[Any] = getattr(optimizer, "_exclude_from_weight_decay", set())
    pattern = getattr(optimizer, "_exclude_from_weight_decay_pattern", None)
    found = [i for i, variable in enumerate(variables) if optimizer._var_key(variable) in keys]
    return found, len(keys) - len(found), pattern.pattern if pattern else ""


def optimizer_map(optimizer: Any) -> Any:
    """What a `MultiOptimizer` was made from."""
    return optimizer._optimizer_map
