"""Dates on which u jumps in time: their checks, and what all the terms do across one.

On a date, each term that has it may move x, and then turns the value of going on into the value
before. A time on a date is before it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor, arguments
from keras_shotgun.problem.state import Field, State
from keras_shotgun.problem.term import DatedJump, StoppingRight, Term

if TYPE_CHECKING:
    from keras_shotgun.problem.adapter import PDEAdapter

# Of the horizon: times that differ by a few float32 roundings are the same.
SAME_TIME = 5e-7
# Of the horizon: rounding to float32 may leave a time so far beyond it, or short of it.
TIME_SLACK = 1e-6
# Of the horizon: closer dates leave no room for shots.
_CLOSEST = 2.5e-4

# What stands for a term's right to stop: a function of its effect, x, and the value of going on.
Stopping = Callable[[StoppingRight, Tensor, Tensor], Tensor]


def checked_times(times: Any, without: str) -> Array:
    """Returns a term's `times` in order. `without` says what leaving them out would mean."""
    times = arguments.years("times", times)
    if times.ndim > 1 or not times.size:
        raise ValueError(f"`times` must list at least one date, got shape {times.shape}.{without}")
    return np.unique(times)


def check_dates(term: Term, horizon: float | None, others: Sequence[Term]) -> None:
    """Raises if a term's dates lie outside the horizon, or too close to any others."""
    name = type(term).__name__
    if term._times is None:
        return
    if horizon is None:
        raise ValueError(f"The `times` of {name} need a `horizon`. Remove them.")
    outside = np.abs(term._times - term._times.clip(0, horizon)) > SAME_TIME * horizon
    if outside.any():
        raise ValueError(
            f"The `times` of {name} must lie in [0, {horizon:g}], from the start to the horizon; "
            f"got {term._times[outside][0]:g}. Give them in the units of `horizon`."
        )
    every = np.concatenate([each._times for each in (term, *others) if each._times is not None])
    gaps = np.diff(np.sort(every)) / horizon
    if ((gaps > SAME_TIME) & (gaps < _CLOSEST - SAME_TIME)).any():
        raise ValueError(
            f"Some `times` of {name} are less than {_CLOSEST * horizon:g} apart, or from those of "
            "another term. Merge them: terms that share a date act in the order listed."
        )


def merged(dates: Any, horizon: float) -> Array:
    """Returns the distinct dates in order, with those next to an end of the horizon on it."""
    dates, slack = np.sort(np.asarray(dates, float)), 4 * SAME_TIME * horizon
    for end in (0, horizon):
        dates[np.abs(dates - end) < slack] = end
    return dates[np.diff(dates, prepend=-np.inf) > slack]


def next_date(dates: Array, horizon: float, t: Tensor) -> Tensor:
    """Returns the first of the `dates` that is not before each time, or else the last: (n, 1)."""
    limits = (dates[:-1] + SAME_TIME * horizon).astype(t.dtype.name)
    passed = tf.reduce_sum(tf.cast(tf.stop_gradient(t) > limits, "int32"), axis=1, keepdims=True)
    return tf.gather(dates.astype(t.dtype.name), passed)


def is_on(dates: Array, horizon: float, t: Tensor) -> Tensor:
    """Returns whether each time is on one of the `dates`, and not yet just after it: (n, 1)."""
    return tf.abs(next_date(dates, horizon, t) - t - SAME_TIME * horizon) <= 2 * SAME_TIME * horizon


def snapped(dates: Array, horizon: float, t: Tensor) -> Tensor:
    """Returns `t`, with each time that is one of the `dates` but for rounding set to that date."""
    middles = ((dates[1:] + dates[:-1]) / 2).astype(t.dtype.name)
    place = tf.reduce_sum(tf.cast(t > middles, "int32"), axis=1, keepdims=True)
    nearest = tf.gather(dates.astype(t.dtype.name), place)
    return tf.where(tf.abs(t - nearest) <= 4 * SAME_TIME * horizon, nearest, t)


def _moves(equation: PDEAdapter, t: Tensor, x: Tensor) -> tuple[list[tuple[Any, ...]], Tensor]:
    """Returns (place, effect, whether it acts, its date, x) for each dated term, and the last x."""
    stages = []
    for place, dates in equation.dates_of.items():
        effect, date = equation.effect_of(place), next_date(dates, equation.horizon, t)
        stages.append((place, effect, acts := is_on(dates, equation.horizon, t), date, x))
        if isinstance(effect, DatedJump) and (moved := effect.move(place, date, x)) is not None:
            x = tf.where(acts, equation.wrap(moved), x)
    return stages, x


def across(
    equation: PDEAdapter,
    t: Tensor,
    x: Tensor,
    after: Callable[[Tensor], Tensor],
    stopping: Stopping | None = None,
    others: Field | None = None,
) -> Tensor:
    """Returns u at (t, x), from the function of x that it is just `after`. Any t will do.

    In a system, `others` gives the same for any unknown and time. By default they are guessed.
    """
    stopping = stopping or (lambda effect, x, u: effect.constrain(t, x, u))
    stages, moved = _moves(equation, t, x)
    u, seen = after(moved), _unknowns_at_stages(equation, t, x, others)
    for place, effect, acts, date, there in reversed(stages):
        if isinstance(effect, StoppingRight):
            u = stopping(effect, there, u)
        else:
            state = State(date, there, u, all_u=seen.get(place))
            u = tf.where(acts, effect.value_before(place, state), u)
    for right in equation.playing(StoppingRight):
        if not len(right.dates):
            u = stopping(right, x, u)
    return u


def _unknowns_at_stages(
    equation: PDEAdapter, t: Tensor, x: Tensor, after: Field | None
) -> dict[str, Tensor]:
    """Returns every unknown of a system just after each dated term, by its place: (n, k)."""
    reading = {k.partition(".")[0] for k, names in equation.names.items() if "all_u" in names}
    if not ((unknowns := equation.unknowns) and after and reading & equation.dates_of.keys()):
        return {}
    t, seen = tf.tile(t, (len(unknowns), 1)), {}
    stages, moved = _moves(equation, t, unknowns.each(x))
    u = after(t, moved)
    for place, effect, acts, date, there in reversed(stages):
        seen[place] = unknowns.side_by_side(u)
        if isinstance(effect, StoppingRight):
            u = effect.constrain(t, there, u)
        else:
            state = State(date, there, u, all_u=tf.tile(seen[place], (len(unknowns), 1)))
            u = tf.where(acts, effect.value_before(place, state), u)
    return seen


def moved_between(equation: PDEAdapter, start: Tensor, end: Tensor, x: Tensor) -> Tensor:
    """Returns `x` after the moves of the dates from `start` up to, but not on, `end`."""
    dates = equation.moving_dates.astype(equation.dtype)
    first, last = (
        tf.reduce_sum(tf.cast(dates < t - 3 * SAME_TIME * equation.horizon, "int32"), 1, True)
        for t in (start, end)
    )

    def move(index: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        moved = _moves(equation, tf.gather(dates, tf.minimum(index, len(dates) - 1)), x)[1]
        goes = (index < last) & equation.is_alive(end, moved)
        return index + 1, tf.ensure_shape(tf.where(goes, moved, x), x.shape)

    return tf.while_loop(lambda index, _: tf.reduce_any(index < last), move, (first, x))[1]
