"""Whether the intervals for derivatives hold: results/greeks.csv, with one row for each.

Every row of a problem also has `gradient_error_` and `estimate_error`, beside the true errors.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import sizes
import tensorflow as tf
from fits import sweep_problems, timed_fit
from problems import sensitive

from keras_shotgun import ExtrapolationWarning
from keras_shotgun.evaluation.tables import fresh_points


def true_errors(problem: Any, solver: Any, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Returns the relative errors of u and of sigma^T grad u: the worst unknown's.

    `x` has all of the solver's columns. Every diffusion here is diagonal.
    """
    equation, dim = solver.model_.equation, problem.pde.dim
    values = dict(zip(equation.ranges, x.T[equation.first_parameter :], strict=True))
    u, gradient = [], []
    for row, (now, point) in enumerate(zip(t, x[:, :dim].astype(float), strict=True)):
        own = problem._replace(
            numbers=problem.numbers | {k: float(v[row]) for k, v in values.items()}
        )
        u.append(np.ravel(own.value(now, point, **own.numbers)))
        gradient.append(own.derivative("x", now, point).reshape(-1, dim))
    given = {
        "t": tf.constant(t[:, None], "float32"),
        "x": tf.constant(x),
        "dw": tf.ones((len(x), dim)),
    }
    noise = equation.call("diffusion", **given).numpy()[:, None, :dim]
    asked = {"X": x[:, :dim], "t": t, "parameters": values}
    pairs = (
        (solver.predict(**asked).reshape(len(x), -1, 1), np.array(u)[..., None]),
        (noise * solver.predict_gradient(**asked).reshape(len(x), -1, dim), noise * gradient),
    )
    return np.sqrt([np.max(np.sum((a - b) ** 2, (0, 2)) / np.sum(b**2, (0, 2))) for a, b in pairs])


def whole_errors(options: sizes.Options, problem: Any, solver: Any) -> dict[str, float]:
    """Over fresh paths at 36 times, none of which is a date; and over a stress scenario."""
    model, dim, count = solver.model_, problem.pde.dim, 2 if options.smoke else 20
    found = [(t, x.numpy()) for _, t, x, _ in fresh_points(model, count, 2 * count - 3, 0)][:-1]
    t, x = np.concatenate([np.full(len(x), t) for t, x in found]), np.vstack([x for _, x in found])
    alive = model.sampler.is_alive(t[:, None], x)
    row = {"gradient_error": true_errors(problem, solver, t[alive], x[alive])[1]}
    row["estimated_gradient_error"] = solver.gradient_error_

    x, t = x[:count].copy(), np.full(count, problem.pde.horizon / 4)
    x[:, :dim] = problem.stress * np.random.default_rng(0).uniform(0.95, 1.05, (count, dim))
    values = dict(zip(model.equation.ranges, x.T[model.equation.first_parameter :], strict=True))
    estimated = solver.estimate_error(x[:, :dim], t, parameters=values)
    for name, truth in zip(estimated.index, true_errors(problem, solver, t, x), strict=True):
        row |= {f"stress_{name}_error": truth, f"estimated_stress_{name}_error": estimated[name]}
    return row


def measure(options: sizes.Options, problem: Any, name: str, seed: int) -> list[dict[str, Any]]:
    """Each derivative at the start, and those in x at two later states."""
    pde, tables = problem.pde, []
    solver, row = timed_fit(options, pde, seed)
    values = {k: problem.numbers[k] for k in solver.model_.equation.ranges}
    queries = [(wrt, 0.0, pde.x0) for wrt in ("x", "t", *problem.numbers)]
    queries += [("x", 0.2 * pde.horizon, 0.93 * pde.x0), ("x", 0.7 * pde.horizon, 1.1 * pde.x0)]
    for number, (wrt, t, x) in enumerate(queries[:1] if options.smoke else queries):
        began, paths = time.perf_counter(), 2 if options.smoke else 4096
        table = solver.estimate_gradient(x, t, wrt=wrt, paths=paths, seed=number, parameters=values)
        labels = {"wrt": wrt, "t": t, "estimate_s": time.perf_counter() - began}
        tables.append(
            table.drop(columns="point").assign(truth=problem.derivative(wrt, t, x), **labels)
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)
        row |= whole_errors(options, problem, solver)
    return [row | found for found in pd.concat(tables).to_dict("records")]


def main(argv: Sequence[str] | None = None) -> None:
    sweep_problems("greeks", sensitive, measure, "call_for_any_volatility", argv)


if __name__ == "__main__":
    main()
