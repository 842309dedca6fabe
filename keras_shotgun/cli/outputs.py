"""The files that the command writes, checked before training so that none is lost to another."""

import importlib
import itertools
from argparse import Namespace
from pathlib import Path

import tensorflow as tf

from keras_shotgun.basics import files
from keras_shotgun.io import numpy_export, serving, table_files


def exports_module(options: Namespace) -> bool:
    """A SavedModel's folder may have such a name too."""
    return str(options.export).endswith(".py") and not Path(options.export).is_dir()


def check_outputs(options: Namespace) -> None:
    """Raises, before any training, if an output could not be written or would replace an input."""
    inputs = [(name, getattr(options, name)) for name in ("predict", "load")]
    inputs = [(name, files.resolved(path)) for name, path in inputs if path]
    pairs = itertools.permutations([*inputs, *_targets(options)], 2)
    for (name, path), (other, other_path) in pairs:
        if path == other_path and {name, other} != {"load", "save"}:
            raise ValueError(f"--{name} and --{other} are the same file. Change one.")
        # A backup leaves the other files in its folder alone.
        if other != "resume" and Path(other_path) in Path(path).parents:
            raise ValueError(f"--{name} lies within --{other}, which is replaced. Move it out.")


def _targets(options: Namespace) -> list[tuple[str, str]]:
    """Returns (option, path) for each file or folder that will be written."""
    found = [
        (name, table_files.checked_path(f"--{name}", path))
        for name in ("csv", "output")
        if (path := getattr(options, name)) is not None
    ]
    if options.save is not None:
        found.append(("save", files.writable("--save", options.save, ".keras")))
    if exports_module(options):
        found += [("export", p) for p in numpy_export.checked_paths("--export", options.export)]
    elif options.export is not None:
        found.append(("export", serving.checked_folder("--export", options.export)))
    if options.plot is not None:
        importlib.import_module("keras_shotgun.plots")
        if Path(options.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError("`--plot` must end in .png, .pdf or .svg.")
        found.append(("plot", files.writable("--plot", options.plot)))
    if options.resume is not None:
        found.append(("resume", files.writable("--resume", options.resume, directory=True)))
    return found


def unused_name(path: str) -> str:
    """Returns `path` if it is free, and else a free name beside it, for an unfinished solver."""
    stem = path.removesuffix(".keras")
    others = (f"{stem}.unfinished-{number}.keras" for number in itertools.count(1))
    names = itertools.chain([path], others)
    return next(name for name in names if not tf.io.gfile.exists(files.resolved(name)))
