"""Default fits of the built-in equations, beside the trivial answers: results/accuracy.csv.

Each fit has a fresh process, and so pays for compiling and has a peak memory of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import common
import measures
import sizes
from catalogue import CASES, LARGE_CASES
from fits import timed_fit

EVERY_CASE = CASES | LARGE_CASES


def kept_path(folder: str, equation: str, seed: int) -> Path:
    return Path(folder, f"{equation.replace('/', '_')}-{seed}.keras")


def measure(options: sizes.Options, equation: str, seed: int) -> dict[str, Any]:
    case = EVERY_CASE[equation]
    solver, row = timed_fit(options, case.sized(options.smoke), seed, **case.settings or {})
    row["peak_gib"] = common.peak_memory_gib()
    if options.keep:
        solver.save(kept_path(options.keep, equation, seed))
    return row | measures.errors(solver, options.smoke, case.quoted)


def main(argv: Sequence[str] | None = None) -> None:
    parser = sizes.parser(__doc__, paper=False)
    parser.add_argument("--cases", nargs="+", choices=EVERY_CASE, default=list(EVERY_CASE))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--keep", metavar="FOLDER", help="save the solvers, for calibration.py")
    options = sizes.parse(parser, argv)
    cases = [{"equation": name, "seed": seed} for name in options.cases for seed in options.seeds]
    sizes.sweep(options, "accuracy", cases[:1] if options.smoke else cases, sizes.isolated(measure))


if __name__ == "__main__":
    main()
