"""A fit's time and memory at ten times the size, and on a second core: scaling.csv and cores.csv.

Each row is one fresh process. It needs Linux, and for the second table an otherwise idle machine.
"""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from typing import Any

import common
import numpy as np
import sizes
from catalogue import CASES

import keras_shotgun as shotgun

USUAL_SIZES = {"dimensions": 1000, "taps": 60, "dates": 25, "elements": 20, "unknowns": 6}
ON_TWO_CORES = ["HJB", "AnisotropicHJB", "MaxCall"]


def timed(options: sizes.Options, pde: Any, **settings: Any) -> dict[str, Any]:
    settings |= {"steps": options.steps} if options.steps else {}
    solver = shotgun.ShotgunSolver(pde, random_state=0, verbose=0, **settings)
    idle, began = common.peak_memory_gib(), time.perf_counter()
    solver.fit()
    return {
        "seed": 0,
        "steps": solver.history_["step"].iloc[-1],
        "seconds": time.perf_counter() - began,
        "added_gib": common.peak_memory_gib() - idle,
        "estimated_error": solver.error_,
    }


def regimes(count: int) -> Any:
    """A put whose volatility switches among so many levels."""
    from keras import ops

    return shotgun.PDE.from_functions(
        1, 1.0, 1.0,
        unknowns=count,
        diffusion=[lambda x, dw, k=k: (0.1 + 0.3 * k / count) * x * dw for k in range(count)],
        terminal=lambda x: ops.relu(1 - x) * np.ones(count),
        terms=[shotgun.terms.Switching(np.full((count, count), 1 / count))],
    )  # fmt: skip


def at_size(options: sizes.Options, quantity: str, size: int) -> dict[str, Any]:
    """Taps cost their time in least squares, which a default fit begins with."""
    from problems import coupled, dated, quasilinear

    if quantity == "taps":
        return timed(options, coupled.waves(size))
    if quantity == "elements":
        return timed(options, shotgun.pdes.MaxCall(size))
    if quantity == "unknowns":
        return timed(options, regimes(size), steps=300)
    if quantity == "dates":
        return timed(options, dated.down_and_out(0.5, 0.2, size), steps=600)
    return timed(options, quasilinear.qlp1(size), steps=100, paths=16)


def on_cores(options: sizes.Options, equation: str, cores: int) -> dict[str, Any]:
    """TensorFlow counts its cores when it is imported, which is after this."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    return timed(options, CASES[equation].build())


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__, paper=False), argv)
    cases = [
        {"quantity": k, "size": n * times} for k, n in USUAL_SIZES.items() for times in (1, 10)
    ]
    cases = [{"quantity": "taps", "size": 2}] if options.smoke else cases
    sizes.sweep(options, "scaling", cases, sizes.isolated(at_size))
    cases = [{"equation": name, "cores": count} for name in ON_TWO_CORES for count in (1, 2)]
    sizes.sweep(options, "cores", [] if options.smoke else cases, sizes.isolated(on_cores))


if __name__ == "__main__":
    main()
