"""Default fits and estimates with dates, curves and surfaces: results/dates.csv."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sizes
from fits import at_start, sweep_problems, timed_fit
from problems import dated


def measure(options: sizes.Options, problem: Any, name: str, seed: int) -> dict[str, Any]:
    solver, row = timed_fit(options, problem.pde, seed)
    return row | at_start(options, solver, *problem.truth())[0] | {"estimated_error": solver.error_}


def main(argv: Sequence[str] | None = None) -> None:
    sweep_problems("dates", dated, measure, "one_dividend", argv)


if __name__ == "__main__":
    main()
