"""A model's structure as plain JSON. Reading it back runs no code from the file."""

import inspect
import json
import warnings
from typing import Any, Protocol

import keras
import numpy as np

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.plain import weights_of
from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.findings import Findings
from keras_shotgun.io import optimizers
from keras_shotgun.io.recipes import equation_recipe, rebuilt_equation
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDE, PDEAdapter
from keras_shotgun.settings import Settings

FORMAT = 11


class StoredModel(Protocol):
    """What a file says of a model."""

    settings: Settings
    equation: PDEAdapter
    plan: Plan
    findings: Findings
    solution: Solution


def shapes_of(findings: Findings) -> dict[str, list[int]]:
    """Returns the shape of each of the pilot's arrays, by its name."""
    return {name: list(np.shape(value)) for name, value in findings.arrays().items()}


def header(model: StoredModel) -> dict[str, Any]:
    """What a file of weights needs to be understood."""
    plan = model.plan.to_dict()
    return {"format": FORMAT, "plan": plan, "statistics": shapes_of(model.findings)}


def describe(model: StoredModel, column_names: tuple[str, ...] | None) -> dict[str, Any]:
    """Returns all that is needed to build the model again, but for its weights."""
    settings = model.settings.as_dict()
    if not isinstance(settings["optimizer"], str):
        settings["optimizer"] = optimizers.to_json(
            settings["optimizer"], weights_of(settings["network"])
        )
    if isinstance(settings["network"], keras.Layer):
        settings["network"] = keras.saving.serialize_keras_object(model.solution.network)
    if '"__lambda__"' in json.dumps(settings):
        raise ValueError(
            "`network` holds a lambda, which cannot be saved as data. Use a layer or a function "
            "registered with `keras.saving.register_keras_serializable`."
        )
    return {
        **header(model),
        "equation_name": repr(model.equation.stated),
        "equation": equation_recipe(model.equation, model.findings),
        "column_names": column_names,
        "noise_dim": model.equation.noise_dim,
        "parameters": list(model.equation.ranges),
        "unknowns": list(model.equation.stated._unknown_names),
        "timed": model.equation.timed,
        "settings": settings,
    }


def unpack(config: dict[str, Any], pde: PDE | None, optimizer: Any) -> tuple[PDE, dict[str, Any]]:
    """The equation and the settings. `optimizer` stands in for one that the file cannot give."""
    settings = dict(config["settings"])
    if isinstance(network := settings["network"], dict):
        network = json.loads(json.dumps(network), object_hook=_without_unknown_arguments)
        try:
            settings["network"] = keras.saving.deserialize_keras_object(network, safe_mode=True)
        except TypeError as error:
            raise TypeError(
                "The saved `network` uses a class or a function that Keras does not know. Register "
                "it with `keras.saving.register_keras_serializable`, or load within a "
                "`keras.saving.custom_object_scope`."
            ) from error
    if not isinstance(saved := settings["optimizer"], str):
        found = optimizers.from_json(saved, weights_of(settings["network"]))
        if not (found or optimizer):
            warnings.warn(
                "The saved `optimizer` needs code that is not in the file, such as a schedule. The "
                'solution is whole. Further training uses "soap", unless you set `optimizer`.',
                UserWarning,
                stacklevel=2,
            )
        settings["optimizer"] = found or optimizer or "soap"
    return rebuilt_equation(config) if pde is None else pde, settings


def _without_unknown_arguments(part: dict[str, Any]) -> dict[str, Any]:
    """A newer Keras writes its new arguments even when they are unset. An older refuses them."""
    package, _, module = str(part.get("module")).partition(".")
    kind = getattr(getattr(keras, module, None), str(part.get("class_name")), None)
    if package != "keras" or not inspect.isclass(kind):
        return part
    known = {name for base in kind.__mro__ for name in inspect.signature(base.__init__).parameters}  # type: ignore[misc]
    config = {k: value for k, value in part["config"].items() if value is not None or k in known}
    return part | {"config": config}


def unpack_inputs(header: dict[str, Any], equation: PDEAdapter) -> Inputs:
    """The plan, and placeholders for the findings."""
    plan = Plan.from_dict(header["plan"])
    zeros = {name: np.zeros(shape) for name, shape in header["statistics"].items()}
    return Inputs(equation, plan, Findings.from_arrays(zeros))
