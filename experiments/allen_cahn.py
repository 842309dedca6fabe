"""The paper's third experiment, u(0, 0) of Allen-Cahn in 100 dimensions: allen_cahn.csv."""

from __future__ import annotations

from collections.abc import Sequence

import measures
import numpy as np
import sizes

import keras_shotgun as shotgun


def measure(options: sizes.Options, seed: int) -> dict:
    pde = shotgun.pdes.AllenCahn(2 if options.smoke else 100)
    solver = sizes.solver(options, pde, seed).fit()
    budget = {"paths": 1} if options.steps else {"tolerance": 2e-6}
    corrected = solver.estimate(**budget).iloc[0].drop("network")
    return {
        "settings": repr(solver),
        "spectral": pde.exact(np.zeros((1, 1)), pde.x0[None])[0],
        **corrected,
        **measures.errors(solver, options.smoke),
    }


def main(argv: Sequence[str] | None = None) -> None:
    sizes.sweep(sizes.parse(sizes.parser(__doc__), argv), "allen_cahn", [{"seed": 0}], measure)


if __name__ == "__main__":
    main()
