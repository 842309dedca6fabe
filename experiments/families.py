"""Default fits of whole families, and their sensitivities: results/families.csv."""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import sizes
from fits import sweep_problems, timed_fit, value_errors
from problems import families
from scipy.optimize import least_squares

from keras_shotgun.evaluation.tables import fresh_points

# Where the published figure was measured. Other families are measured along paths.
SPOTS = {"puts": (9, 10)}


def sensitivities(solver: Any, spots: tuple[float, float] | None, paths: int) -> dict[str, float]:
    """Relative L2 errors against differences of `exact`, away from the last tenth of the time."""
    equation, rng = solver.model_.equation, np.random.default_rng(0)
    dim, exact, horizon = solver.pde.dim, equation.pde.exact, equation.horizon
    found = [(now, x.numpy()) for _, now, x, _ in fresh_points(solver.model_, paths, 20, 0)]
    t = np.concatenate([np.full((len(x), 1), now) for now, x in found])
    x = np.vstack([x for _, x in found]).astype(float)
    if spots:
        t = rng.uniform(0, horizon, t.shape)
        x[:, 0], x[:, 1:] = (
            rng.uniform(*spots, len(x)),
            rng.uniform(equation.pde.low, equation.pde.high, x[:, 1:].shape),
        )
    alive = solver.model_.sampler.is_alive(t, x)
    early, t, x = t[alive, 0] <= 0.9 * horizon, equation.users_time(t[alive]), x[alive]
    query = {
        "X": x[:, :dim],
        "t": t,
        "parameters": dict(zip(equation.ranges, x.T[dim:], strict=True)),
    }

    def truth(column: int, step: float) -> np.ndarray:
        rows = np.hstack([x, t]) + step * np.eye(x.shape[1] + 1)[column]
        with np.errstate(invalid="ignore"):
            return np.ravel(exact(rows[:, -1:], rows[:, :-1]))

    def error(network: np.ndarray, column: int, order: int = 1) -> float:
        h = 1e-3 * np.std(np.hstack([x, t])[:, column])
        ahead, behind = truth(column, h), truth(column, -h)
        true = (ahead - behind) / (2 * h) if order == 1 else (ahead + behind - 2 * u) / h**2
        return float(np.linalg.norm((network - true)[early]) / np.linalg.norm(true[early]))

    u = truth(0, 0.0)
    by_name = {
        name: error(solver.predict_gradient(**query, wrt=name), column)
        for column, name in enumerate(equation.ranges, dim)
    }
    return {
        "scaled_error": np.mean(np.abs(solver.predict(**query) - u) / (1 + np.abs(u))),
        "delta_error": error(solver.predict_gradient(**query)[:, 0], 0),
        "gamma_error": error(solver.predict_hessian(**query, diagonal=True)[:, 0], 0, 2),
        "theta_error": error(solver.predict_gradient(**query, wrt="t"), -1),
        "parameter_errors": listed(by_name.items()),
    }


def calibration(solver: Any) -> dict[str, Any]:
    """The manual's example: Heston's variance and parameters, from 28 exact prices."""
    ranges = {"variance": (0.02, 0.06), **solver.model_.equation.ranges}
    del ranges["strike"]
    names, bounds = list(ranges)[1:], np.transpose(list(ranges.values()))
    truth = np.array([0.035, 1.8, 0.05, 0.45, -0.6])
    t, strikes = (
        grid.reshape(-1, 1) for grid in np.meshgrid([0, 0.25, 0.5, 0.75], np.arange(85.0, 120, 5))
    )
    columns = np.tile([100, *truth], (len(t), 1))
    quotes = solver.pde.exact(t, columns[:, :2], *columns.T[2:, :, None], strikes).ravel()

    def query(guess: np.ndarray) -> dict[str, Any]:
        values = dict(zip(names, guess[1:], strict=True), strike=strikes)
        return {"X": [100, guess[0]], "t": t, "parameters": values}

    def jacobian(guess: np.ndarray) -> np.ndarray:
        by_name = [solver.predict_gradient(**query(guess), wrt=name) for name in names]
        by_variance = solver.predict_gradient(**query(guess))[:, 1]
        return np.column_stack([by_variance, *by_name]).astype(float)

    began = time.perf_counter()
    found = least_squares(
        lambda guess: solver.predict(**query(guess)) - quotes,
        bounds.mean(axis=0), jacobian, bounds, x_scale="jac", xtol=1e-5,
    ).x  # fmt: skip
    errors = zip(ranges, np.abs(found / truth - 1), strict=True)
    return {"calibration_s": time.perf_counter() - began, "calibration_errors": listed(errors)}


def listed(errors: Iterable[tuple[str, float]]) -> str:
    return ", ".join(f"{name} {size:.1e}" for name, size in errors)


def measure(options: sizes.Options, pde: Any, equation: str, seed: int) -> dict[str, Any]:
    solver, row = timed_fit(options, pde, seed)
    row |= sensitivities(solver, SPOTS.get(equation), 4 if options.smoke else 500)
    blank = dict.fromkeys(["calibration_s", "calibration_errors"])
    row |= calibration(solver) if equation == "heston" else blank
    return row | value_errors(options, solver, 500)


def main(argv: Sequence[str] | None = None) -> None:
    sweep_problems("families", families, measure, "puts", argv)


if __name__ == "__main__":
    main()
