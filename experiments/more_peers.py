"""deep-fbsde-nn and DeepXDE on their own examples, and our solver on the same: more_peers.csv.

Give it a Python in which each peer is installed, and for DeepXDE's examples a checkout outside this
repository. Without them it measures only our side.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import peers
import sizes
from problems.classics import EXAMPLES

import keras_shotgun as shotgun

# The settings of its own benchmarks: the equation's class, the batch, the rate and the iterations.
FBSDE_CASES = {
    "barenblatt": ("BlackScholesBarenblattEquation", 128, 1e-3, 2000),
    "hjb": ("HJBEquation", 256, 5e-4, 3000),
    "allen_cahn": ("AllenCahnEquation", 256, 5e-4, 3000),
}
DEEPXDE_SCRIPTS = {"heat": "heat.py", "burgers": "Burgers.py"}
# Each runs in the peer's own Python, and prints its version, its seconds and its values.
ASK_FBSDE = """
import json, sys, time, torch
from deep_fbsde_nn import __version__, equations, solvers
name, batch, rate, count = json.loads(sys.argv[1])
torch.manual_seed(0)
began = time.perf_counter()
settings = {"batch_size": batch, "learning_rate": rate, "num_iterations": count}
settings = solvers.SolverConfig(**settings, num_timesteps=20, use_mlmc=False)
solver = solvers.StepwiseSolver(getattr(equations, name)(100), settings, "cpu", hidden_dim=110)
solver.train()
print(json.dumps([__version__, time.perf_counter() - began, [solver.predict().item()]]))
"""
ASK_DEEPXDE = """
import json, runpy, sys, time, deepxde, numpy
deepxde.config.set_random_seed(0)
deepxde.saveplot, began = lambda *args, **kwargs: None, time.perf_counter()
model = runpy.run_path(sys.argv[1])["model"]
seconds = time.perf_counter() - began
values = model.predict(numpy.load(sys.argv[2])[:, ::-1].copy())
print(json.dumps([deepxde.__version__, seconds, values.ravel().tolist()]))
"""


def scored(equation: str, values: Any) -> dict[str, float]:
    """Relative L2 errors at the example's own points."""
    pde, points = EXAMPLES[equation]()
    truth = np.ravel(pde.exact(points[:, :1], points[:, 1:]))
    guesses = {"value_error": np.ravel(values), "terminal_error": np.ravel(pde(points[:, 1:]))}
    guesses["constant_error"] = truth.mean() if len(truth) > 1 else np.nan
    return {k: np.linalg.norm(v - truth) / np.linalg.norm(truth) for k, v in guesses.items()}


def theirs(command: list[Any], folder: Path | None = None) -> tuple[dict[str, Any], Any]:
    environment = os.environ | {"DDE_BACKEND": "pytorch", "PYTHONPATH": ""}
    printed = subprocess.check_output(command, cwd=folder, env=environment)
    version, seconds, values = json.loads(printed.splitlines()[-1])
    return {"peer": version, "seconds": seconds}, values


def fbsde(options: sizes.Options, equation: str, _: str) -> tuple[dict[str, Any], Any]:
    return theirs([options.fbsde_python, "-c", ASK_FBSDE, json.dumps(FBSDE_CASES[equation])])


def deepxde(options: sizes.Options, equation: str, _: str) -> tuple[dict[str, Any], Any]:
    script = options.deepxde.resolve() / "examples" / "pinn_forward" / DEEPXDE_SCRIPTS[equation]
    with tempfile.TemporaryDirectory() as folder:
        np.save(points := Path(folder, "points.npy"), EXAMPLES[equation]().points)
        command = [options.deepxde_python, "-c", ASK_DEEPXDE, script, points]
        cost, values = theirs(command, script.parent)
    return cost | {"peer": f"{cost['peer']}, examples at {peers.commit(options.deepxde)}"}, values


def our_fit(options: sizes.Options, equation: str, settings: str) -> tuple[dict[str, Any], Any]:
    pde, points = EXAMPLES[equation]()
    steps = options.steps or json.loads(settings.removeprefix("steps=").replace("default", "null"))
    solver = shotgun.ShotgunSolver(pde, steps=steps, random_state=0, verbose=0)
    began = time.perf_counter()
    solver.fit()
    cost = {"peer": None, "seconds": time.perf_counter() - began}
    return cost, solver.predict(points[:, 1:], points[:, 0])


def measure(options: sizes.Options, solver: str, equation: str, settings: str) -> dict[str, Any]:
    if solver == "ours":
        cost, values = sizes.isolated(our_fit)(options, equation=equation, settings=settings)
    else:
        cost, values = (deepxde if solver == "DeepXDE" else fbsde)(options, equation, settings)
    return {"seed": 0, **cost, **scored(equation, values)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = sizes.parser(__doc__, paper=False)
    parser.add_argument("--fbsde-python", help="with deep-fbsde-nn")
    parser.add_argument("--deepxde", type=Path, help="a checkout of lululxvi/deepxde")
    parser.add_argument("--deepxde-python", default=sys.executable, help="with it and PyTorch")
    options = sizes.parse(parser, argv)
    runs = [("ours", name, f"steps={n}") for name in EXAMPLES for n in (200, "default")]
    runs = runs[:1] if options.smoke else runs
    runs += [("deep-fbsde-nn", name, "its own") for name in FBSDE_CASES if options.fbsde_python]
    runs += [("DeepXDE", name, "its own") for name in DEEPXDE_SCRIPTS if options.deepxde]
    cases = [dict(zip(("solver", "equation", "settings"), run, strict=True)) for run in runs]
    sizes.sweep(options, "more_peers", cases, measure)


if __name__ == "__main__":
    main()
