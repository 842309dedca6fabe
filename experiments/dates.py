"""Default fits and estimates with dates, curves and surfaces: results/dates.csv."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sizes
from fits import at_start, timed_fit


def measure(options: sizes.Options, equation: str, seed: int) -> dict[str, Any]:
    from problems.dated import HELD_BACK, PROBLEMS

    problem = (PROBLEMS | HELD_BACK)[equation]()
    solver, row = timed_fit(options, problem.pde, seed)
    row |= at_start(options, solver, *problem.truth())
    return {"held_back": equation in HELD_BACK, **row, "estimated_error": solver.error_}


def main(argv: Sequence[str] | None = None) -> None:
    from problems.dated import HELD_BACK, PROBLEMS

    options = sizes.parse(sizes.parser(__doc__, paper=False), argv)
    names = ["one_dividend"] if options.smoke else [*PROBLEMS, *HELD_BACK]
    sizes.sweep(options, "dates", [{"equation": name, "seed": 0} for name in names], measure)


if __name__ == "__main__":
    main()
