"""A day with one worst-of put: results/working_day.csv, with one row for each task.

The solver gives Greeks, values on many states, and a refit. Sobol points with pathwise derivatives
give the truth, and race it on the states. Give it a core of its own, with `taskset`.
"""

from __future__ import annotations

import importlib.util
import tempfile
import time
import timeit
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sizes
from fits import timed_fit
from keras import ops
from problems import nested

from keras_shotgun import PDE

SPOT, VOL, DIVIDEND, ROOT = nested.market(15, 1)
STATES = 1, 1000, 200_000
# The errors on states are over so many of them, and Sobol's time for more is in proportion.
CHECKED = 40


def put(vol: np.ndarray) -> PDE:
    return PDE.from_functions(
        15, 1.0, SPOT, 0.04 * SPOT, constants={"vol": vol},
        drift=lambda x: (nested.RATE - DIVIDEND) * x,
        diffusion=lambda x, dw, vol: vol * x * (dw @ ROOT.T),
        source=lambda u: nested.RATE * u,
        terminal=lambda x: 100 * ops.relu(0.8 - ops.min(x / SPOT, axis=1)),
    )  # fmt: skip


def by_sobol(x: np.ndarray, count: int, vol: np.ndarray = VOL) -> tuple[np.ndarray, ...]:
    """Returns the values, the deltas times the spots, and the vegas of the states `x` at t = 0."""
    shocks, found = nested.sobol_shocks(ROOT, count), []
    moves = (nested.RATE - DIVIDEND - vol**2 / 2 + vol * shocks).astype("float32")
    for row in x:
        logs = moves + np.log(row / SPOT).astype("float32")
        worst = logs.argmin(axis=1)
        level = np.exp(logs[np.arange(count), worst], dtype=float)
        paid = 100 * np.exp(-nested.RATE) * (level < 0.8) / count
        by_vol = shocks[np.arange(count), worst] - vol[worst]
        slopes = (
            np.bincount(worst, -paid * level * k, 15) for k in (SPOT[worst] / row[worst], by_vol)
        )
        found.append((paid @ (0.8 - level), *slopes))
    return tuple(map(np.array, zip(*found, strict=True)))


def timed(function: Callable[..., Any], *given: Any, **named: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*given, **named), time.perf_counter() - began


def error(found: Any, truth: np.ndarray) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def greeks(solver: Any, count: int, paths: int | None) -> list[dict[str, Any]]:
    rows, (_, deltas, vegas) = [], by_sobol(SPOT[None], count)
    for task, wrt, truth, unit in (("deltas", "x", deltas, SPOT), ("vegas", "vol", vegas, 1)):
        table, seconds = timed(solver.estimate_gradient, wrt=wrt, paths=paths)
        row = {"task": task, "seconds": seconds, "error": error(unit * table["value"], truth[0])}
        row["network_error"] = error(unit * table["network"], truth[0])
        row["half_width"] = error(truth[0] + unit * (table["high"] - table["value"]), truth[0])
        rows.append(row)
    return rows


def race(solver: Any, fit_s: float, count: int, states: Sequence[int]) -> list[dict[str, Any]]:
    """Sobol's points are doubled until its deltas are as good as the network's."""
    x = SPOT * (1 + 0.04 * np.random.default_rng(0).standard_normal((max(*states, CHECKED), 15)))
    values, deltas, _ = by_sobol(x[:CHECKED], count // 2)
    ours = error(solver.predict_gradient(x[:CHECKED]) * SPOT, deltas)
    points = 256
    while (theirs := error(by_sobol(x[:CHECKED], points)[1], deltas)) > ours and 8 * points < count:
        points *= 2
    first, many = (timed(by_sobol, x[:n], points)[1] for n in (1, CHECKED))
    facts = {"error": ours, "value_error": error(solver.predict(x[:CHECKED]), values)}
    facts |= {"sobol_error": theirs, "sobol_points": points}
    return [
        facts
        | {
            "task": "states",
            "states": n,
            "seconds": fit_s
            + sum(timed(f, x[:n])[1] for f in (solver.predict, solver.predict_gradient)),
            "sobol_s": first + (many - first) * (n - 1) / (CHECKED - 1),
        }
        for n in states
    ]


def one_point(solver: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        solver.export(path := Path(folder, "pricer.py"), format="numpy")
        spec = importlib.util.spec_from_file_location("pricer", path)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    together, *apart = (
        min(timeit.repeat(query, number=20, repeat=5)) / 20
        for query in (module.value_and_gradient, module.predict, module.predict_gradient)
    )
    return {"task": "value_and_gradient", "seconds": together, "separate_s": sum(apart)}


def measure(options: sizes.Options, seed: int) -> list[dict[str, Any]]:
    count = 2**10 if options.smoke else 2**22
    solver, fit = timed_fit(options, put(VOL), seed)
    moved, seconds = timed(solver.refit, put(VOL + 0.015))
    rows = [
        {
            "task": task,
            "seconds": took,
            "error": error(each.predict(), by_sobol(SPOT[None], count, vol)[0]),
            "estimated_error": each.error_,
        }
        for task, each, took, vol in (
            ("fit", solver, fit["fit_s"], VOL),
            ("refit", moved, seconds, VOL + 0.015),
        )
    ]
    rows += race(solver, fit["fit_s"], count, STATES[:2] if options.smoke else STATES)
    return rows if options.smoke else [*rows, *greeks(solver, count, None), one_point(solver)]


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__.splitlines()[0], paper=False), argv)
    sizes.sweep(options, "working_day", [{"seed": 0}], measure)


if __name__ == "__main__":
    main()
