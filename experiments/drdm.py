"""DRDM and our default fit on its equation QLP-1, one after the other: drdm.csv.

Give it a checkout of the peer, outside this repository, and a Python that can run it. Without
them it measures only our side. It needs an otherwise idle machine.
"""

from __future__ import annotations

import configparser
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import common
import numpy as np
import pandas as pd
import peers
import sizes
from problems.quasilinear import diagonal, qlp1

import keras_shotgun as shotgun

FOLDER = "Subsection_4.2/QLP-1_and_2a_d1e4---m177"
# For each dimension: the width, the iterations, and the power of 1 / dim in its rule for the rate.
DRDM_RUNS = {100: (300, 2000, 0.5), 1000: (300, 500, 0.8)}
OUR_RUNS = [(100, "default"), (1000, "default"), (10_000, "time_limit=540")]


def scored(pde: Any, values: Any = None) -> dict[str, float]:
    """DRDM's own measure: the relative L1 error at t = 0, along the diagonal."""
    x = diagonal(pde.dim)
    truth = pde.exact(np.zeros((len(x), 1)), x)
    guesses = {"constant_error": np.median(truth), "terminal_error": np.ravel(pde(x))}
    guesses |= {} if values is None else {"diagonal_error": values}
    return {k: np.abs(guess - truth).mean() / np.abs(truth).mean() for k, guess in guesses.items()}


def theirs(options: sizes.Options, dim: int, settings: str) -> dict[str, Any]:
    """Its default configuration, with the paths and the batch of its own run of QLP-1."""
    (width, steps, power), folder = DRDM_RUNS[dim], options.drdm.resolve() / FOLDER
    config = configparser.ConfigParser(interpolation=None)
    config.read(folder / "default_config.ini", encoding="utf-8")
    changes = {
        "Example": {"name": "QLP1", "dim_x": dim},
        "Network": {"width_v": width},
        "Optimizer": {"lr0_v": 3e-3 / dim**power},
        "Training": {"max_iter": steps, "num_dt": 32, "epochsize": 5000, "batsize": 64},
    }
    config.read_dict(changes)
    with tempfile.TemporaryDirectory() as scratch:
        with open(Path(scratch, "default_config.ini"), "w", encoding="utf-8") as file:
            config.write(file)
        command = [options.drdm_python, folder / "runtask.py"]
        subprocess.run(command, cwd=scratch, check=True, stdout=subprocess.DEVNULL)
        last = pd.read_csv(next(Path(scratch, "outputs").glob("*_log.csv"))).iloc[-1]
    return {
        "commit": peers.commit(options.drdm),
        "command": f"python runtask.py, with {changes}",
        "seed": config.getint("Environment", "seed"),
        "steps_taken": last["it"],
        "seconds": last["rt"],
        "diagonal_error": last["rel_l1err"],
        **scored(qlp1(dim)),
    }


def ours(options: sizes.Options, dim: int, settings: str) -> dict[str, Any]:
    pde, limit = qlp1(dim), int(settings.partition("=")[2] or 0) or None
    solver = shotgun.ShotgunSolver(
        pde, steps=options.steps, time_limit=limit, random_state=0, verbose=0
    )
    began = time.perf_counter()
    solver.fit(diagonal(dim))
    return {
        "commit": None,
        "command": f"ShotgunSolver(qlp1({dim}), time_limit={limit}).fit(diagonal({dim}))",
        "seed": 0,
        "steps_taken": solver.history_["step"].iloc[-1],
        "seconds": time.perf_counter() - began,
        "peak_gib": common.peak_memory_gib(),
        "estimated_error": solver.error_,
        **scored(pde, solver.predict(diagonal(dim))),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = sizes.parser(__doc__, paper=False)
    parser.add_argument("--drdm", type=Path, help="a checkout of sx-fang/DRDM")
    parser.add_argument("--drdm-python", default=sys.executable, help="with its requirements")
    options = sizes.parse(parser, argv)
    runs = [("ours", 3, "default")] if options.smoke else [("ours", *run) for run in OUR_RUNS]
    if options.drdm:
        runs += [("DRDM", dim, f"steps={steps}") for dim, (_, steps, _) in DRDM_RUNS.items()]
    runners = {"ours": sizes.isolated(ours), "DRDM": theirs}
    cases = [dict(zip(("solver", "dim", "settings"), run, strict=True)) for run in runs]

    def measure(_: sizes.Options, solver: str, dim: int, settings: str) -> dict[str, Any]:
        return runners[solver](options, dim=dim, settings=settings)

    sizes.sweep(options, "drdm", sorted(cases, key=lambda case: case["dim"]), measure)


if __name__ == "__main__":
    main()
