"""Whether intervals hold as Heston's variance touches zero: results/touching_zero.csv."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import sizes

import keras_shotgun as shotgun

HORIZON, LEVEL = 5.0, 0.04
# A poor fit leaves more for the paths to correct, and so shows their bias.
STEPS = 1000
POINTS = np.array([[100.0, 0.04], [100.0, 0.005], [85.0, 0.02], [120.0, 0.08]])


def measure(
    options: sizes.Options, speed: float, wobble: float, leverage: float, seed: int
) -> list:
    from problems.awkward import heston

    pde = heston(HORIZON, 100.0, LEVEL, speed, LEVEL, wobble, leverage).pde
    solver = shotgun.ShotgunSolver(pde, steps=options.steps or STEPS, random_state=seed, verbose=0)
    t = np.array([0, 1, 1, 1.0])[: 1 if options.smoke else None]
    x = POINTS[: len(t)]
    table = solver.fit().estimate(x, t, paths=2 if options.smoke else 4096, seed=seed)
    rows: list[dict[str, Any]] = table.assign(t=t, truth=pde.exact(t[:, None], x)).to_dict(
        "records"
    )
    return [row | {"spot": spot, "variance": v} for row, (spot, v) in zip(rows, x, strict=True)]


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__, paper=False), argv)
    cases = [
        {"speed": speed, "wobble": wobble, "leverage": leverage, "seed": 0}
        for speed, (wobble, leverage) in itertools.product((0.5, 2.0), [(0.6, -0.5), (1.0, -0.9)])
    ]
    sizes.sweep(options, "touching_zero", cases[:1] if options.smoke else cases, measure)


if __name__ == "__main__":
    main()
