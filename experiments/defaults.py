"""Default fits of unlike equations, and whether they know their own error: results/defaults.csv.

The equations are those of `problems` and of the catalogue. All but those held back are also given
a short fit, which should be poor and say so.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from typing import Any

import measures
import numpy as np
import sizes
from catalogue import CASES

import keras_shotgun as shotgun

SHORT_STEPS = 200
# One seed says little about an interval whose bias is close to its width.
ESTIMATE_SEEDS = {"heston_one_week": 20, "heston_two_days": 5, "heston_one_month": 5}


def groups() -> dict[str, dict[str, Any]]:
    from problems import awkward, coupled

    return {
        "awkward": awkward.PROBLEMS,
        "coupled": coupled.PROBLEMS,
        "catalogue": {name: case.build for name, case in CASES.items()},
        "awkward, held back": awkward.HELD_BACK,
        "coupled, held back": coupled.HELD_BACK,
    }


def at_points(solver: Any, problem: Any, seeds: int) -> dict[str, Any]:
    """The largest error at its points, over the largest value; and intervals at the first."""
    t, x, truth = problem.points()
    row = {"points_error": np.abs(solver.predict(x, t) - truth).max() / np.abs(truth).max()}
    if solver.pde.domain is not None or not seeds:
        return row
    tables = [solver.estimate(x[0], t[0], seed=seed).iloc[0] for seed in range(seeds)]
    misses = [
        max(r["low"] - truth[0], truth[0] - r["high"]) / (r["high"] - r["low"]) for r in tables
    ]
    return row | {
        "intervals": seeds,
        "covering": sum(miss <= 0 for miss in misses),
        "reliable": sum(r["reliable"] for r in tables),
        "off_by_a_width": sum(
            r["reliable"] and miss > 1 for r, miss in zip(tables, misses, strict=True)
        ),
        "half_width": np.mean([r["high"] - r["low"] for r in tables]) / abs(2 * truth[0]),
    }


def measure(options: sizes.Options, group: str, equation: str, training: str, seed: int) -> dict:
    built, case = groups()[group][equation](), CASES.get(equation)
    settings = {"steps": options.steps or (SHORT_STEPS if training == "short" else None)}
    settings |= (case and case.settings) or {}
    solver = shotgun.ShotgunSolver(
        built.pde if hasattr(built, "points") else built, random_state=seed, verbose=0, **settings
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        solver.fit()
        row = {"dim": solver.pde.dim, "steps": solver.history_["step"].iloc[-1]}
        row["seconds"] = time.perf_counter() - began
        row["warned"] = any(
            w.category in (shotgun.ConvergenceWarning, RuntimeWarning) for w in caught
        )
        row |= measures.errors(solver, options.smoke, case and case.quoted)
        if hasattr(built, "points"):
            seeds = ESTIMATE_SEEDS.get(equation, 1) if training == "default" else 1
            row |= at_points(solver, built, 0 if options.smoke else seeds)
    columns = ["points_error", "intervals", "covering", "reliable", "off_by_a_width", "half_width"]
    return dict.fromkeys(columns) | row


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__, paper=False), argv)
    cases = [
        {"group": group, "equation": name, "training": training, "seed": 0}
        for training in ("default", "short")
        for group, members in groups().items()
        for name in members
        if training == "default" or "held back" not in group
    ]
    sizes.sweep(options, "defaults", cases[1:2] if options.smoke else cases, measure)


if __name__ == "__main__":
    main()
