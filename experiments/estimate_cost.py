"""What `estimate` and the measuring of `error_` cost, beside the fit: results/estimate_cost.csv.

On two options. It also runs plain Monte Carlo, one exact step a path in NumPy, and compares
variance times seconds. Give it a core of its own, with `taskset`.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any
from unittest import mock

import numpy as np
import sizes
from catalogue import CASES

import keras_shotgun as shotgun

PAYOFFS = {
    "MaxCall": lambda logs: np.exp(logs.max(axis=1)),
    "GeometricBasket": lambda logs: np.exp(logs.mean(axis=1)),
}


def plain_monte_carlo(name: str, pde: Any) -> float:
    """The variance of the mean, times the seconds that it took."""
    rng, began, samples = np.random.default_rng(0), time.perf_counter(), []
    mean = np.log(pde.x0) + (pde.growth - pde.volatility**2 / 2) * pde.horizon
    for _ in range(200):
        logs = mean + pde.volatility * pde.horizon**0.5 * rng.standard_normal((5_000, pde.dim))
        samples.append(np.maximum(PAYOFFS[name](logs) - pde.strike, 0))
    prices = np.exp(-pde.rate * pde.horizon) * np.concatenate(samples)
    return prices.var() / len(prices) * (time.perf_counter() - began)


def measure(options: sizes.Options, equation: str) -> dict[str, Any]:
    pde, times, checks = CASES[equation].sized(options.smoke), {}, []
    paths = 2 if options.smoke else None

    def note(event: str) -> None:
        times[event] = time.perf_counter()

    def timed_check(model: Any, check: Any = shotgun.ShotgunModel.measured_error) -> Any:
        began, error = time.perf_counter(), check(model)
        checks.append(time.perf_counter() - began)
        return error

    solver = shotgun.ShotgunSolver(pde, steps=options.steps, random_state=0, verbose=0)
    note("start")
    with mock.patch.object(shotgun.ShotgunModel, "measured_error", timed_check):
        solver.fit()
    note("fitted")
    row = solver.estimate(paths=paths).iloc[0]
    note("estimated")
    variance = solver.estimate(paths=paths, seed=1)["std_error"][0] ** 2
    ratio = variance * (time.perf_counter() - times["estimated"]) / plain_monte_carlo(equation, pde)
    fit, truth = times["fitted"] - times["start"], pde.exact(np.zeros((1, 1)), pde.x0[None])[0]
    return {
        "seed": 0,
        "fit_s": fit,
        "check_over_fit": sum(checks) / fit,
        "estimate_over_fit": (times["estimated"] - times["fitted"]) / fit,
        "network_error": abs(row["network"] / truth - 1),
        "corrected_error": abs(row["value"] / truth - 1),
        "std_error": row["std_error"] / truth,
        "variance_over_plain": ratio,
    }


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__, paper=False), argv)
    cases = [{"equation": name} for name in PAYOFFS]
    sizes.sweep(
        options, "estimate_cost", cases[-1:] if options.smoke else cases, sizes.isolated(measure)
    )


if __name__ == "__main__":
    main()
