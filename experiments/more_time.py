"""What more time buys, round by round, and whether a `tolerance` is kept: results/more_time.csv."""

from __future__ import annotations

import time
from collections.abc import Sequence

import measures
import sizes
from catalogue import CASES

import keras_shotgun as shotgun

# Seconds: about ten times a default fit's.
TIME_LIMITS = {
    "waves": 450,
    "AnisotropicHJB": 470,
    "MaxCall": 370,
    "option_book": 750,
}
TOLERANCES = {"HJB": 1e-4, "waves": 3e-3, "GeometricBasket": 3e-3, "bumps": 1.5e-3}


def measure(options: sizes.Options, equation: str, setting: str, limit: float, seed: int) -> list:
    import keras
    from problems import coupled

    built_in = equation in CASES
    pde = CASES[equation].sized(options.smoke) if built_in else coupled.PROBLEMS[equation]()
    solver = shotgun.ShotgunSolver(
        pde, steps=options.steps, random_state=seed, verbose=0, **{setting: limit}
    )
    rows, began = [], time.perf_counter()

    def keep_round(epoch: int, logs: dict) -> None:
        step, _, last = keeper.model.progress.numpy()
        if step >= last:
            path = options.folder / f".{equation}-{len(rows)}.keras"
            keeper.model.save(path)
            rows.append({"steps": step, "seconds": time.perf_counter() - began, "path": path})

    keeper = keras.callbacks.LambdaCallback(on_epoch_end=keep_round)
    solver.fit(callbacks=[keeper])
    for row in rows:
        kept = shotgun.ShotgunSolver.load(row["path"], pde)
        row.pop("path").unlink()
        row |= {"width": dict(kept.plan_.network_options)["width"], "paths": kept.plan_.paths}
        row |= {
            "shots": kept.shots * kept.plan_.shot_multiple,
            **measures.errors(kept, options.smoke),
        }
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__, paper=False), argv)
    cases = [
        {"equation": name, "setting": setting, "limit": limit, "seed": 0}
        for setting, limits in (("tolerance", TOLERANCES), ("time_limit", TIME_LIMITS))
        for name, limit in limits.items()
    ]
    sizes.sweep(options, "more_time", cases[:1] if options.smoke else cases, measure)


if __name__ == "__main__":
    main()
