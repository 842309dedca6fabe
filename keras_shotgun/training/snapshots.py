"""A model's shape and weights, set aside in `model.carried` so that a checkpoint holds them too."""

import json
from typing import Any

import numpy as np

from keras_shotgun.io import model_config


def take(model: Any, name: str) -> None:
    header = np.frombuffer(json.dumps(model_config.header(model)).encode(), np.uint8)
    weights = {f"{name}.{index}": part for index, part in enumerate(model.get_weights())}
    model.carried.update(weights | {f"{name}.header": header})


def restore(model: Any, name: str) -> None:
    header = json.loads(model.carried[f"{name}.header"].tobytes())
    model.earlier_shapes.keep(model.solution.inputs, model.get_weights())
    model._reshape(model_config.unpack_inputs(header, model.equation))
    model.set_weights([model.carried[f"{name}.{index}"] for index in range(len(model.weights))])


def keep_if_best(model: Any, error: float) -> None:
    if error < model.carried.get("least_error", np.inf):
        take(model, "best")
        model.carried["least_error"] = np.array(error)


def restore_best(model: Any, error: float) -> None:
    """Goes back to the best that was kept, if the model's own `error` is larger."""
    if not error <= model.carried.get("least_error", error) and "best.header" in model.carried:
        restore(model, "best")
