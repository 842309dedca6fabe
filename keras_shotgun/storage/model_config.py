"""A model's structure as plain JSON. Reading it back runs no code from the file."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

import keras
import numpy as np

from keras_shotgun.findings import Findings
from keras_shotgun.networks.inputs import Inputs
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDE, PDEAdapter
from keras_shotgun.storage.recipes import equation_recipe, rebuilt_equation

FORMAT = 3


def shapes_of(findings: Findings) -> dict[str, list[int]]:
    return {name: list(np.shape(value)) for name, value in findings.arrays().items()}


def header(model: Any) -> dict[str, Any]:
    """What a file of weights needs to be understood."""
    plan = dataclasses.asdict(model.plan)
    return {"format": FORMAT, "plan": plan, "statistics": shapes_of(model.findings)}


def describe(model: Any) -> dict[str, Any]:
    settings = model.settings.as_dict()
    if isinstance(settings["network"], keras.Layer):
        settings["network"] = keras.saving.serialize_keras_object(model.solution.network)
    if not isinstance(settings["optimizer"], str):
        settings["optimizer"] = keras.optimizers.serialize(settings["optimizer"])
    if '"__lambda__"' in json.dumps(settings):
        raise ValueError(
            "`network` holds a lambda, which cannot be saved as data. Use a layer or a function "
            "registered with `keras.saving.register_keras_serializable`."
        )
    return {
        **header(model),
        "equation_name": repr(model.equation.pde),
        "equation": equation_recipe(model.equation, model.findings.identity),
        "noise_dim": model.equation.noise_dim,
        "timed": model.equation.timed,
        "settings": settings,
    }


def unpack(config: dict[str, Any], pde: PDE | None) -> tuple[PDE, dict[str, Any]]:
    """The equation and the settings."""
    settings = dict(config["settings"])
    for name in ("network", "optimizer"):
        if isinstance(settings[name], dict):
            settings[name] = keras.saving.deserialize_keras_object(settings[name], safe_mode=True)
    return rebuilt_equation(config) if pde is None else pde, settings


def unpack_inputs(header: dict[str, Any], equation: PDEAdapter) -> Inputs:
    """The plan, and placeholders for the findings."""
    plan = Plan(**{name: _frozen(value) for name, value in header["plan"].items()})
    zeros = {name: np.zeros(shape) for name, shape in header["statistics"].items()}
    return Inputs(equation, plan, Findings.from_arrays(zeros))


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value
