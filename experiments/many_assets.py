"""Default fits and estimates of prices on many assets: results/many_assets.csv.

A Bermudan with a basis of its own is also valued by Longstaff and Schwartz's regression.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import sizes
from fits import at_start, sweep_problems, timed_fit
from problems import many, regression

# The regression's policy is followed for this long. Its basis, and not its paths, limits it.
REGRESSION_SECONDS = 20


def by_regression(problem: many.Price, solver: Any) -> dict[str, Any]:
    began, means = time.perf_counter(), []
    policy = regression.Policy(problem.contract)
    while time.perf_counter() - began < REGRESSION_SECONDS or len(means) < 2:
        means.append(policy.realised(len(means), problem.contract.x0[None])[0])
    found = {"regression_s": time.perf_counter() - began, "regression_value": np.mean(means)}
    found["regression_std_error"] = np.std(means) / np.size(means) ** 0.5
    if problem.has_deltas:
        truth = policy.deltas(batches=3)
        found["delta_error"] = np.linalg.norm(solver.predict_gradient()[0] - truth)
        found["delta_error"] /= np.linalg.norm(truth)
    return found


def measure(options: sizes.Options, problem: many.Price, name: str, seed: int) -> dict[str, Any]:
    solver, row = timed_fit(options, problem.pde, seed)
    row |= at_start(options, solver, *problem.truth())[0] | {"estimated_error": solver.error_}
    if problem.pde.exact:
        table = solver.error_table(paths=30, time_steps=10).attrs
        row |= {"value_error": table["rel_l2_error"], "unexplained": table["unexplained"]}
        row |= {f"{k}_error": table[f"{k}_rel_l2_error"] for k in ("constant", "terminal")}
    return row | (by_regression(problem, solver) if problem.contract else {})


def main(argv: Sequence[str] | None = None) -> None:
    sweep_problems("many_assets", many, measure, "heston_basket", argv)


if __name__ == "__main__":
    main()
