"""The table that `estimate` returns, in the user's units, with its progress and warnings."""

import collections
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from keras_shotgun.basics import Array, arguments
from keras_shotgun.basics.progress import Bar
from keras_shotgun.evaluation.estimate import Corrector, Estimate
from keras_shotgun.exceptions import ConvergenceWarning
from keras_shotgun.problem import PDE, PDEAdapter

COLUMNS = ["network", "value", "std_error", "low", "high", "reliable"]
# Shorter work needs no sign of life.
_QUIET_SECONDS = 10
# The relative half-width at which the default budget stops early: near float32's own limit.
_ENOUGH = 4e-6
# How far a tolerance may stretch the default budget.
_LONGEST_STRETCH = 50


def interval_table(
    corrector: Corrector,
    t: Array,
    x: Array,
    paths: int | None,
    tolerance: float | None,
    seed: int,
    verbose: bool,
) -> pd.DataFrame:
    """Returns each corrected value with its interval, and warns of those that are in doubt."""
    equation = corrector.model.equation
    open_ended = paths is None and tolerance is None
    paths, tolerance = checked_budget(corrector, len(x), corrector.paths, paths, tolerance, seed)
    batches = corrector.batches(paths)
    show = progress(len(x), batches, verbose)
    rows, doubts = [], collections.Counter[str]()
    for row in range(len(x)):
        network = corrector.network(t[row], x[row])
        factor = float(np.squeeze(equation.pde._factor(x[row, None].astype(equation.dtype))))
        target = (
            _ENOUGH * abs(factor * equation.pde._restored(network)) if open_ended else tolerance
        )
        target = target and target / (factor * equation.pde._restored_slope(network))
        tick = functools.partial(show, row)
        batch = corrector.usual_batch(t[row], x[row]) if open_ended else corrector.batch
        estimate = corrector.correct(
            t[row], x[row], network, (seed, row), batches, batch, target, tick
        )
        tick(batches)
        rows.append(_row(estimate, equation.pde, factor))
        doubts.update(estimate.doubts)
    table = pd.DataFrame(rows, columns=COLUMNS)
    if equation.unknowns:
        table.insert(0, "unknown", equation.unknowns.names * (len(x) // equation.rows_per_point))
    warn_of(table, doubts, len(x), equation, tolerance)
    return table


def checked_budget(
    corrector: Corrector, rows: int, usual: int, paths: Any, tolerance: Any, seed: Any
) -> tuple[int, float | None]:
    """Returns the paths for each row, and the tolerance. All rows share the `usual` paths."""
    arguments.whole_number("seed", seed, minimum=0)
    if tolerance is not None:
        tolerance = arguments.positive_number("tolerance", tolerance)
    if paths is None:
        paths = max(usual // max(rows // corrector.model.equation.rows_per_point, 1), 1)
        paths *= _LONGEST_STRETCH if tolerance else 1
    return arguments.whole_number("paths", paths), tolerance


def progress(rows: int, batches: int, verbose: bool) -> Callable[[int, int], None]:
    """Returns what is told of a row's number, and of how many of its batches are done."""
    bar, began = Bar("batch"), time.monotonic()

    def show(row: int, done: int) -> None:
        if verbose and time.monotonic() - began > _QUIET_SECONDS:
            bar.show(row * batches + done, rows * batches)

    return show


def warn_of(
    table: pd.DataFrame,
    doubts: collections.Counter[str],
    rows: int,
    equation: PDEAdapter,
    tolerance: float | None,
) -> None:
    """Gives a warning for each doubt about so many `rows`, and for a `tolerance` that is missed."""
    for doubt, count in doubts.items():
        what = "rows" if equation.unknowns else "points"
        message = f"The estimate is not reliable at {count} of {rows} {what}: {doubt}"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    widest = np.max((table["high"] - table["low"]).to_numpy(float), initial=0) / 2
    if tolerance and widest > tolerance:
        warnings.warn(
            f"`tolerance` was not reached: the widest interval is ±{widest:.2g}. Allow more "
            "`paths`, or train for more `steps`, which narrows every part of it.",
            ConvergenceWarning,
            stacklevel=4,
        )


def _row(estimate: Estimate, pde: PDE, factor: float) -> list[float | bool]:
    value, error, half = estimate.value, estimate.std_error, estimate.half_width
    low, high = value - half - estimate.below, value + half + estimate.above
    with np.errstate(over="ignore"):
        numbers = factor * pde._restored(np.array([estimate.network, value, low, high]))
        error *= factor * pde._restored_slope(value)
    return [*numbers[:2], error, *numbers[2:], not estimate.doubts]
