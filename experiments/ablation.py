"""From the paper's recipe to the defaults, one change at a time, at equal time: ablation.csv.

It needs an otherwise idle machine.
"""

from __future__ import annotations

from collections.abc import Sequence

import measures
import sizes

import keras_shotgun as shotgun

EQUATIONS = ["HJB", "AnisotropicHJB", "MaxCall"]
BUDGETS = {"smoke": 1, "cpu": 8, "paper": 3_600}
# Each stage gives these settings their default values, and keeps those of the stages before it.
STAGES = {
    "the paper's recipe": [],
    "fewer shots and points": ["shots", "paths", "path_steps", "substeps"],
    "scaling": ["scaling"],
    "the small gated network": ["network"],
    "pair products, with the network's u": ["loss", "coefficient_values"],
    "sign shots": ["shot_distribution", "shot_dt"],
    "features": ["features"],
    "the terminal gradient": ["terminal_gradient"],
    "SOAP and a cosine schedule": ["optimizer", "learning_rate", "schedule"],
    "aligned shots": ["align_shots"],
    "time weights and steering: the defaults": ["time_weights", "steering"],
}


def settings_at(stage: str) -> dict:
    names = list(STAGES)[: list(STAGES).index(stage) + 1]
    defaults = shotgun.ShotgunSolver(None).get_params()
    return {setting: defaults[setting] for name in names for setting in STAGES[name]}


def measure(options: sizes.Options, equation: str, stage: str, seed: int) -> dict:
    pde = getattr(shotgun.pdes, equation)(**({"dim": 2} if options.smoke else {}))
    solver = shotgun.ShotgunSolver.paper(pde, random_state=seed, verbose=0, **settings_at(stage))
    (cost,) = measures.fits_within(solver, [BUDGETS[options.size]], options.steps)
    return cost | measures.errors(solver, options.smoke)


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__), argv)
    cases = [{"equation": e, "stage": stage, "seed": 0} for e in EQUATIONS for stage in STAGES]
    sizes.sweep(options, "ablation", cases[3:4] if options.smoke else cases, measure)


if __name__ == "__main__":
    main()
