"""From the paper's recipe to the defaults, one change at a time, at equal time: ablation.csv.

A change can be hidden by a larger error that a later one removes, so ablation_without.csv takes
the doubtful ones out of the defaults instead, at equal steps. The first table needs an otherwise
idle machine.
"""

from __future__ import annotations

from collections.abc import Sequence

import measures
import sizes
from catalogue import CASES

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
DOUBTFUL = ["nothing", "loss", "shot_distribution", "terminal_gradient", "time_weights", "steering"]
EQUATIONS_WITHOUT = [
    "AnisotropicHJB",
    "MaxCall",
    "GeometricBasket",
    "ReactionDiffusion",
    "HJB strength=50",
]
STEPS_WITHOUT = 1200


def settings_at(stage: str) -> dict:
    names = list(STAGES)[: list(STAGES).index(stage) + 1]
    defaults = shotgun.ShotgunSolver(None).get_params()
    return {setting: defaults[setting] for name in names for setting in STAGES[name]}


def measure(options: sizes.Options, equation: str, stage: str, seed: int) -> dict:
    settings = {"random_state": seed, "verbose": 0, **settings_at(stage)}
    solver = shotgun.ShotgunSolver.paper(CASES[equation].sized(options.smoke), **settings)
    (cost,) = measures.fits_within(solver, [BUDGETS[options.size]], options.steps)
    return cost | measures.errors(solver, options.smoke)


def measure_without(options: sizes.Options, equation: str, without: str, seed: int) -> dict:
    paper = shotgun.ShotgunSolver.paper(None).get_params()
    settings = {"steps": options.steps or STEPS_WITHOUT, "random_state": seed, "verbose": 0}
    settings |= {} if without == "nothing" else {without: paper[without]}
    solver = shotgun.ShotgunSolver(CASES[equation].sized(options.smoke), **settings).fit()
    return {"steps": settings["steps"], **measures.errors(solver, options.smoke)}


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__), argv)
    cases = [{"equation": e, "stage": stage, "seed": 0} for e in EQUATIONS for stage in STAGES]
    sizes.sweep(options, "ablation", cases[3:4] if options.smoke else cases, measure)
    cases = [
        {"equation": e, "without": name, "seed": 0} for e in EQUATIONS_WITHOUT for name in DOUBTFUL
    ]
    sizes.sweep(
        options, "ablation_without", cases[1:2] if options.smoke else cases, measure_without
    )


if __name__ == "__main__":
    main()
