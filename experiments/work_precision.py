"""Error against wall time for all seven methods: work_precision.csv.

Each method has its default settings, and as many steps as fill the budget. Give it a core of its
own, with `taskset`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import measures
import sizes
from catalogue import CASES

import keras_shotgun as shotgun

METHODS = ["Shotgun", "DeepBSDE", "FBSNN", "SDEMatching", "DiffusionLoss", "DeepMartNet", "PINN"]
EQUATIONS = ["HJB", "MaxCall"]  # one radial, one not
BUDGETS = {"smoke": [1], "cpu": [1, 3, 10], "paper": [20, 200, 2000]}


def build(method: str, pde: Any, seed: int) -> Any:
    home = shotgun if method == "Shotgun" else shotgun.baselines
    return getattr(home, f"{method}Solver")(pde, random_state=seed, verbose=0)


def measure(options: sizes.Options, equation: str, method: str, seed: int) -> list[dict]:
    pde = CASES[equation].sized(options.smoke)
    solver = build(method, pde, seed)
    costs = measures.fits_within(solver, BUDGETS[options.size], options.steps)
    return [cost | measures.errors(solver, options.smoke) for cost in costs]


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__), argv)
    cases = [{"equation": e, "method": m, "seed": 0} for e in EQUATIONS for m in METHODS]
    sizes.sweep(options, "work_precision", cases[1:2] if options.smoke else cases, measure)


if __name__ == "__main__":
    main()
