"""The paper's second experiment, HJB in 100 dimensions with T = 1 and 10: hjb.csv and pictures."""

from __future__ import annotations

from collections.abc import Sequence

import measures
import sizes
from matplotlib.figure import Figure

import keras_shotgun as shotgun


def measure(options: sizes.Options, horizon: int, seed: int) -> dict:
    from keras_shotgun import plots

    pde = shotgun.pdes.HJB(2 if options.smoke else 100, float(horizon))
    solver = sizes.solver(options, pde, seed).fit()
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    plots.plot_paths(solver, left, paths=3).set_title(f"HJB, {pde.dim} dimensions: u along paths")
    plots.plot_error(solver, right).set_title("The error on 100 fresh paths")
    figure.savefig(options.folder / f"hjb-{horizon}.png", dpi=90)
    return {"settings": repr(solver), **measures.errors(solver, options.smoke)}


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__), argv)
    horizons = [1] if options.smoke else [1, 10]
    sizes.sweep(options, "hjb", [{"horizon": horizon, "seed": 0} for horizon in horizons], measure)


if __name__ == "__main__":
    main()
