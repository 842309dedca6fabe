"""The accuracy of default fits, beside that of the trivial answers: results/accuracy.csv.

Rows that exist are skipped. Times and memory are recorded only with --timed, which needs an
otherwise idle machine.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import Any

import common
import measures
from catalogue import CASES, LARGE_CASES

import keras_shotgun as shotgun

EVERY_CASE = CASES | LARGE_CASES


def fit(name: str, seed: int, steps: int | None) -> Any:
    case = EVERY_CASE[name]
    settings = {"steps": steps, "random_state": seed, "verbose": 0, **(case.settings or {})}
    return shotgun.ShotgunSolver(case.build(), **settings).fit()


def measure(name: str, seed: int, steps: int | None, timed: bool, keep: str | None) -> dict:
    shotgun.ShotgunSolver  # noqa: B018 (imports TensorFlow before the clock starts)
    began = time.perf_counter()
    solver = fit(name, seed, steps)
    cost = {"seconds": time.perf_counter() - began, "peak_gib": common.peak_memory_gib()}
    if keep:
        solver.save(Path(keep, f"{name.replace('/', '_')}-{seed}.keras"))

    return {
        "equation": name,
        "seed": seed,
        "steps": solver.plan_.steps,
        **measures.errors(solver, quoted=EVERY_CASE[name].quoted),
        **(cost if timed else dict.fromkeys(cost)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=EVERY_CASE, default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--steps", type=int, help="in place of the default, for a quick trial")
    parser.add_argument("--timed", action="store_true")
    parser.add_argument("--keep", metavar="FOLDER", help="save the solvers, for calibration.py")
    parser.add_argument("--output", type=Path, default=common.RESULTS / "accuracy.csv")
    options = parser.parse_args()
    table = common.Table(options.output)
    for seed in options.seeds:
        for name in options.cases:
            if not table.has(equation=name, seed=seed):
                arguments = name, seed, options.steps, options.timed, options.keep
                table.add([common.in_fresh_process(__file__, *arguments)])


if __name__ == "__main__":
    common.serve_worker(measure)
    main()
