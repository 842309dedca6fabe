"""Trains Un-EM-BSDE through its own classes. `peers.py` runs this with the peer's Python.

Its command line cannot set the width or the rate, and spends minutes on reference values.
"""

import importlib
import json
import sys
import time

import numpy as np

if __name__ == "__main__":
    checkout, points, settings = sys.argv[1], np.load(sys.argv[2]), json.loads(sys.argv[3])
    sys.path.insert(0, checkout)
    config, problems, solving = map(importlib.import_module, ("config", "problems", "solver"))
    solving.Solver.get_analytic_sol = lambda self: (None, None, None)

    began = time.perf_counter()
    solver = problems.SOLVER_REGISTRY[settings["solver"]["problem_name"]](
        config.Model_Config(d_in=100, **settings["model"]),
        config.Solver_Config(save_to_wandb=False, **settings["solver"]),
    )
    run = solving.Controller(solver, seed=settings["seed"])
    for _ in range(settings["solver"]["iter"]):
        run.key, loss, _, run.params, run.opt_state = solver.optimize(
            run.key, run.params, run.opt_state
        )
        loss.block_until_ready()
    seconds = time.perf_counter() - began
    values = solver.calc_u(run.params, points[:, :1], points[:, 1:])
    print(json.dumps({"seconds": seconds, "values": np.ravel(values).tolist()}))
