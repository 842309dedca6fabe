"""The parts of a row that the tables of default fits share."""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy as np
import sizes

import keras_shotgun as shotgun


def timed_fit(options: sizes.Options, pde: Any, seed: int) -> tuple[Any, dict[str, Any]]:
    solver = shotgun.ShotgunSolver(pde, steps=options.steps, random_state=seed, verbose=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        solver.fit()
        seconds = time.perf_counter() - began
    return solver, {
        "dim": pde.dim,
        "steps": solver.history_["step"].iloc[-1],
        "fit_s": seconds,
        "warned": any(w.category is shotgun.ConvergenceWarning for w in caught),
    }


def at_start(options: sizes.Options, solver: Any, least: float, most: float) -> dict[str, Any]:
    """The network and the estimate at (0, x0), where the truth lies from `least` to `most`."""
    began, middle = time.perf_counter(), (least + most) / 2
    found = solver.estimate(paths=2 if options.smoke else None).iloc[0]
    return {
        "estimate_s": time.perf_counter() - began,
        "truth_low": least,
        "truth_high": most,
        **found,
        "x0_error": abs(found["network"] / middle - 1),
        "x0_terminal_error": abs(np.ravel(solver.pde(solver.pde.x0[None]))[0] / middle - 1),
    }


def value_errors(options: sizes.Options, solver: Any, paths: int = 100) -> dict[str, Any]:
    table = solver.error_table(paths=paths, time_steps=2 if options.smoke else 100).attrs
    return {
        "value_error": table.get("rel_l2_error"),
        "unexplained": table.get("unexplained"),
        "estimated_error": solver.error_,
        "constant_error": table.get("constant_rel_l2_error"),
        "terminal_error": table.get("terminal_rel_l2_error"),
    }
