"""Default fits and estimates with jumps: results/jumps.csv."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import sizes
from fits import at_start, sweep_problems, timed_fit, value_errors
from problems import jumping


def measure(options: sizes.Options, pde: Any, name: str, seed: int) -> dict[str, Any]:
    truth = jumping.PUBLISHED.get(name) or np.ravel(pde.exact(np.zeros((1, 1)), pde.x0[None]))
    solver, row = timed_fit(options, pde, seed)
    return row | at_start(options, solver, truth, truth)[0] | value_errors(options, solver)


def main(argv: Sequence[str] | None = None) -> None:
    sweep_problems("jumps", jumping, measure, "merton_call", argv)


if __name__ == "__main__":
    main()
