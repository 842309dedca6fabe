"""Default fits of steering, densities, rare events and constraints: results/hard_cases.csv."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import sizes
from fits import sweep_problems, timed_fit
from problems import constrained, reactions, steering, transitions
from problems.case import Case

KINDS = steering, transitions, constrained, reactions


def measure(options: sizes.Options, case: Case, equation: str, seed: int) -> dict[str, Any]:
    """The errors are relative, over the case's points: in the mean square, and at the worst."""
    (solver, row), pde = timed_fit(options, case.pde, seed), case.pde
    truth = np.asarray(case.truth(), float)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = solver.predict(case.x, case.t if pde.horizon else None)

    def error(answer: Any) -> float:
        return float(np.linalg.norm(answer - truth) / np.linalg.norm(truth))

    g = np.reshape(pde(case.x.astype("float32")), truth.shape) if pde.horizon else np.nan
    return row | {
        "value_error": error(found),
        "worst_error": float(np.abs(found / truth - 1).max()),
        "estimated_error": solver.error_,
        "constant_error": error(truth.mean(axis=0)) if len(truth) > 1 else None,
        "terminal_error": error(g),
    }


def main(argv: Sequence[str] | None = None) -> None:
    problems: Any = SimpleNamespace(
        PROBLEMS={name: build for kind in KINDS for name, build in kind.PROBLEMS.items()},
        HELD_BACK={name: build for kind in KINDS for name, build in kind.HELD_BACK.items()},
    )
    sweep_problems("hard_cases", problems, measure, "levitation", argv)


if __name__ == "__main__":
    main()
