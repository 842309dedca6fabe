"""A model's shape and weights, set aside in `model.carried` so that a checkpoint holds them too."""

import contextlib
import json
from collections.abc import Iterator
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


@contextlib.contextmanager
def undone_on_error(model: Any) -> Iterator[None]:
    """After an error in the block, the model is as it was, even if a backup has reshaped it."""
    if not model.compiled:
        model.compile()
    solution, optimizer = model.solution, model.optimizer
    values = [variable.numpy() for variable in (*model.weights, *optimizer.variables)]
    settings, spec, record = model.settings, model.optimizer_spec, model.record
    plan, chunk = model.plan, model._chunk
    try:
        yield
    except Exception:
        model.settings, model.optimizer_spec, model.record = settings, spec, record
        model._reshape(solution.inputs)
        if model.solution is solution and (model.optimizer, model._chunk) != (optimizer, chunk):
            model.compile_again(optimizer)
        model.plan, model.optimizer_spec, model._chunk = plan, spec, chunk
        for variable, value in zip(
            (*model.weights, *model.optimizer.variables), values, strict=True
        ):
            variable.assign(value)
        raise
