"""Default fits of unlike equations, and whether they know their own error: results/defaults.csv.

The equations are those of `problems`. The awkward ones are also given a short fit, which should be
poor and say so.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import measures
import numpy as np
import pandas as pd
import sizes
from catalogue import CASES
from fits import timed_fit

SHORT_STEPS = 200
BOUNDED_INTERVALS = 5
# One seed says little about an interval whose bias is close to its width.
ESTIMATE_SEEDS = {"heston_one_week": 5}


def groups() -> dict[str, dict[str, Any]]:
    from problems import awkward, bounded, coupled, densities

    return {
        "awkward": awkward.PROBLEMS,
        "coupled": coupled.PROBLEMS,
        "bounded": bounded.PROBLEMS,
        "densities": densities.PROBLEMS,
        "awkward, held back": awkward.HELD_BACK,
        "coupled, held back": coupled.HELD_BACK,
        "bounded, held back": bounded.HELD_BACK,
        "densities, held back": densities.HELD_BACK,
    }


def equation_named(name: str, smoke: bool) -> Any:
    if name in CASES:
        return CASES[name].sized(smoke)
    (built,) = (members[name]() for members in groups().values() if name in members)
    return built.pde if hasattr(built, "points") else built


def measured_fit(options: sizes.Options, equation: str, seed: int, **settings: Any) -> dict:
    """The time and the errors of one fit of the named equation."""
    solver, row = timed_fit(options, equation_named(equation, options.smoke), seed, **settings)
    return row | measures.errors(solver, options.smoke)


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
    built = groups()[group][equation]()
    steps = SHORT_STEPS if training == "short" else None
    has_points = hasattr(built, "points")
    solver, row = timed_fit(options, built.pde if has_points else built, seed, steps=steps)
    row |= measures.errors(solver, options.smoke)
    if has_points:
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
        if training == "default" or group == "awkward"
    ]
    sizes.sweep(options, "defaults", cases[1:2] if options.smoke else cases, measure)


if __name__ == "__main__":
    main()
