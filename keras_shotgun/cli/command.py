"""What the command line does with its options."""

import contextlib
import importlib
import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun import baselines, pdes
from keras_shotgun.base_solver import Solver
from keras_shotgun.basics import files
from keras_shotgun.basics.keras_private import BACKUP_METADATA, BACKUP_WEIGHTS
from keras_shotgun.basics.spreadsheets import clean
from keras_shotgun.cli.points_file import PointsFile, read_points
from keras_shotgun.cli.report import print_report, write_predictions
from keras_shotgun.evaluation.prediction import check_at_start
from keras_shotgun.io import archive, numpy_export
from keras_shotgun.problem import PDE
from keras_shotgun.solver import ShotgunSolver

_INTERRUPTED = 130
_EXTENT = ("steps", "tolerance", "time_limit")
_SOLVERS: dict[str, Any] = {
    solver.__name__.lower(): solver
    for solver in (ShotgunSolver, *(getattr(baselines, name) for name in baselines.__all__))
}


def run(options: Namespace) -> int:
    _check_outputs(options)
    pde = _equation(options) if options.equation else None
    method = _method(options)
    solver = (
        method.load(options.load, pde) if options.load else method(pde, random_state=options.seed)
    )
    solver.set_params(verbose=int(not options.quiet))
    points = _points(options, solver) if options.predict else None

    # When the predictions go to standard output, nothing else may.
    with contextlib.redirect_stdout(sys.stderr if points and not options.output else sys.stdout):
        further = any(getattr(options, name) is not None for name in _EXTENT)
        finished = _train(solver, options) if further or not options.load else True
        if options.save:
            solver.save(options.save)
        if not finished:
            return _INTERRUPTED
        if options.export:
            solver.export(options.export, "numpy" if _exports_module(options) else "savedmodel")
        if not (options.load and points):
            print_report(solver)
        if options.csv:
            solver.error_table(options.csv)
        if options.plot:
            with files.replacing(files.writable("--plot", options.plot)) as scratch:
                importlib.import_module("keras_shotgun.plots").overview(solver).savefig(scratch)
    if points:
        write_predictions(solver, points, options.output)
    return 0


def _exports_module(options: Namespace) -> bool:
    """A SavedModel's folder may have such a name too."""
    return str(options.export).endswith(".py") and not Path(options.export).is_dir()


def _check_outputs(options: Namespace) -> None:
    if _exports_module(options):
        numpy_export.checked_paths("--export", options.export)
    suffixes = {"csv": None, "save": ".keras", "export": None, "plot": None, "output": None}
    taken = {files.resolved(options.predict): "predict"} if options.predict else {}
    for name, suffix in suffixes.items():
        if (path := getattr(options, name)) is not None:
            is_folder = name == "export" and not _exports_module(options)
            target = files.writable(f"--{name}", path, suffix, directory=is_folder)
            if taken.setdefault(target, name) != name:
                raise ValueError(f"--{name} and --{taken[target]} are the same file. Change one.")
            if name != "save" and options.load and target == files.resolved(options.load):
                raise ValueError(f"--{name} would overwrite the solver given to --load.")
    if options.plot:
        importlib.import_module("keras_shotgun.plots")
        if Path(options.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError("`--plot` must end in .png, .pdf or .svg.")
    if options.resume:
        # Keras deletes the whole folder when the fit ends.
        folder = files.resolved(options.resume)
        files.writable("--resume", f"{folder}/{BACKUP_WEIGHTS}")
        backup = (BACKUP_WEIGHTS, BACKUP_METADATA, files.SCRATCH_PREFIX)
        entries = tf.io.gfile.listdir(folder) if tf.io.gfile.isdir(folder) else []
        others = any(not entry.startswith(backup) for entry in entries)
        if others or any(Path(target).is_relative_to(folder) for target in taken):
            raise ValueError("`--resume` needs a folder of its own: it is deleted after the fit.")


def _method(options: Namespace) -> Any:
    asked = (options.method or "shotgun").replace("-", "") + "solver"
    if not options.load:
        return _SOLVERS[asked]
    saved = archive.solver_name(options.load)
    if saved.lower() not in _SOLVERS:
        raise ValueError(f"{options.load} holds a {saved}, which is unknown. Upgrade the package.")
    if options.method and asked != saved.lower():
        raise ValueError(f"{options.load} holds a {saved}, and keeps it. Leave out --method.")
    return _SOLVERS[saved.lower()]


def _equation(options: Namespace) -> PDE:
    found = _look_up(options.equation)
    sizes = {k: v for k in ("dim", "horizon") if (v := getattr(options, k)) is not None}
    if isinstance(found, PDE):
        if sizes:
            raise ValueError(
                f"{options.equation} is already built, so --dim and --horizon cannot change it. "
                "Name a class or a function that takes them."
            )
        return found
    if callable(found):
        try:
            found = found(**sizes)
        except TypeError as error:
            raise TypeError(f"Calling {options.equation} with {sizes} failed: {error}") from None
    if not isinstance(found, PDE):
        raise TypeError(f"{options.equation} must give a keras_shotgun.PDE, got {found!r}.")
    return found


def _look_up(name: str) -> Any:
    if ":" not in name:
        built_in = {key.lower(): key for key in pdes.__all__ if key != "LogTransform"}
        key = name.lower().replace("-", "").replace("_", "")
        if key not in built_in:
            raise ValueError(
                f"There is no equation {name!r}. Choose from {', '.join(built_in.values())}, "
                "or give module:attribute."
            )
        return getattr(pdes, built_in[key])
    module_name, attribute = name.rsplit(":", 1)
    sys.path.insert(0, os.getcwd())
    module = importlib.import_module(module_name.removesuffix(".py"))
    if not hasattr(module, attribute):
        raise ValueError(f"The module {module_name} has no attribute {attribute!r}.")
    return getattr(module, attribute)


def _points(options: Namespace, solver: Solver) -> PointsFile:
    pde = solver.pde
    points = read_points(options.predict, pde.dim, options.decimal, list(pde._ranges))
    names = list(getattr(solver, "feature_names_in_", ()))
    if points.by_position and names:
        found = [clean(name) for name in points.coordinates]
        if sorted(found) != sorted(map(clean, names)) or len(set(found)) < len(found):
            raise ValueError(
                f"{options.predict}: the solver was fitted on the columns {', '.join(names)}. "
                f"Use those names, or x1 to x{pde.dim}."
            )
        points = points._replace(x=points.x[:, [found.index(clean(name)) for name in names]])
    elif points.by_position:
        print(f"Taking as x, in this order: {', '.join(points.coordinates)}", file=sys.stderr)
    if points.t is not None and pde.horizon is not None:
        outside = (points.t < 0) | (points.t > pde.horizon)
        if outside.any():
            raise ValueError(
                f"{options.predict}: row {points.cells.index[outside.argmax()]}, column t: "
                f"{points.t[outside][0]:g} is outside [0, {pde.horizon:g}]."
            )
    if isinstance(solver, baselines.DeepBSDESolver):
        start = pde._original._clock(np.zeros(1))
        check_at_start(pde, start if points.t is None else points.t, points.x)
    return points


def _train(solver: Solver, options: Namespace) -> bool:
    """Whether the fit ran to its end."""
    backup = (
        [keras.callbacks.BackupAndRestore(files.resolved(options.resume), double_checkpoint=True)]
        if options.resume
        else []
    )
    solver.set_params(
        **{name: getattr(options, name) for name in _EXTENT}, warm_start=bool(options.load)
    ).fit(callbacks=backup)
    solver.set_params(warm_start=False)
    step, _, last = solver.model_.progress.numpy()
    return bool(step == last)
