"""The command line of the experiments that come in three sizes, and their resumable sweep."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import common

import keras_shotgun as shotgun

Options = argparse.Namespace


def parser(description: str, *, paper: bool = True) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    made.add_argument(
        "--size",
        choices=["smoke", "cpu"] + ["paper"] * paper,
        default="cpu",
        help="smoke: seconds; cpu: what results/ holds; paper: the paper's settings, for a GPU",
    )
    made.add_argument("--steps", type=int, help="a trial with so many training steps")
    made.add_argument("--only", default="", metavar="REGEX", help='such as "dim=1000 "')
    made.add_argument("--folder", type=Path, help="default: results/ for cpu, else under build/")
    return made


def parse(made: argparse.ArgumentParser, argv: Sequence[str] | None) -> Options:
    options = made.parse_args(argv)
    if options.folder is None:
        # A trial's rows must not be taken for finished ones.
        name = options.size + (f"-{options.steps}-steps" if options.steps else "")
        options.folder = common.RESULTS if name == "cpu" else common.RESULTS.parent / "build" / name
    options.folder.mkdir(parents=True, exist_ok=True)
    # Every fit pays for its own set-up, whatever has been run before.
    os.environ["KERAS_SHOTGUN_CACHE_MB"] = "0"
    options.smoke = options.size == "smoke"
    options.steps = options.steps or (1 if options.smoke else None)
    return options


def sweep(
    options: Options, name: str, cases: Iterable[dict[str, Any]], measure: Callable[..., Any]
) -> None:
    """Adds to `name`.csv the rows of `measure(options, **case)`, for each case that it lacks."""
    import tensorflow as tf

    table = common.Table(options.folder / f"{name}.csv")
    # Compiling would take most of a smoke run.
    tf.config.run_functions_eagerly(options.smoke)
    try:
        for case in cases:
            label = "".join(f"{key}={value} " for key, value in case.items())
            if re.search(options.only, label) and not table.has(**case):
                print(label, flush=True)
                with warnings.catch_warnings():
                    # The errors are measured, and many of these fits are meant to be poor.
                    warnings.simplefilter("ignore", shotgun.ConvergenceWarning)
                    warnings.filterwarnings("ignore", ".*run_functions_eagerly")
                    rows = measure(options, **case)
                table.add({**case, **row} for row in (rows if isinstance(rows, list) else [rows]))
    finally:
        tf.config.run_functions_eagerly(False)


def isolated(measure: Callable[..., Any]) -> Callable[..., Any]:
    """`measure` in a fresh process, which pays for compiling and has a peak memory of its own."""

    def run(options: Options, **case: Any) -> Any:
        if options.smoke:
            return measure(options, **case)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            return process.submit(measure, options, **case).result()

    return run


def solver(options: Options, pde: Any, seed: int, **paper: Any) -> Any:
    """The defaults; or at the paper's size its recipe, with the additions in `paper`."""
    settings = {"random_state": seed, "verbose": 0}
    settings |= {"steps": options.steps} if options.steps else {}
    if options.size == "paper":
        return shotgun.ShotgunSolver.paper(pde, memory_limit=2**32, **paper, **settings)
    return shotgun.ShotgunSolver(pde, **settings)
