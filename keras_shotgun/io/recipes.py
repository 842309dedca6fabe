"""An equation as plain JSON, if it is of a registered class. Reading it runs no code."""

import importlib
from collections.abc import Mapping
from typing import Any

import keras
import numpy as np

from keras_shotgun.domains import Domain
from keras_shotgun.findings import Findings
from keras_shotgun.pilot.fingerprint import differences
from keras_shotgun.problem import PDE, PDEAdapter, adapted
from keras_shotgun.problem.curves.table import Table


def rebuilt_equation(config: dict[str, Any]) -> PDE:
    """Returns the equation that a file describes, or raises if the user must pass it."""
    importlib.import_module("keras_shotgun.pdes")  # which registers the built-in equations
    importlib.import_module("keras_shotgun.curves")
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


def equation_recipe(equation: PDEAdapter, findings: Findings) -> Any:
    """The equation as data, or None if data would not bring the same equation back."""
    try:
        recipe = _encode(equation.stated)
        rebuilt = adapted(_decode(recipe), equation.dtype)
        return None if differences(rebuilt, findings) else recipe
    except (LookupError, TypeError, ValueError):
        return None


def _encode(value: Any) -> Any:
    if isinstance(value, PDE | Domain | Table):
        name = keras.saving.get_registered_name(type(value))
        if keras.saving.get_registered_object(name) is not type(value):
            raise LookupError(name)
        return {"class": name, "config": {k: _encode(v) for k, v in value.get_config().items()}}
    if isinstance(value, list | tuple):
        return [_encode(part) for part in value]
    if isinstance(value, Mapping):
        return {"pairs": [_encode(pair) for pair in value.items()]}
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
    if "pairs" in value:
        return dict(_decode(value["pairs"]))
    if "array" in value:
        return np.array(value["array"], value["dtype"])
    cls = keras.saving.get_registered_object(value["class"])
    if not (isinstance(cls, type) and issubclass(cls, PDE | Domain | Table)):
        raise LookupError(value["class"])
    return cls(**{name: _decode(part) for name, part in value["config"].items()})
