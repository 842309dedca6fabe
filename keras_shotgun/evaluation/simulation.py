"""Paths under the fitted decisions, and what each one pays or costs.

A source that is nonlinear is replaced by its tangent at the network: its slope in u is a discount,
its slope in grad u steers the path, and the rest is a running cost. For a control that is written
by hand as a source in grad u, those are just the best control and its cost.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor, full_precision, traced
from keras_shotgun.basics.randomness import TEST_STEP
from keras_shotgun.error.crossings import bridge_depths
from keras_shotgun.paths.stepper import MovesPaths
from keras_shotgun.problem import PDEAdapter, State, dates, evaluate, operator
from keras_shotgun.problem.term import Nonlocal, StoppingRight, Wall
from keras_shotgun.problem.transforms.chosen import transformed
from keras_shotgun.training.memory import rows_in_memory
from keras_shotgun.training.path_model import PathModel

# Euler's steps in each piece of a quadratic first solution. They leave about 0.3 % of a cost.
_STEPS_IN_A_PIECE = 4


class Simulation(NamedTuple):
    """Paths at k even times, as `simulate` returns them.

    Attributes:
        t: The times, (k,).
        x: The states, (paths, k, dim). On a date it is the one before any event, and a path that
            has stopped keeps its last.
        u: The solver's value there, (paths, k). It is NaN after a path has stopped.
        control: The control, (paths, k, controls), likewise; or None without a `Control`.
        stopped: Whether a path has been exercised, called or knocked out by then, (paths, k).
        realised: All that each path paid or cost, discounted to its start, (paths,).
    """

    t: Array
    x: Array
    u: Array
    control: Array | None
    stopped: Array
    realised: Array


def check_simulable(equation: PDEAdapter) -> None:
    """Raises unless u is the mean of what paths in the user's own time realise."""
    unmet = [e for e in equation.playing(Nonlocal) if not isinstance(e, MovesPaths)]
    names = [type(term).__name__ for effect in unmet for term in effect.terms.values()]
    reasons = {
        "`unknowns`": equation.unknowns,
        "a `domain`": not equation.has_paths,
        "time that runs forward from an initial value": equation.users_time(0.0) != 0,
        f"the term {names[:1] and names[0]}": names,
    }
    for reason, holds in reasons.items():
        if holds:
            raise ValueError(
                f"`simulate` cannot follow an equation with {reason}. Use `estimate` to check its "
                "values."
            )


class Simulator:
    """Traces one step, for any number of paths."""

    def __init__(self, model: PathModel) -> None:
        self.model, self.solution, trained = model, model.solution, model.equation
        self.equation = equation = transformed(trained, "").calibrated(trained.term_state)
        stepper = model.sampler.stepper
        self.stepper = replace(stepper, equation=equation, rebounds=False, for_training=False)
        signature = [tf.TensorSpec((None, n), model.dtype) for n in (1, 1, equation.dim)]
        signature += [tf.TensorSpec((2,), "int64"), tf.TensorSpec((None,), "int32")]
        self._step = traced(self._advance, input_signature=signature)

    @full_precision()
    def __call__(self, starts: Array, time_steps: int, seed: int) -> Simulation:
        """Follows one path from each start, and sums what it pays, discounted to that start."""
        model, equation, count = self.model, self.equation, len(starts)
        shown, times = self._times(time_steps)
        controls, dim = equation.output_widths.get("control", 0), equation.stated.dim
        x, u, control = (
            np.full((count, len(shown), n), np.nan, model.dtype) for n in (dim, 1, controls)
        )
        stopped, realised = np.zeros((count, len(shown)), bool), np.zeros(count)
        here, weights, place = starts.astype(model.dtype), np.ones(count), 0
        batch = min(rows_in_memory(model, 8), 2**14)
        for number, (now, span) in enumerate(
            zip(times, np.diff(times, append=times[-1]), strict=True)
        ):
            is_shown = np.abs(now - shown[place]) <= 4 * dates.SAME_TIME * equation.horizon
            x[:, place], running = here[:, :dim], np.flatnonzero(weights)
            stopped[:, place] = weights == 0
            for rows in (
                np.split(running, range(batch, len(running), batch)) if len(running) else ()
            ):
                given = (np.full((len(rows), 1), value, model.dtype) for value in (now, span))
                found = self._step(
                    *given, here[rows], np.array([seed, number]), rows.astype("int32")
                )
                value, chosen, goes_on, paid, factor, here[rows] = (part.numpy() for part in found)
                if is_shown:
                    u[rows, place], control[rows, place] = value, chosen
                    stopped[rows, place] = ~goes_on[:, 0]
                realised[rows] += weights[rows] * paid[:, 0]
                weights[rows] *= factor[:, 0]
            place += int(is_shown)
        return Simulation(shown, x, u[..., 0], control if controls else None, stopped, realised)

    def _times(self, time_steps: int) -> tuple[Array, Array]:
        """Returns the times that are shown, and those of all steps, among which are the dates."""
        equation, model = self.equation, self.model
        shown = np.linspace(0, equation.horizon, time_steps + 1)
        substeps = -(-model.plan.substeps * model.settings.path_steps // time_steps)
        even = np.linspace(0, equation.horizon, time_steps * substeps + 1)
        same = 4 * dates.SAME_TIME * equation.horizon
        if quadratic := model.equation.quadratic:  # its feedback is stiff, and may have no noise
            ends = np.asarray(quadratic.numbers["times"], float)
            finer = np.linspace(ends[:-1], ends[1:], _STEPS_IN_A_PIECE, endpoint=False).ravel()
            even = np.union1d(even, finer[np.abs(finer[:, None] - even).min(axis=1) > same])
        gaps = np.abs(even[:, None] - equation.dates).min(axis=1, initial=np.inf)
        return shown, np.union1d(even[gaps > same], equation.dates)

    def _advance(
        self, t: Tensor, span: Tensor, x: Tensor, counters: Tensor, rows: Tensor
    ) -> tuple[Tensor, ...]:
        """Returns u, the control, whether a path goes on, its pay, its discount and its end."""
        equation, is_end = self.equation, span == 0
        stream = Stream.start(counters[0], TEST_STEP - counters[1], rows)
        u, paid, factor, moved = self._on_date(t, x, is_end)
        later = equation.just_after(t)
        state = evaluate(self.solution.smooth, later, moved, True)
        control = x[:, :0]
        if "control" in equation.output_widths:
            control = self.solution.state(later, moved, True)[0].control
            state = state._replace(control=control)
        running, discount, end = self._between_dates(state, span, stream)
        last = equation.call("terminal", x=moved) if equation.timed else state.u
        paid += tf.where(factor == 0, 0 * factor, factor * tf.where(is_end, last, running))
        goes_on = factor != 0
        return (
            u,
            control,
            goes_on,
            paid,
            tf.where(goes_on, factor * discount, 0),
            tf.where(goes_on, end, x),
        )

    def _on_date(self, t: Tensor, x: Tensor, is_end: Tensor) -> tuple[Tensor, ...]:
        """Returns u; its tangent `paid` + `factor` v in the value v after any terms; and x."""
        equation, seen = self.equation, dict[str, Any]()
        with tf.GradientTape(watch_accessed_variables=False) as tape:

            def after(moved: Tensor) -> Tensor:
                with tape.stop_recording():
                    u = self.solution.smooth(equation.just_after(t), moved)
                    if equation.timed:
                        u = tf.where(is_end, equation.call("terminal", x=moved), u)
                tape.watch(u)
                seen.update(x=moved, u=u)
                return u

            def stopping(right: StoppingRight, x: Tensor, u: Tensor) -> Tensor:
                return right.constrain(t, x, u, self.solution.scale_at(x))

            u = dates.across(equation, t, x, after, stopping)
            for wall in equation.playing(Wall):
                u = wall.beyond_walls(t, seen["x"], u, 0.0)
        factor = tape.gradient(u, seen["u"], unconnected_gradients="zero")
        return u, tf.where(factor == 0, u, u - factor * seen["u"]), factor, seen["x"]

    def _between_dates(self, state: State, span: Tensor, stream: Stream) -> tuple[Tensor, ...]:
        """Returns what a step pays, its discount, which is zero at a barrier, and where it ends."""
        equation, stepper = self.equation, self.stepper
        rate, by_gradient = operator.source_slopes(equation, state)
        tangent = rate * state.u + tf.reduce_sum(by_gradient * state.grad_u, axis=1, keepdims=True)
        paid = span * tf.exp(-rate * span / 2) * (tangent - equation.source(state))
        discount = tf.exp(-rate * span)
        shift = -span * by_gradient
        if equation.quadratic:
            shift += equation.quadratic.bend(state.t, span, state.x)
        end = stepper.step(state, span, stepper.increment(stream.fork(0), span), shift)
        for wall in equation.playing(Wall):

            def levels(t: Tensor, x: Tensor, wall: Wall = wall) -> Tensor:
                return tf.concat(wall.levels(t, x), axis=1)

            depths, _, when, where = bridge_depths(
                equation, levels, state, span, end, stream.fork(1)
            )
            touched = tf.reduce_any(depths > 0, axis=1, keepdims=True) & (span > 0)
            paid += tf.where(touched, discount * wall.value_at_touch(when, where), 0)
            discount, end = tf.where(touched, 0 * discount, discount), tf.where(touched, where, end)
        for effect in equation.playing(MovesPaths):
            moved = effect.after_step(stepper, state, span, end, stream.fork(2))
            end = tf.where(discount > 0, moved, end)
        return paid, discount, end
