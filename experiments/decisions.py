"""Default fits and estimates with early exercise or a control: results/decisions.csv."""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import sizes

import keras_shotgun as shotgun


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


def measure(options: sizes.Options, equation: str, seed: int) -> dict[str, Any]:
    from problems.decisions import HELD_BACK, PROBLEMS

    problem = (PROBLEMS | HELD_BACK)[equation]()
    pde, (least, most) = problem.pde, problem.truth()
    solver = shotgun.ShotgunSolver(pde, steps=options.steps, random_state=seed, verbose=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        solver.fit()
        fitted, warned = (
            time.perf_counter(),
            any(w.category is shotgun.ConvergenceWarning for w in caught),
        )
        found = solver.estimate(paths=2 if options.smoke else None).iloc[0]
        ended = time.perf_counter()
        table = solver.error_table(time_steps=2 if options.smoke else 100).attrs
        control = problem.best and control_error(solver, problem.best)
    middle = (least + most) / 2
    return {
        "held_back": equation in HELD_BACK,
        "dim": pde.dim,
        "steps": solver.history_["step"].iloc[-1],
        "fit_s": fitted - began,
        "estimate_s": ended - fitted,
        "warned": warned,
        "truth_low": least,
        "truth_high": most,
        **found,
        "x0_error": abs(found["network"] / middle - 1),
        "x0_terminal_error": abs(np.ravel(pde(pde.x0[None]))[0] / middle - 1),
        "value_error": table.get("rel_l2_error"),
        "estimated_error": solver.error_,
        "constant_error": table.get("constant_rel_l2_error"),
        "terminal_error": table.get("terminal_rel_l2_error"),
        "control_error": control,
    }


def main(argv: Sequence[str] | None = None) -> None:
    from problems.decisions import HELD_BACK, PROBLEMS

    options = sizes.parse(sizes.parser(__doc__, paper=False), argv)
    names = ["merton"] if options.smoke else [*PROBLEMS, *HELD_BACK]
    sizes.sweep(options, "decisions", [{"equation": name, "seed": 0} for name in names], measure)


if __name__ == "__main__":
    main()
