"""Default fits and estimates with jumps: results/jumps.csv."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import sizes
from fits import at_start, timed_fit, value_errors


def measure(options: sizes.Options, equation: str, seed: int) -> dict[str, Any]:
    from problems.jumping import HELD_BACK, PROBLEMS

    pde = (PROBLEMS | HELD_BACK)[equation]()
    truth = np.ravel(pde.exact(np.zeros((1, 1)), pde.x0[None]))[0]
    solver, row = timed_fit(options, pde, seed)
    row |= at_start(options, solver, truth, truth) | value_errors(options, solver)
    return {"held_back": equation in HELD_BACK, **row}


def main(argv: Sequence[str] | None = None) -> None:
    from problems.jumping import HELD_BACK, PROBLEMS

    options = sizes.parse(sizes.parser(__doc__, paper=False), argv)
    names = ["merton_call"] if options.smoke else [*PROBLEMS, *HELD_BACK]
    sizes.sweep(options, "jumps", [{"equation": name, "seed": 0} for name in names], measure)


if __name__ == "__main__":
    main()
