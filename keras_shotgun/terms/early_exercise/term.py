"""`EarlyExercise`: u is never below an obstacle h, at any time or on some dates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.ansatz.walls import point_weights
from keras_shotgun.basics import Array, Stream, Tensor, arguments
from keras_shotgun.findings import Findings
from keras_shotgun.paths.sample import Sample
from keras_shotgun.paths.shots import shot_residuals
from keras_shotgun.pilot.source import slopes_where_flat
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDEAdapter, State, evaluate
from keras_shotgun.problem.adapter import SAME_TIME
from keras_shotgun.problem.coefficients import Coefficient, function_or_number
from keras_shotgun.problem.term import Effect, Term
from keras_shotgun.terms.early_exercise.bounds import DualBounds
from keras_shotgun.training.blocks import Batch, Block

# Of the horizon: closer dates leave no room for shots.
_CLOSEST_DATES = 2.5e-4
# Of u's scale: where stopping pays nothing, a solution this far below zero is within its own error.
_MARGIN = 0.02
# Times the equation's own rate. More has less bias, but turns the network's error into a bias.
_PENALTY_RATE = 30
# Up to so many dates, u differs enough between their two sides to hold one side fixed.
_FEW_DATES = 8


class Obstacle(Effect):
    """Exercise at any time is a penalty in the residual, and on dates a block of the loss."""

    order, has_obstacle, output_widths = 0, True, {"exercise": 1}

    def __init__(self, equation: PDEAdapter, terms: Any) -> None:
        super().__init__(equation, terms)
        ((self.place, term),) = terms.items()
        self.any_time = term.times is None
        if not self.any_time:
            dates = np.sort(equation.users_time(term.times))
            slack = 4 * SAME_TIME * equation.horizon
            for end in (0, equation.horizon):
                dates[np.abs(dates - end) < slack] = end
            self.dates = dates[np.diff(dates, prepend=-np.inf) > slack]

    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        return self.equation.call(f"{self.place}.value", t=t, x=x)

    def is_allowed(self, t: Tensor) -> Tensor:
        return tf.ones_like(t, "bool") if self.any_time else self.equation.is_among(self.dates, t)

    def is_taken(self, state: State, scale: Tensor) -> Tensor:
        """Returns whether to stop, if `state.u` is the value of going on, and `scale` u's size.

        Nobody stops for nothing, unless that ends a cost.
        """
        value = self.obstacle(state.t, state.x)
        running_cost = self.equation.source(state._replace(u=0 * value, grad_u=0 * state.x))
        worthwhile = (value != 0) | (running_cost > 0) | (state.u < -_MARGIN * scale)
        return self.is_allowed(state.t) & (value >= state.u) & worthwhile

    def constrain(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        value = self.obstacle(t, x)
        return tf.where(self.is_allowed(t) & (value > u), value, u)

    def outputs(self, solution: Solution, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        equation = self.equation
        state = solution.state(equation.just_after(t), x, equation.is_steered)[0]._replace(t=t)
        if equation.timed:
            g = equation.call("terminal", x=x)
            state = state._replace(u=tf.where(t < equation.horizon, state.u, g))
        return {"exercise": self.is_taken(state, solution.scale) & equation.is_alive(t, x)}

    def solution_variance(self, t: Tensor, x: Tensor, level: float, variance: Array) -> Array:
        # g may be nothing like the obstacle, so u is taken to vary at least half as much as that.
        return np.maximum(variance, np.var(np.maximum(self.obstacle(t, x), level), dtype=float) / 4)

    def calibrate(self, plan: Plan, findings: Findings, sample: Sample) -> tuple[Plan, Findings]:
        if len(self.equation.dates) and not plan.network_options:
            raise ValueError(
                "u jumps at the `times` of EarlyExercise, which only the default network can do. "
                "Leave `network` at None."
            )
        if self.any_time:
            discount = np.median(np.nan_to_num(slopes_where_flat(sample)[0])).clip(0)
            rate = _PENALTY_RATE * (1 / plan.time_scale + 2 * discount)
            plan = plan.with_term_options(exercise_rate=float(rate))
        return replace(plan, boundary_layer=plan.boundary_layer or self.equation.timed), findings

    def penalty(
        self, inputs: Inputs, state: State, shots: Tensor, dt: Tensor, stream: Stream | None
    ) -> Tensor:
        """(q / 2 + rate (h - u))⁺, where q = source - L h is the rate at which waiting loses.

        Where one should stop, u settles q / (2 rate) below h. Without q it would settle twice as
        far below, and so would u everywhere else; with half of q, that first-order bias cancels.
        The penalty is free of the noise in L u, which a maximum of two branches would make a bias.
        """
        if not self.any_time:
            return 0.0
        equation, bounds = self.equation, inputs.findings.bounds

        def value(t: Tensor, x: Tensor) -> Tensor:
            return self.obstacle(t, bounds.reflect(equation.wrap(x)))

        needs_gradient = equation.paths_need_gradient or equation.source_needs_gradient
        stopped = evaluate(value, state.t, state.x, needs_gradient)._replace(control=state.control)
        waiting = shot_residuals(equation, value, stopped.u, stopped, shots, dt, bounds.zero_limits)
        if stream is not None:
            waiting += equation.generator(value, stopped, stopped.u, stream, 1, False)
        loss = tf.stop_gradient(-tf.reduce_mean(waiting, axis=0))
        penalty = tf.nn.relu(loss / 2 + self.state["exercise_rate"] * (stopped.u - state.u)[:, 0])
        # Where waiting is free, as out of the money, it would only turn errors into a bias.
        return penalty * tf.cast(loss != 0, equation.dtype)

    def network_calls(self, shots: int) -> int:
        return 2 * bool(len(self.equation.dates))

    def blocks(self, batch: Batch) -> list[Block]:
        """On each date, u is the larger of the obstacle and u just after it."""
        equation, solution, dates = self.equation, batch.solution, self.equation.dates
        if not len(dates):
            return []
        t, x, *_ = batch.points.dated or batch.sampler.on_dates(batch.stream.fork(7))
        before, after = solution.varying(t, x), solution.varying(equation.just_after(t), x)
        # If the kink pulls on the far side, it biases u upwards. But between many dates the two
        # sides are nearly one function, and a loss that moves only one of them diverges.
        fixed, held = tf.stop_gradient(after), min(_FEW_DATES / len(dates), 1) ** 2
        if not batch.is_exact:
            after = held * fixed + (1 - held) * after if held < 1 else fixed
        taken = self.is_taken(State(t, x, solution.offset + after), solution.scale)
        gaps = before - tf.where(taken, self.obstacle(t, x) - solution.offset, after)
        # The gaps of all dates add up in u, as a residual does over the horizon. A few dates
        # each weigh as much as the terminal condition.
        weights = max(len(dates) ** 2 / 4, 3) * point_weights(solution.inputs, t, x)
        return [Block("dates", tf.transpose(gaps / solution.scale), weights)]

    def stopping_bounds(self, solution: Solution) -> DualBounds:
        def offer(state: State) -> tuple[Tensor, Tensor]:
            gain = self.obstacle(state.t, state.x) - state.u
            gain = tf.where(self.is_allowed(state.t), gain, -np.inf + 0 * state.t)
            return gain, self.is_taken(state, solution.scale)

        return DualBounds(offer, self.any_time)


class EarlyExercise(Term):
    """One may stop and receive value(t, x), so u is never below it where that is allowed.

    Args:
        value: A number, or a function that may name `t` and `x`.
        times: The dates on which one may stop, for a Bermudan option. None is any time.
    """

    _effect = Obstacle

    def __init__(self, value: Any, times: Any = None) -> None:
        if times is not None:
            times = arguments.finite_array("times", times).astype(float)
            if times.ndim > 1 or not times.size:
                raise ValueError(
                    f"`times` must list at least one date, got shape {times.shape}. Leave it out "
                    "to allow exercise at any time."
                )
            times = np.unique(times)
        super().__init__(value=function_or_number("value", value), times=times)

    def _coefficients(self) -> list[Coefficient]:
        return [Coefficient("value", self.value, ("t", "x"), "value")]

    def _numbers(self) -> dict[str, Array]:
        return {} if self.times is None else {"times": self.times}

    def _check(self, horizon: float | None, others: Sequence[Term]) -> None:
        if any(isinstance(other, EarlyExercise) for other in others):
            raise ValueError(
                "`terms` may hold one EarlyExercise. Give that one the larger `value`."
            )
        if self.times is None:
            return
        if horizon is None:
            raise ValueError("The `times` of EarlyExercise need a `horizon`. Remove them.")
        outside = np.abs(self.times - self.times.clip(0, horizon)) > SAME_TIME * horizon
        if outside.any():
            raise ValueError(
                f"The `times` of EarlyExercise must lie in [0, {horizon:g}], from the start to the "
                f"horizon; got {self.times[outside][0]:g}. Give them in the units of `horizon`."
            )
        gaps = np.diff(self.times) / horizon
        if ((gaps > SAME_TIME) & (gaps < _CLOSEST_DATES)).any():
            raise ValueError(
                f"Some `times` of EarlyExercise are less than {_CLOSEST_DATES * horizon:g} apart. "
                "Merge them, or leave `times` out to allow exercise at any time."
            )
