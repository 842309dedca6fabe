"""Black-Scholes-Barenblatt by the paper's loss, against SDE matching: barenblatt_shots.csv.

`count` is M for the shotgun method, and N for SDE matching. All use the hard terminal form.
"""

from __future__ import annotations

from collections.abc import Sequence

import measures
import sizes

import keras_shotgun as shotgun

# The paper's loss, shots and paths, around our network, scaling and optimizer.
REDUCED = {"network": None, "features": True, "scaling": True, "paths": 16, "steps": 800}
REDUCED |= {"optimizer": "soap", "learning_rate": None, "schedule": "cosine"}


def measure(options: sizes.Options, method: str, count: int, seed: int) -> dict:
    pde = shotgun.pdes.BlackScholesBarenblatt(2 if options.smoke else 100)
    settings = {"terminal_form": "hard", "random_state": seed, "verbose": 0}
    settings |= {} if options.size == "paper" else REDUCED
    settings |= {"steps": options.steps} if options.steps else {}
    solver = shotgun.ShotgunSolver.paper(pde, **settings)
    if method == "shotgun":
        solver.set_params(shots=count)
    else:
        shared, solver = solver.get_params(), shotgun.baselines.SDEMatchingSolver(pde)
        solver.set_params(**{name: shared[name] for name in solver.get_params()})
        solver.set_params(path_steps=count)
    return {"settings": repr(solver), **measures.errors(solver.fit(), options.smoke)}


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__), argv)
    runs = [("shotgun", 4), ("shotgun", 16), ("shotgun", 64), ("sde-matching", 192)]
    runs = [("shotgun", 4), ("sde-matching", 4)] if options.smoke else runs
    cases = [{"method": method, "count": count, "seed": 0} for method, count in runs]
    sizes.sweep(options, "barenblatt_shots", cases, measure)


if __name__ == "__main__":
    main()
