"""What a path of the linearised equation meets on a date."""

from typing import Any, NamedTuple

import tensorflow as tf

from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.problem import State, dates


class DateCrossing(NamedTuple):
    """The error before a date is `gap` plus `factor` times that after it, at `x`.

    A right to stop is left out of both. It is met in the state `going_on`, where a gain counts for
    `stop_factor`.
    """

    x: Tensor
    gap: Tensor
    factor: Tensor
    going_on: State
    stop_factor: Tensor


def cross_date(solution: Solution, t: Tensor, x: Tensor, stream: Stream) -> DateCrossing:
    """Off the dates, it changes nothing."""
    equation, seen = solution.inputs.equation, dict[str, Any]()
    later = equation.just_after(t)
    with tf.GradientTape(watch_accessed_variables=False) as tape:

        def network(t: Tensor, x: Tensor) -> Tensor:
            with tape.stop_recording():
                seen["x"], seen["after"] = x, solution.call(t, x)
            tape.watch(seen["after"])
            return seen["after"]

        def pass_by(_: Any, x: Tensor, u: Tensor) -> Tensor:
            seen["state"] = State(t, x, tf.identity(u))
            tape.watch(seen["state"].u)
            return seen["state"].u

        def others(t: Tensor, x: Tensor) -> Tensor:
            with tape.stop_recording():
                seen["others"] = solution.extended(equation.just_after(t), x)
            tape.watch(seen["others"])
            return seen["others"]

        after = equation.extended(network) if len(equation.moving_dates) else network
        u = dates.across(equation, t, x, lambda x: after(later, x), pass_by, others)
    going_on = seen.get("state", State(t, x, u))
    read = [seen["after"], going_on.u, seen.get("others", u)]
    factor, stop_factor, of_others = tape.gradient(u, read, unconnected_gradients="zero")
    gap, factor = (
        tf.where(later > t, u - solution.call(t, x), 0 * t),
        tf.where(later > t, factor, 1),
    )
    if (unknowns := equation.unknowns) and "others" in seen:
        factors = unknowns.markers(x) * factor
        factors += tf.where(later > t, unknowns.side_by_side(of_others), 0)
        sizes = equation.term_state["unknown_sizes"]
        seen["x"], factor = unknowns.chosen(seen["x"], factors, sizes, stream)
    return DateCrossing(seen["x"], gap, factor, going_on, stop_factor)
