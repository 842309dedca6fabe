"""Black-Scholes-Barenblatt in log form, in many dimensions and to T = 10: barenblatt_log.csv."""

from __future__ import annotations

from collections.abc import Sequence

import measures
import sizes

import keras_shotgun as shotgun

RUNS = [(1_000, 1), (10_000, 1), (100, 10), (1_000, 10)]


def measure(options: sizes.Options, dim: int, horizon: int, seed: int) -> dict:
    pde = shotgun.pdes.LogTransform(shotgun.pdes.BlackScholesBarenblatt(dim, float(horizon)))
    solver = sizes.solver(options, pde, seed, terminal_form="hard").fit()
    table = solver.error_table(time_steps=2 if options.steps else 20)
    return {
        "settings": repr(solver),
        # The highest point of the paper's red curves.
        "worst_mean_plus_two_std": (table["mean_rel_error"] + 2 * table["std_rel_error"]).max(),
        **measures.errors(solver, bool(options.steps)),
    }


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__), argv)
    runs = [(2, 1)] if options.smoke else RUNS
    cases = [{"dim": dim, "horizon": horizon, "seed": 0} for dim, horizon in runs]
    sizes.sweep(options, "barenblatt_log", cases, measure)


if __name__ == "__main__":
    main()
