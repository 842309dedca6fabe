"""A model's shape and weights, set aside in its `fit_state` so that a checkpoint holds them too."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from keras_shotgun.io import model_config
from keras_shotgun.training.interfaces import TrainedModel

BEST = "best"


def names(model: TrainedModel) -> set[str]:
    """Returns the names of the snapshots that the model has."""
    return {key.removesuffix(".header") for key in model.fit_state if key.endswith(".header")}


def take(model: TrainedModel, name: str) -> None:
    """Sets the model's shape and weights aside under a name."""
    header = np.frombuffer(json.dumps(model_config.header(model)).encode(), np.uint8)
    weights = {f"{name}.{index}": part for index, part in enumerate(model.get_weights())}
    model.fit_state.update(weights | {f"{name}.header": header})


def restore(model: TrainedModel, name: str, first_step: int | None = None) -> None:
    """Gives the model the snapshot's shape and weights, and any other `first_step`."""
    header = json.loads(model.fit_state[f"{name}.header"].tobytes())
    inputs = model_config.unpack_inputs(header, model.equation)
    plan = replace(inputs.plan, first_step=first_step or inputs.plan.first_step)
    remember_shape(model)
    model.reshape(replace(inputs, plan=plan))
    model.set_weights([model.fit_state[f"{name}.{index}"] for index in range(len(model.weights))])


def keep_if_best(model: TrainedModel, error: float, name: str = BEST) -> None:
    """Takes a snapshot, if `error` is below that of the last one of this name."""
    if error < model.fit_state.get(f"{name}.error", np.inf):
        take(model, name)
        model.fit_state[f"{name}.error"] = np.array(error)


def restore_best(model: TrainedModel, error: float, name: str = BEST) -> None:
    """Goes back to the best that was kept, if its error is below `error`."""
    if name in names(model) and not error <= model.fit_state[f"{name}.error"]:
        restore(model, name)


def remember_shape(model: TrainedModel) -> None:
    """Lets `set_weights` take weights of the present shape later, as a callback may ask it to."""
    shapes = tuple(tuple(weight.shape) for weight in model.weights)
    model.earlier_shapes[shapes] = replace(model.solution.inputs, plan=model.plan)


@contextlib.contextmanager
def undone_on_error(model: TrainedModel) -> Iterator[None]:
    """After an error in the block, the model is as it was, even if a backup has reshaped it."""
    if not model.compiled:
        model.compile()
    solution, optimizer = model.solution, model.optimizer
    values = [variable.numpy() for variable in (*model.weights, *optimizer.variables)]
    settings, spec, record = model.settings, model.optimizer_spec, model.record
    plan, chunk = model.plan, model.chunk
    try:
        yield
    except Exception:
        model.settings, model.optimizer_spec, model.record = settings, spec, record
        model.reshape(solution.inputs)
        if model.solution is solution and (model.optimizer, model.chunk) != (optimizer, chunk):
            model.compile_again(optimizer)
        model.plan, model.optimizer_spec, model.chunk = plan, spec, chunk
        for variable, value in zip(
            (*model.weights, *model.optimizer.variables), values, strict=True
        ):
            variable.assign(value)
        raise
