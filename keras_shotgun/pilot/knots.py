"""The times at which a coefficient jumps because a table does, and clocks that bend there."""

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.problem import PDEAdapter
from keras_shotgun.problem.curves.table import Table
from keras_shotgun.problem.dates import SAME_TIME

# Each is an input of the network. Two follow a rate and a variance.
_MOST_CLOCKS = 4
# Knots that all lie above this, and far beyond the horizon, are calendar years or serial days.
_CALENDAR = 1000


def jump_numbers(equation: PDEAdapter) -> dict[str, Array]:
    """Returns "knots", in the solver's time, and "knot_clocks": values at 0, those and T.

    u's slope in time jumps with a coefficient, so u is smooth in the integrals of the tables and of
    their squares. The clocks span those.
    """
    horizon, steps = equation.horizon, []
    for table, argument in equation.users.table_uses:
        if _placeholders(argument) != {"t"}:
            continue
        if table.axes[0][0] > max(_CALENDAR, 100 * horizon):
            raise ValueError(
                f"A {type(table).__name__} of `t` has its first knot at {table.axes[0][0]:g}, and "
                f"`horizon` is {horizon:g}. Give the knots as years from today, not as dates."
            )
        if table.kind == "previous":
            steps.append((table, equation.users_time(table.axes[0])))
            if argument.op.type != "Placeholder":  # most often it is the time that is left
                steps.append((table, horizon - steps[-1][1]))
    knots = np.unique(np.concatenate([[], *(times[1:] for _, times in steps)]))
    # Shots already stop at the dates and at the horizon.
    gaps = np.abs(knots[:, None] - [0, *equation.dates, horizon]).min(axis=1)
    if not len(knots := knots[(knots > 0) & (knots < horizon) & (gaps > SAME_TIME * horizon)]):
        return {}
    edges = np.array([0, *knots, horizon])
    rates = np.hstack(
        [_rates(table, times, (edges[1:] + edges[:-1]) / 2) for table, times in steps]
    )
    shares = np.diff(edges)[:, None] / horizon
    rates = (rates - np.sum(shares * rates, axis=0)) / (np.abs(rates).max(axis=0) + 1e-300)
    axes, sizes, _ = np.linalg.svd(rates * shares**0.5, full_matrices=False)
    kept = axes[:, sizes > 1e-6][:, :_MOST_CLOCKS]
    clocks = np.pad(np.cumsum(kept * shares**0.5, axis=0), [(1, 0), (0, 0)])
    return {"knots": knots, "knot_clocks": 4 * clocks} if clocks.size else {}


def _rates(table: Table, times: Array, middles: Array) -> Array:
    """Returns the table's values between the jumps, and their squares. Its knots are at `times`."""
    way = np.sign(times[-1] - times[0]) or 1
    rows = (np.searchsorted(way * times, way * middles) - 1).clip(0)
    values = table.values.reshape(len(times), -1)[rows]
    return np.hstack([values, values**2])


def _placeholders(tensor: Tensor) -> set[str]:
    """Returns the names of the arguments that a traced tensor is made from."""
    seen, waiting = set[tf.Operation](), [tensor.op] if tf.is_symbolic_tensor(tensor) else []
    while waiting:
        if (op := waiting.pop()) not in seen:
            seen.add(op)
            waiting += [part.op for part in op.inputs]
    return {op.name for op in seen if op.type == "Placeholder"}
