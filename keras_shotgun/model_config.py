"""A model's structure as plain JSON. Reading it back runs no code from the file."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

import keras
import numpy as np

from keras_shotgun.arguments import Array
from keras_shotgun.domains import Domain
from keras_shotgun.pdes.base import PDE
from keras_shotgun.pdes.equation import Equation
from keras_shotgun.pilot.fingerprint import differences
from keras_shotgun.plan import Plan

FORMAT = 2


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
    statistics = model.solution.features.statistics
    return {
        "format": FORMAT,
        "equation_name": repr(model.equation.pde),
        "equation": _equation_recipe(model.equation, statistics),
        "noise_dim": model.equation.noise_dim,
        "timed": model.equation.timed,
        "settings": settings,
        "plan": dataclasses.asdict(model.plan),
        "statistics": {name: list(value.shape) for name, value in statistics.items()},
    }


def unpack(
    config: dict[str, Any], pde: PDE | None
) -> tuple[PDE, dict[str, Any], Plan, dict[str, Array]]:
    """The equation, the settings, the plan, and placeholders for the statistics."""
    if config["format"] > FORMAT:
        raise ValueError(
            f"This solver was saved in format {config['format']}, and this keras_shotgun reads "
            f"up to format {FORMAT}. Upgrade the package."
        )
    if pde is None:
        pde = _rebuilt_equation(config)
    settings = dict(config["settings"])
    for name in ("network", "optimizer"):
        if isinstance(settings[name], dict):
            settings[name] = keras.saving.deserialize_keras_object(settings[name], safe_mode=True)
    plan = Plan(**{**config["plan"], "features": tuple(config["plan"]["features"])})
    statistics = {name: np.zeros(shape) for name, shape in config["statistics"].items()}
    return pde, settings, plan, statistics


def _rebuilt_equation(config: dict[str, Any]) -> PDE:
    try:
        if config["equation"] is not None:
            return _decode(config["equation"])
    except LookupError:
        pass
    raise ValueError(
        f"This solver was trained on {config['equation_name']}, which is code and so is not in "
        "the file. Pass the equation: `load(path, pde=...)`. One whose class is registered with "
        "`keras.saving.register_keras_serializable`, and imported, loads by itself."
    )


def _equation_recipe(equation: Equation, statistics: Any) -> Any:
    """The equation as data, or None if data would not bring the same equation back."""
    try:
        recipe = _encode(equation.pde)
        rebuilt = Equation(_decode(recipe), equation.dtype)
        return None if differences(rebuilt, statistics) else recipe
    except (LookupError, TypeError, ValueError):
        return None


def _encode(value: Any) -> Any:
    if isinstance(value, PDE | Domain):
        name = keras.saving.get_registered_name(type(value))
        if keras.saving.get_registered_object(name) is not type(value):
            raise LookupError(name)
        return {"class": name, "config": {k: _encode(v) for k, v in value.get_config().items()}}
    if isinstance(value, list | tuple):
        return [_encode(part) for part in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if hasattr(value, "__array__"):
        return {"array": np.asarray(value).tolist(), "dtype": np.asarray(value).dtype.name}
    raise TypeError(type(value))


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(part) for part in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"], value["dtype"])
    cls = keras.saving.get_registered_object(value["class"])
    if not (isinstance(cls, type) and issubclass(cls, PDE | Domain)):
        raise LookupError(value["class"])
    return cls(**{name: _decode(part) for name, part in value["config"].items()})
