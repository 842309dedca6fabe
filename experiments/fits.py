"""The parts of a row that the tables of default fits share."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import sizes

import keras_shotgun as shotgun


def sweep_problems(
    name: str,
    problems: ModuleType,
    measure: Callable[..., Any],
    quickest: str,
    argv: Sequence[str] | None,
) -> None:
    """Fills `name`.csv with the rows of `measure` for each problem, or for the `quickest`."""
    options = sizes.parse(sizes.parser(f"Measures results/{name}.csv.", paper=False), argv)
    builders = problems.PROBLEMS | problems.HELD_BACK

    def rows(options: sizes.Options, equation: str, seed: int) -> list[dict[str, Any]]:
        found = measure(options, builders[equation](), equation, seed)
        mark = {"held_back": equation in problems.HELD_BACK}
        return [mark | row for row in (found if isinstance(found, list) else [found])]

    cases = [{"equation": k, "seed": 0} for k in ([quickest] if options.smoke else builders)]
    sizes.sweep(options, name, cases, rows)


def solved_by(solver: Any) -> str:
    """The method whose answer the fit kept. The panel runs older commits too, which do not say."""
    return getattr(solver, "method_", "")


def timed_fit(
    options: sizes.Options, pde: Any, seed: int, **settings: Any
) -> tuple[Any, dict[str, Any]]:
    settings |= {"steps": options.steps} if options.steps else {}
    solver = shotgun.ShotgunSolver(pde, random_state=seed, verbose=0, **settings)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        solver.fit()
        seconds = time.perf_counter() - began
    return solver, {
        "dim": pde.dim,
        "steps": solver.history_["step"].iloc[-1],
        "solved_by": solved_by(solver),
        "fit_s": seconds,
        "warned": any(w.category is shotgun.ConvergenceWarning for w in caught),
    }


def at_start(options: sizes.Options, solver: Any, least: Any, most: Any) -> list[dict[str, Any]]:
    """For each unknown, the network and the estimate at x0, beside the range of the truth."""
    began, middle, pde = time.perf_counter(), np.add(least, most) / 2, solver.pde
    found = solver.estimate(paths=2 if options.smoke else None)
    g = np.ravel(pde(pde.x0[None])) if pde.horizon else np.nan
    return found.assign(
        estimate_s=time.perf_counter() - began,
        truth_low=least,
        truth_high=most,
        x0_error=np.abs(found["network"] / middle - 1),
        x0_terminal_error=np.abs(g / middle - 1),
    ).to_dict("records")


def value_errors(options: sizes.Options, solver: Any, paths: int = 100) -> dict[str, Any]:
    table = solver.error_table(paths=paths, time_steps=2 if options.smoke else 100).attrs
    return {
        "value_error": table.get("rel_l2_error"),
        "unexplained": table.get("unexplained"),
        "estimated_error": solver.error_,
        "constant_error": table.get("constant_rel_l2_error"),
        "terminal_error": table.get("terminal_rel_l2_error"),
    }
