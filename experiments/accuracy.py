"""The accuracy of default fits, beside that of the trivial answers: results/accuracy.csv.

Rows that exist are skipped. Times and memory are recorded only with --timed, which gives each fit
a fresh process.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import common
import measures
import sizes
from catalogue import CASES, LARGE_CASES

import keras_shotgun as shotgun

EVERY_CASE = CASES | LARGE_CASES


def fit(options: sizes.Options, name: str, seed: int, steps: int | None) -> Any:
    case = EVERY_CASE[name]
    settings = {"steps": options.steps or steps, "random_state": seed, **(case.settings or {})}
    return shotgun.ShotgunSolver(case.sized(options.smoke), verbose=0, **settings).fit()


def measure(options: sizes.Options, equation: str, seed: int, steps: int | None = None) -> dict:
    shotgun.ShotgunSolver  # noqa: B018 (imports TensorFlow before the clock starts)
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver = fit(options, equation, seed, steps)
    cost = {"seconds": time.perf_counter() - began, "peak_gib": common.peak_memory_gib()}
    if options.keep:
        solver.save(Path(options.keep, f"{equation.replace('/', '_')}-{seed}.keras"))
    return {
        "steps": solver.history_["step"].iloc[-1],
        "warned": any(w.category in (shotgun.ConvergenceWarning, RuntimeWarning) for w in caught),
        **measures.errors(solver, options.smoke, EVERY_CASE[equation].quoted),
        **(cost if options.timed else dict.fromkeys(cost)),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = sizes.parser(__doc__, paper=False)
    parser.add_argument("--cases", nargs="+", choices=EVERY_CASE, default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--timed", action="store_true")
    parser.add_argument("--keep", metavar="FOLDER", help="save the solvers, for calibration.py")
    options = sizes.parse(parser, argv)
    cases = [{"equation": name, "seed": seed} for name in options.cases for seed in options.seeds]
    run = sizes.isolated(measure) if options.timed else measure
    sizes.sweep(options, "accuracy", cases[:1] if options.smoke else cases, run)


if __name__ == "__main__":
    main()
