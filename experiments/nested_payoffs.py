"""Default fits of payoffs that nest reductions and kinks: results/nested_payoffs.csv."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import sizes
from fits import sweep_problems, timed_fit
from problems import nested

# Each true value is a mean over many Sobol points, so there are fewer test points than elsewhere.
PATHS, TIME_STEPS = 40, 20


def measure(options: sizes.Options, problem: Any, name: str, seed: int) -> dict[str, Any]:
    """The deltas' error is that of the gradient at x0, with each entry times its own spot."""
    pde = problem.pde
    solver, row = timed_fit(options, pde, seed)
    paths, times = (2, 1) if options.smoke else (PATHS, TIME_STEPS)
    table = solver.error_table(paths=paths, time_steps=times).attrs
    row |= {
        "value_error": table["rel_l2_error"],
        "unexplained": table["unexplained"],
        "estimated_error": solver.error_,
        "constant_error": table["constant_rel_l2_error"],
        "terminal_error": table["terminal_rel_l2_error"],
        "x0_error": abs(solver.predict()[0] / pde.exact(np.zeros((1, 1)), pde.x0[None])[0] - 1),
    }
    if options.smoke:
        return row
    spots = np.where(pde.x0 == 0, 1, pde.x0)
    found, truth = solver.predict_gradient()[0] * spots, problem.deltas() * spots
    return row | {"delta_error": np.linalg.norm(found - truth) / np.linalg.norm(truth)}


def main(argv: Sequence[str] | None = None) -> None:
    sweep_problems("nested_payoffs", nested, measure, "protected_basket", argv)


if __name__ == "__main__":
    main()
