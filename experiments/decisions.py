"""Default fits and estimates with early exercise or a control: results/decisions.csv."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import sizes
from fits import at_start, sweep_problems, timed_fit, value_errors
from problems import decisions


def control_error(solver: Any, best: Any) -> float:
    """Relative, on training points at a random time and on the way there."""
    from keras_shotgun.evaluation.tables import fresh_points

    points = [
        (np.full((len(x), 1), t), x.numpy())
        for _, t, x, _ in fresh_points(solver.model_, 50, 10, 0)
    ]
    t, x = (np.vstack(part[:-1]).astype(float) for part in zip(*points, strict=True))
    truth = best(t, x)
    return np.linalg.norm(solver.predict_control(x, t) - truth) / np.linalg.norm(truth)


def measure(options: sizes.Options, problem: Any, name: str, seed: int) -> dict[str, Any]:
    solver, row = timed_fit(options, problem.pde, seed)
    row |= at_start(options, solver, *problem.truth())[0] | value_errors(options, solver)
    return row | {"control_error": problem.best and control_error(solver, problem.best)}


def main(argv: Sequence[str] | None = None) -> None:
    sweep_problems("decisions", decisions, measure, "merton", argv)


if __name__ == "__main__":
    main()
