"""Whether `estimate`'s intervals hold: results/calibration.csv, one row an interval.

Each built-in equation gets a default fit, and is estimated at x0 and, where there is an exact
solution, at 15 other points.
"""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import sizes
from accuracy import kept_path
from catalogue import CASES
from fits import timed_fit

import keras_shotgun as shotgun

SEED = 0
EQUATIONS = [name for name in CASES if " " not in name] + ["HJB strength=50"]
# Allowed for the last digits of the two quoted Monte Carlo values.
QUOTED_UNCERTAINTY = 5e-4


def other_points(pde: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """One step from x0 to a random time."""
    from keras import ops

    rng = np.random.default_rng(0)
    t = pde.horizon * rng.uniform(0, 0.9, (count, 1))
    known = {
        "x": np.tile(pde.x0, (count, 1)),
        "dt": t,
        "dw": np.sqrt(t) * rng.standard_normal((count, pde.noise_dim)),
    }
    known["u"] = pde.exact(0 * t, known["x"])[:, None]

    def call(function: Any) -> np.ndarray:
        names = inspect.signature(function).parameters
        return np.asarray(function(**{name: ops.convert_to_tensor(known[name]) for name in names}))

    if pde.transition:
        return t[:, 0], call(pde.transition)
    return t[:, 0], known["x"] + call(pde.diffusion) + (t * call(pde.drift) if pde.drift else 0)


def measure(options: sizes.Options, equation: str) -> list[dict[str, Any]]:
    path = kept_path(options.kept or "", equation, SEED)
    if options.kept and path.exists():
        solver = shotgun.ShotgunSolver.load(path)
    else:
        solver = timed_fit(options, CASES[equation].sized(options.smoke), SEED)[0]

    pde, rows = solver.pde, []
    queries = [(np.zeros(1), pde.x0[None], 2 if options.smoke else None)]
    queries += (
        [(*other_points(pde, 1 if options.smoke else 15), 2 if options.smoke else 2048)]
        if pde.exact
        else []
    )
    for t, x, paths in queries:
        table = solver.estimate(x, t, paths=paths, seed=len(rows))
        quoted = CASES[equation].quoted
        table["truth"] = quoted or pde.exact(t[:, None], x)
        table["truth_uncertainty"] = QUOTED_UNCERTAINTY * (quoted or 0)
        labels = {"seed": SEED, "at_x0": not t.any()}
        rows += [{**labels, **row} for row in table.assign(t=t).to_dict("records")]
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    parser = sizes.parser(__doc__, paper=False)
    parser.add_argument("--cases", nargs="+", choices=EQUATIONS, default=EQUATIONS)
    parser.add_argument("--kept", metavar="FOLDER", help="reuse the fits of accuracy.py --keep")
    options = sizes.parse(parser, argv)
    cases = [{"equation": name} for name in options.cases]
    sizes.sweep(options, "calibration", cases[:1] if options.smoke else cases, measure)


if __name__ == "__main__":
    main()
