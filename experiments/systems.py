"""Default fits and estimates of systems, a row for each unknown: results/systems.csv."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sizes
from fits import at_start, sweep_problems, timed_fit, value_errors
from problems import systems


def measure(options: sizes.Options, problem: Any, name: str, seed: int) -> list[dict[str, Any]]:
    solver, row = timed_fit(options, problem.pde, seed)
    row |= {"unknown": 0, **value_errors(options, solver)}
    return [row | found for found in at_start(options, solver, problem.truth, problem.truth)]


def main(argv: Sequence[str] | None = None) -> None:
    sweep_problems("systems", systems, measure, "reaction_pair", argv)


if __name__ == "__main__":
    main()
