"""Two other solvers, and ours, one after the other on the same cores: peers.csv.

Give it a checkout of each peer, outside this repository, and a Python that can run it. Without
them it measures only our side. It needs an otherwise idle machine.
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sizes
from catalogue import CASES

import keras_shotgun as shotgun

DEEP_BSDE_CONFIGS = {
    "HJB": "hjb_lq_d100",
    "AllenCahn": "allencahn_d100",
    "DefaultRisk": "pricing_default_risk_d100",
    "DifferentRates": "pricing_diffrate_d100",
}
# (loss, hard terminal form, width, path steps, shots, learning rate, steps)
UN_EM_RUNS = {
    "HJB": [
        ("UnShotgun", False, 128, 6, 1, 3e-3, 1500),
        ("UnShotgun", False, 64, 6, 2, 1e-2, 2000),
        ("UnEMBSDE", False, 64, 20, 2, 3e-3, 600),
    ],
    "BlackScholesBarenblatt": [
        ("UnShotgun", True, 64, 6, 2, 3e-3, 1500),
        ("UnShotgun", True, 32, 6, 1, 1e-2, 2500),
        ("UnEMBSDE", True, 64, 20, 2, 3e-3, 600),
    ],
}
OUR_STEPS = {
    "HJB": ["40", "60", "default"],
    "BlackScholesBarenblatt": ["100", "default"],
    "AllenCahn": ["60", "100", "default"],
    "DefaultRisk": ["100", "200", "default"],
    "DifferentRates": ["200", "300", "500", "default"],
}


def shared_points(pde: Any) -> np.ndarray:
    """Rows (t, x): x0, and 2,000 points of paths at uniform times, the same for every solver."""
    rng = np.random.default_rng(0)
    t = rng.uniform(0, pde.horizon, (2000, 1))
    starts, dw = rng.standard_normal((2, 2000, pde.dim))
    x, dw = pde.x0 + pde.spread * starts, np.sqrt(t) * dw
    x = pde.transition(x=x, dt=t, dw=dw) if pde.transition else x + pde.diffusion(dw=dw)
    return np.vstack([np.append(0, pde.x0), np.hstack([t, x])])


def scored(equation: str, values: Sequence[float]) -> dict[str, Any]:
    """The errors of a solver's values at `shared_points`, or at x0 alone."""
    pde = CASES[equation].build()
    points = shared_points(pde)[: len(values)]
    truth = pde.exact(points[:, :1], points[:, 1:]) if pde.exact else [CASES[equation].quoted]
    g, truth = np.ravel(pde(points[:, 1:])), np.array(truth)

    def along_paths(guess: Any) -> float | None:
        gaps = (guess - truth)[1:]
        return np.linalg.norm(gaps) / np.linalg.norm(truth[1:]) if pde.exact and len(gaps) else None

    return {
        "x0_value": values[0],
        "x0_error": abs(values[0] / truth[0] - 1),
        "x0_terminal_error": abs(g[0] / truth[0] - 1),
        "value_error": along_paths(np.array(values)),
        "constant_error": along_paths(truth.mean()),
        "terminal_error": along_paths(g),
    }


def commit(checkout: Path) -> str:
    return subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=checkout, text=True).strip()


def deep_bsde(options: sizes.Options, equation: str, settings: str) -> dict[str, Any]:
    """Its own clock, which leaves out the imports. It cannot be seeded."""
    command = ["main.py", f"--config_path=configs/{settings}.json", f"--exp_name={settings}"]
    log = options.deep_bsde / "logs" / f"{settings}_training_history.csv"
    if not log.exists():
        subprocess.run([sys.executable, *command], cwd=options.deep_bsde, check=True)
    last = pd.read_csv(log).iloc[-1]
    source = {"commit": commit(options.deep_bsde), "command": " ".join(["python", *command])}
    cost = {"seed": None, "steps": last["step"], "seconds": last["elapsed_time"]}
    return source | cost | scored(equation, [last["target_value"]])


def un_em(options: sizes.Options, equation: str, settings: str) -> dict[str, Any]:
    loss, hard, width, path_steps, shots, rate, steps = json.loads(settings)
    pde = CASES[equation].build()
    solver = {"problem_name": "HJB" if equation == "HJB" else "BSB", "X0_std": pde.spread[0]}
    solver |= {"loss_method": loss, "use_delta": "Shotgun" in loss, "traj_len": path_steps}
    solver |= {"main_stack": shots, "sub_stack": shots, "lr": rate, "iter": steps}
    solver |= {"batch": 32, "micro_batch": 32, "checkpointing": False}
    model = {"use_hard_constraint": hard, "MLP_d_hidden": width, "MLP_num_layers": 3}
    arguments = json.dumps({"solver": solver, "model": model, "seed": 0})
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "points.npy"), shared_points(pde))
        driver = Path(__file__).resolve().with_name("un_em_driver.py")
        command = [options.un_em_python, driver, options.un_em.resolve(), "points.npy", arguments]
        answer = json.loads(subprocess.check_output(command, cwd=folder).splitlines()[-1])
    source = {"commit": commit(options.un_em), "command": f"python {driver.name} ... '{arguments}'"}
    cost = {"seed": 0, "steps": steps, "seconds": answer["seconds"]}
    return source | cost | scored(equation, answer["values"])


def our_fit(options: sizes.Options, equation: str, steps: int | None) -> dict[str, Any]:
    pde = CASES[equation].build()
    solver = shotgun.ShotgunSolver(pde, steps=steps, random_state=0, verbose=0)
    began = time.perf_counter()
    solver.fit()
    cost = {"seed": 0, "steps": solver.plan_.steps, "seconds": time.perf_counter() - began}
    points = shared_points(pde)
    values = solver.predict(points[:, 1:], points[:, 0]).tolist()
    return {"commit": None, "command": repr(solver)} | cost | scored(equation, values)


def ours(options: sizes.Options, equation: str, settings: str) -> dict[str, Any]:
    steps = options.steps or json.loads(settings.removeprefix("steps=").replace("default", "null"))
    return sizes.isolated(our_fit)(options, equation=equation, steps=steps)


def main(argv: Sequence[str] | None = None) -> None:
    parser = sizes.parser(__doc__)
    parser.add_argument("--deep-bsde", type=Path, help="a checkout of frankhan91/DeepBSDE")
    parser.add_argument("--un-em", type=Path, help="a checkout of seojaemin22/Un-EM-BSDE")
    parser.add_argument("--un-em-python", default=sys.executable, help="with its requirements")
    options = sizes.parse(parser, argv)
    runs = [("ours", name, f"steps={n}") for name, counts in OUR_STEPS.items() for n in counts]
    runs = runs[:1] if options.smoke else runs
    if options.deep_bsde:
        runs += [("DeepBSDE", *config) for config in DEEP_BSDE_CONFIGS.items()]
    if options.un_em:
        runs += [("Un-EM-BSDE", e, json.dumps(run)) for e in UN_EM_RUNS for run in UN_EM_RUNS[e]]
    runners = {"ours": ours, "DeepBSDE": deep_bsde, "Un-EM-BSDE": un_em}
    cases = [dict(zip(("solver", "equation", "settings"), run, strict=True)) for run in runs]
    sizes.sweep(options, "peers", cases, lambda _, solver, **case: runners[solver](options, **case))


if __name__ == "__main__":
    main()
