"""Default fits of unlike equations, and whether they know their own error: results/defaults.csv.

The equations are those of `problems`. Some, and those of the catalogue, are also given a short fit,
which should be poor and say so.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from typing import Any

import measures
import numpy as np
import pandas as pd
import sizes
from catalogue import CASES

import keras_shotgun as shotgun

SHORT_STEPS = 200
SHORT_GROUPS = ("awkward", "coupled", "catalogue")
BOUNDED_INTERVALS = 5
# One seed says little about an interval whose bias is close to its width.
ESTIMATE_SEEDS = {"heston_one_week": 20, "heston_two_days": 5, "heston_one_month": 5}


def groups() -> dict[str, dict[str, Any]]:
    from problems import awkward, bounded, coupled, densities

    return {
        "awkward": awkward.PROBLEMS,
        "coupled": coupled.PROBLEMS,
        "bounded": bounded.PROBLEMS,
        "densities": densities.PROBLEMS,
        "catalogue": {name: case.build for name, case in CASES.items()},
        "awkward, held back": awkward.HELD_BACK,
        "coupled, held back": coupled.HELD_BACK,
        "bounded, held back": bounded.HELD_BACK,
        "densities, held back": densities.HELD_BACK,
    }


def at_points(solver: Any, problem: Any, seeds: int, places: int) -> dict[str, Any]:
    """The largest error at its points, over the largest value; and intervals at so many of them."""
    t, x, truth = problem.points()
    row = {"points_error": np.abs(solver.predict(x, t) - truth).max() / np.abs(truth).max()}
    if not (seeds and places):
        return row
    chosen = np.resize(np.random.default_rng(0).permutation(len(t)), places)
    chosen[0] = 0
    # Each row has its own random paths, so a point may come up twice.
    batches = [chosen[:1]] + [chosen[1:]] * (places > 1)
    table = pd.concat(
        solver.estimate(x[rows], t[rows], seed=seed + 100 * batch).assign(truth=truth[rows])
        for seed in range(seeds)
        for batch, rows in enumerate(batches)
    )
    width = table["high"] - table["low"]
    miss = np.maximum(table["low"] - table["truth"], table["truth"] - table["high"]) / width
    return row | {
        "intervals": len(table),
        "covering": (miss <= 0).sum(),
        "reliable": table["reliable"].sum(),
        "off_by_a_width": (table["reliable"] & (miss > 1)).sum(),
        "half_width": (width / table["truth"].abs()).mean() / 2,
        "reliable_covering": (table["reliable"] & (miss <= 0)).sum(),
        "corrected_error": abs(table["value"].iloc[0] / truth[0] - 1),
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
        row["seconds"] = time.perf_counter() - began if training == "default" else None
        row["warned"] = any(
            w.category in (shotgun.ConvergenceWarning, RuntimeWarning) for w in caught
        )
        row |= measures.errors(solver, options.smoke, case and case.quoted)
        if hasattr(built, "points"):
            seeds = ESTIMATE_SEEDS.get(equation, 1) if training == "default" else 1
            places = BOUNDED_INTERVALS if "bounded" in group else int(built.pde.domain is None)
            row |= at_points(solver, built, 0 if options.smoke else seeds, places)
    counts = ["intervals", "covering", "reliable", "reliable_covering", "off_by_a_width"]
    return dict.fromkeys(["points_error", "corrected_error", "half_width", *counts]) | row


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__, paper=False), argv)
    cases = [
        {"group": group, "equation": name, "training": training, "seed": 0}
        for training in ("default", "short")
        for group, members in groups().items()
        for name in members
        if (group in SHORT_GROUPS if training == "short" else group != "catalogue")
    ]
    sizes.sweep(options, "defaults", cases[1:2] if options.smoke else cases, measure)


if __name__ == "__main__":
    main()
