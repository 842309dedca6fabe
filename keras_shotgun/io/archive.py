"""Saved solvers: a `.keras` archive of the model, plus the solver's own notes."""

import io
import json
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import keras
import tensorflow as tf

from keras_shotgun.basics import files
from keras_shotgun.exceptions import OtherEquationError
from keras_shotgun.findings import Findings
from keras_shotgun.problem import PDE

HEADER = "header"  # its name among the model's own variables
_NOTES, _WEIGHTS = "solver.json", "model.weights.h5"
_PACKAGE = "keras_shotgun>"


def save(model: keras.Model, notes: dict[str, Any], path: Any) -> None:
    """Writes a `.keras` file with the solver's `notes`. An earlier file stays if that fails."""
    with files.replacing(files.writable("path", path, ".keras")) as scratch:
        model.save(scratch)
        with zipfile.ZipFile(scratch, "a") as archive:
            archive.writestr(_NOTES, json.dumps(notes))


def load(
    model_class: Any, path: Any, pde: PDE | None, optimizer: Any = None
) -> tuple[Any, dict[str, Any]]:
    """The model and the notes. A checkpoint that Keras wrote has no notes.

    `optimizer` is the one that was trained with, for when the file cannot hold it.
    """
    description, notes = _read(path)
    if description["registered_name"] != keras.saving.get_registered_name(model_class):
        raise ValueError(f"{path} holds another method. Open it with `{solver_name(path)}.load`.")
    config = description["config"]
    if pde is not None:
        _check_sizes(config, pde)
    model = model_class.from_config(config, pde, optimizer)
    if description.get("compile_config"):
        model.compile_from_config(description["compile_config"])
    elif optimizer is not None:
        model.compile()
    try:
        model.load_weights(path)
    except OtherEquationError as error:
        raise _other_equation(config, error.parts) from None
    except (OSError, ValueError, KeyError) as error:
        raise _damaged(path) from error
    return model, notes


def stored_header(weights: Any) -> dict[str, Any] | None:
    """Returns the header of a file of weights. Those of formats 1 and 2 have none."""
    with h5py.File(weights, "r") as file:
        header = file["vars"].get(HEADER)
        return None if header is None else json.loads(header[()].tobytes())


def stored_findings(path: Path) -> Findings | None:
    """Returns the pilot's numbers in a saved model or a file of weights, if it names them."""
    if path.suffix == ".keras" and path.is_file():
        with zipfile.ZipFile(path) as archive:
            names = json.loads(archive.read("config.json"))["config"]["statistics"]
            return _findings_in(io.BytesIO(archive.read(_WEIGHTS)), names)
    header = stored_header(path) if path.suffix == ".h5" else None
    return _findings_in(path, header["statistics"]) if header else None


def _findings_in(weights: Any, names: Iterable[str]) -> Findings:
    """A file of weights holds the pilot's numbers in the order of their `names`."""
    with h5py.File(weights, "r") as file:
        for layer in file["layers"].values():
            if "statistics" in layer:
                arrays = layer["statistics/vars"]
                return Findings.from_arrays(
                    {name: tf.constant(arrays[str(i)][()]) for i, name in enumerate(sorted(names))}
                )
    raise KeyError("statistics")


def _damaged(path: Any) -> ValueError:
    return ValueError(f"{path} is damaged: its weights do not load. Restore it from a copy.")


def solver_name(path: Any) -> str:
    """The name of the solver class that opens a file."""
    registered = _read(path)[0]["registered_name"]
    return str(registered).removeprefix(_PACKAGE).replace("Model", "Solver")


def _read(path: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    with files.local_copy(path) as local, open(local, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip():
                    raise zipfile.BadZipFile("a checksum is wrong")
                description = dict(json.loads(archive.read("config.json")))
                notes = json.loads(archive.read(_NOTES)) if _NOTES in archive.namelist() else {}
        except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError, OSError) as error:
            raise ValueError(
                f"{path} is not a whole saved solver: it is truncated, damaged or another kind "
                f"of file ({error}). Pass a .keras file written by `save` or `ModelCheckpoint`."
            ) from error
    if not str(description.get("registered_name")).startswith(_PACKAGE):
        raise ValueError(f"{path} is a Keras model, but not one saved by keras_shotgun.")
    return description, notes


def _check_sizes(config: dict[str, Any], pde: PDE) -> None:
    if not isinstance(pde, PDE):
        raise TypeError(f"`pde` must be a keras_shotgun.PDE instance, got {pde!r}.")
    shapes = config.get("statistics", {})
    if config.get("parameters", []) != list(pde._ranges):
        raise _other_equation(config, ["parameters"])
    if config.get("unknowns", []) != list(pde._unknown_names):
        raise _other_equation(config, ["unknowns"])
    further = len(pde._unknown_names) + len(pde._ranges)
    if "probe" in shapes and shapes["probe"][1] != 1 + pde.dim + further:
        raise _other_equation(config, ["dim"])
    if config.get("noise_dim", pde.noise_dim) != pde.noise_dim:
        raise _other_equation(config, ["noise_dim"])
    if config.get("timed", pde.horizon is not None) != (pde.horizon is not None):
        raise _other_equation(config, ["horizon"])


def _other_equation(config: dict[str, Any], changed: list[str]) -> ValueError:
    return ValueError(
        f"The equation is not the one that was trained on, {config['equation_name']}: it differs "
        f"in {', '.join(changed)}. Pass the original as `pde=`, or fit a new solver."
    )
