"""The times at which a coefficient jumps, and functions of time that bend there."""

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.paths.sample import Sample
from keras_shotgun.pilot.checks import plausible_arguments
from keras_shotgun.problem.dates import SAME_TIME

# Each is an input of the network. Two follow a rate and a variance.
_MOST_CLOCKS = 4
# Knots that all lie above this, and far beyond the horizon, are calendar years or serial days.
_CALENDAR = 1000
# Jumps are sought between so many even times, at so many points. One that at least half of the
# points share is a jump in time, and not a front that moves through space.
_TIMES, _POINTS = 512, 4
# Of a coefficient's size: a smaller jump may be rounding, and hardly bends u.
_LEAST_JUMP = 1e-3
# The rates are scaled to one, so a smaller singular value is their rounding.
_ROUNDING = 1e-6


def jump_numbers(sample: Sample) -> dict[str, Array]:
    """Returns "knots", in the solver's time, and "knot_clocks": values at 0, those and T.

    u's slope in time jumps with a coefficient, so u is smooth in the integrals of the tables and of
    their squares. The "knot_clocks" are functions of time that span those.
    """
    equation = sample.equation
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
            steps.append((table.values, equation.users_time(table.axes[0])))
            if argument.op.type != "Placeholder":  # most often it is the time that is left
                steps.append((table.values, horizon - steps[-1][1]))
    known = np.concatenate([[0, horizon], equation.dates, *(times for _, times in steps)])
    steps += _written_steps(sample, known)
    knots = np.unique(np.concatenate([[], *(times[1:] for _, times in steps)]))
    # Shots already stop at the dates and at the horizon.
    gaps = np.abs(knots[:, None] - [0, *equation.dates, horizon]).min(axis=1)
    if not len(knots := knots[(knots > 0) & (knots < horizon) & (gaps > SAME_TIME * horizon)]):
        return {}
    edges = np.array([0, *knots, horizon])
    rates = np.hstack(
        [_rates(values, times, (edges[1:] + edges[:-1]) / 2) for values, times in steps]
    )
    shares = np.diff(edges)[:, None] / horizon
    rates = (rates - np.sum(shares * rates, axis=0)) / (np.abs(rates).max(axis=0) + 1e-300)
    axes, sizes, _ = np.linalg.svd(rates * shares**0.5, full_matrices=False)
    kept = axes[:, sizes > _ROUNDING][:, :_MOST_CLOCKS]
    clocks = np.pad(np.cumsum(kept * shares**0.5, axis=0), [(1, 0), (0, 0)])
    return {"knots": knots, "knot_clocks": 4 * clocks} if clocks.size else {}


def _written_steps(sample: Sample, known: Array) -> list[tuple[Array, Array]]:
    """Returns, as a table's values and times, the jumps that are written with `where` or the like.

    They are found from the coefficients' values. Those at the `known` times are left out.
    """
    equation, horizon = sample.equation, sample.equation.horizon
    names = [k for k in ("drift", "diffusion", "source") if "t" in equation.names[k]]
    if not names:
        return []
    t, x = sample.late()
    rows = np.linspace(0, len(x) - 1, _POINTS).astype(int)
    given = plausible_arguments(equation, np.asarray(t)[rows], np.asarray(x)[rows])

    def values(times: Array) -> Array:
        """Returns one number for each time, coefficient and point."""
        columns = []
        for name in names:
            tiled = {k: tf.tile(given[k], (len(times), 1)) for k in equation.inputs(name)}
            tiled["t"] = tf.constant(np.repeat(times, _POINTS)[:, None], equation.dtype)
            output = np.asarray(equation.call(name, **tiled), float)
            columns.append((output @ np.linspace(1, 2, output.shape[1])).reshape(-1, _POINTS))
        return np.nan_to_num(np.stack(columns, axis=1), posinf=0, neginf=0)

    count = int(np.clip(2**21 // equation.dim, 16, _TIMES))
    times = (np.arange(count) + 0.5) / count * horizon
    levels = values(times)
    sizes = np.abs(levels).max(axis=0) + 1e-300

    def shared(changes: Array) -> Array:
        return np.median(np.abs(changes) / sizes, axis=-1).max(axis=-1)

    # A smooth function, or a kink, changes by about as much over one of the neighbouring gaps.
    changes = np.pad(np.diff(levels, axis=0), [(1, 1), (0, 0), (0, 0)], "reflect")
    surprises = np.minimum(
        shared(changes[1:-1] - changes[:-2]), shared(changes[1:-1] - changes[2:])
    )
    found = []
    for gap in np.flatnonzero(surprises > _LEAST_JUMP):
        low, high = times[gap], times[gap + 1]
        if np.any((low <= known) & (known <= high)):
            continue
        while high - low > SAME_TIME * horizon / 4:
            cuts = np.linspace(low, high, 17)
            steps = np.diff(values(cuts), axis=0)
            chosen = shared(steps - np.median(steps, axis=0)).argmax()
            low, high = cuts[chosen], cuts[chosen + 1]
        if (
            shared(steps[chosen]) > surprises[gap] / 2
        ):  # a steep but smooth change has shrunk by now
            found.append((low, steps[chosen]))
    if not found:
        return []
    heights = np.cumsum([levels[0], *(jump for _, jump in found)], axis=0)
    return [(heights, np.array([0, *(time for time, _ in found)]))]


def _rates(table: Array, times: Array, middles: Array) -> Array:
    """Returns the table's values between the jumps, and their squares. Its knots are at `times`."""
    way = np.sign(times[-1] - times[0]) or 1
    rows = (np.searchsorted(way * times, way * middles) - 1).clip(0)
    values = table.reshape(len(times), -1)[rows]
    return np.hstack([values, values**2])


def _placeholders(tensor: Tensor) -> set[str]:
    """Returns the names of the arguments that a traced tensor is made from."""
    seen, waiting = set[tf.Operation](), [tensor.op] if tf.is_symbolic_tensor(tensor) else []
    while waiting:
        if (op := waiting.pop()) not in seen:
            seen.add(op)
            waiting += [part.op for part in op.inputs]
    return {op.name for op in seen if op.type == "Placeholder"}
