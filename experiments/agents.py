"""Default fits of agents that avoid each other, judged along the closed loop: results/agents.csv.

The avoiding part of a control is what it adds to the best control of agents that ignore each other.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import sizes
from fits import timed_fit
from problems import agents

from keras_shotgun import ExtrapolationWarning

BUILDERS = agents.PROBLEMS | agents.HELD_BACK
TIMES = np.arange(6) / 6


@functools.cache
def reference(name: str, paths: int) -> tuple[np.ndarray, ...]:
    """Returns closed-loop states, and for each of two seeds u - q and its gradient there."""
    problem = BUILDERS[name]()
    x = problem.best_states(TIMES, min(paths, 2**14))
    found = [
        [problem.reference(*state, paths, seed) for state in zip(TIMES, x, strict=True)]
        for seed in (0, 1)
    ]
    return x, *(np.array([[pair[k] for pair in run] for run in found]) for k in (0, 1))


def measure(options: sizes.Options, equation: str, by_hand: bool, seed: int) -> dict[str, Any]:
    problem, norm = BUILDERS[equation](), np.linalg.norm
    pde = problem.equation(by_hand)
    solver, row = timed_fit(options, pde, seed)
    x, values, slopes = reference(equation, 64 if options.smoke else 2**18)
    if options.smoke:  # one step has not steered the paths to these states
        warnings.simplefilter("ignore", ExtrapolationWarning)
    quadratic, plain = problem.quadratic(TIMES, x)
    u, avoiding = quadratic + values.mean(axis=0), slopes.mean(axis=0)
    errors, gradient = solver.predict(x, TIMES) - u, solver.predict_gradient(x, TIMES)
    control = -gradient if by_hand else solver.predict_control(x, TIMES)
    return row | {
        "held_back": equation in agents.HELD_BACK,
        "x0_error": abs(errors[0] / u[0]),
        "value_error": norm(errors) / norm(u),
        "estimated_error": solver.error_,
        "gradient_error": norm(gradient - plain - avoiding) / norm(plain + avoiding),
        "estimated_gradient_error": solver.gradient_error_,
        "avoiding_error": norm(control + plain + avoiding) / norm(avoiding),
        "avoiding_uncertainty": norm(slopes[0] - slopes[1]) / 2 / norm(avoiding),
        "constant_error": u.std() * len(u) ** 0.5 / norm(u),
        "terminal_error": norm(np.ravel(pde(x)) - u) / norm(u),
    }


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__.splitlines()[0], paper=False), argv)
    cases = [("crossing_agents", True), ("crossing_agents", False), ("convoy", False)]
    rows = [{"equation": name, "by_hand": by_hand, "seed": 0} for name, by_hand in cases]
    sizes.sweep(options, "agents", rows[:1] if options.smoke else rows, measure)


if __name__ == "__main__":
    main()
