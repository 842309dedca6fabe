"""What a short fit of HJB, a second fit and one prediction cost: start_up.csv.

Each row is one fresh process, whose cache is empty or has been filled by another.
It needs an otherwise idle machine.
"""

from __future__ import annotations

import os
import runpy
import tempfile
import time
import timeit
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import measures
import numpy as np
import sizes

import keras_shotgun as shotgun


def fit_with_set_up(pde: Any, **settings: Any) -> tuple[Any, float, float]:
    """The solver, its seconds, and those of them that came before the first step."""
    solver = shotgun.ShotgunSolver(pde, verbose=0, **settings)
    clock, ends = measures.batch_clock()
    began = time.perf_counter()
    solver.fit(callbacks=[clock])
    # The first call takes steps too, as many as any other.
    call = np.diff(ends).min() if len(ends) > 1 else 0.0
    return solver, time.perf_counter() - began, ends[0] - began - call


def call_ms(options: sizes.Options, predict: Any, point: np.ndarray) -> float:
    count = 3 if options.smoke else 1000
    return 1e3 * np.median(timeit.repeat(lambda: predict(point, t=0.0), number=1, repeat=count))


def measure(options: sizes.Options, turn: int, cache: str) -> dict[str, Any]:
    os.environ.update(KERAS_SHOTGUN_CACHE_DIR=f"{options.caches}/{turn}", KERAS_SHOTGUN_CACHE_MB="")
    pde, steps = shotgun.pdes.HJB(2 if options.smoke else 100), options.steps or 200
    solver, fit, set_up = fit_with_set_up(pde, steps=steps, random_state=0)
    second = fit_with_set_up(pde, steps=steps, random_state=1, learning_rate=5e-3)[2]
    predictions = {"predict_ms": call_ms(options, solver.predict, pde.x0)}
    with tempfile.TemporaryDirectory() as folder:
        solver.export(path := Path(folder, "hjb.py"), format="numpy")
        predictions["numpy_ms"] = call_ms(options, runpy.run_path(str(path))["predict"], pde.x0)
    errors = solver.error_table(time_steps=2 if options.smoke else 100).attrs
    return {
        "seed": 0,
        "fit_s": fit,
        "set_up_s": set_up,
        "second_set_up_s": second,
        **predictions,
        "value_error": errors["rel_l2_error"],
        "constant_error": errors["constant_rel_l2_error"],
        "terminal_error": errors["terminal_rel_l2_error"],
    }


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__, paper=False), argv)
    cases = [{"turn": turn, "cache": cache} for turn in range(3) for cache in ("empty", "filled")]
    with tempfile.TemporaryDirectory() as options.caches:
        sizes.sweep(
            options, "start_up", cases[: 1 if options.smoke else None], sizes.isolated(measure)
        )


if __name__ == "__main__":
    main()
