"""What the command line does with its options."""

import contextlib
import importlib
import os
import sys
from argparse import Namespace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun import baselines, pdes
from keras_shotgun.base_solver import Solver
from keras_shotgun.basics import files
from keras_shotgun.basics.spreadsheets import clean
from keras_shotgun.cli import INTERRUPTED
from keras_shotgun.cli.outputs import check_outputs, exports_module, unused_name
from keras_shotgun.cli.points_file import PointsFile, read_points
from keras_shotgun.cli.report import print_report, write_predictions
from keras_shotgun.evaluation.prediction import check_at_start
from keras_shotgun.io import archive
from keras_shotgun.problem import PDE
from keras_shotgun.problem.parameters import is_outside_range
from keras_shotgun.solver import ShotgunSolver
from keras_shotgun.training.backups import remove_backup

_EXTENT = ("steps", "tolerance", "time_limit")
_SOLVERS: dict[str, Any] = {
    solver.__name__.lower(): solver
    for solver in (ShotgunSolver, *(getattr(baselines, name) for name in baselines.__all__))
}


def run(options: Namespace) -> int:
    """Loads or fits a solver, and writes what the options ask for. Returns the exit status."""
    check_outputs(options)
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
        trains = further or not options.load
        is_interrupted = trains and not _train(solver, options)
        if options.save:
            _save(solver, options.save, not is_interrupted or solver.model_.record.finished)
        if is_interrupted:
            return INTERRUPTED
        if options.save:  # which may be where the fit began, so that the backup no longer fits it
            _remove_backup(options)
        if options.export:
            solver.export(options.export, "numpy" if exports_module(options) else "savedmodel")
        if not (options.load and points):
            print_report(solver)
        if options.csv:
            solver.error_table(options.csv)
        if options.plot:
            with files.replacing(files.writable("--plot", options.plot)) as scratch:
                importlib.import_module("keras_shotgun.plots").overview(solver).savefig(scratch)
    if points:
        write_predictions(solver, points, options.output)
    _remove_backup(options)
    return 0


def _save(solver: Solver, path: str, is_finished: bool) -> None:
    """An unfinished fit never replaces a file, which may hold a finished one."""
    if not is_finished:
        path = unused_name(path)
        print(f"The unfinished solver is in {path}.", file=sys.stderr)
    solver.save(path)


def _remove_backup(options: Namespace) -> None:
    if options.resume:
        remove_backup(files.resolved(options.resume))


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
    """Returns the points of `--predict` in the solver's order of columns, or raises."""
    pde = solver.pde
    points = read_points(
        options.predict, pde.dim, options.decimal, [*pde._ranges], options.encoding
    )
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
    _refuse_points_outside(options.predict, pde, points)
    if isinstance(solver, baselines.DeepBSDESolver):
        start = pde._original._clock(np.zeros(1))
        check_at_start(pde, start if points.t is None else points.t, points.x)
    return points


def _refuse_points_outside(path: str, pde: PDE, points: PointsFile) -> None:
    """Names the first row that lies outside the horizon, a parameter's range or the domain."""
    columns = {name: (points.parameters[name], ends) for name, ends in pde._ranges.items()}
    if points.t is not None and pde.horizon is not None:
        columns["t"] = points.t, (0.0, pde.horizon)
    for name, (values, (low, high)) in columns.items():
        if (outside := is_outside_range(values, (low, high))).any():
            raise ValueError(
                f"{path}: row {points.cells.index[outside.argmax()]}, column {name}: "
                f"{values[outside][0]:g} is outside [{low:g}, {high:g}]."
            )
    if pde.domain is not None and pde.domain.has_boundary:
        outside = np.asarray(pde.domain.excludes(tf.constant(points.x)))
        if outside.any():
            row = points.cells.index[outside.argmax()]
            raise ValueError(f"{path}: row {row} is outside the `domain`.")


def _train(solver: Solver, options: Namespace) -> bool:
    """Returns whether the fit ran to its end. Any backup stays until the results are written."""
    callbacks = []
    if options.resume:
        folder, kept = files.resolved(options.resume), {"delete_checkpoint": False}
        callbacks.append(keras.callbacks.BackupAndRestore(folder, double_checkpoint=True, **kept))
    solver.set_params(
        **{name: getattr(options, name) for name in _EXTENT}, warm_start=bool(options.load)
    ).fit(callbacks=callbacks)
    solver.set_params(warm_start=False)
    return not solver._was_interrupted
