"""`EarlyExercise`: u is never below an obstacle h, at any time or on some dates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.solution import ExercisePenalty, Reporting, Solution
from keras_shotgun.basics import Array, Tensor
from keras_shotgun.findings import Findings
from keras_shotgun.paths.sample import Sample
from keras_shotgun.paths.shots import shot_residuals
from keras_shotgun.pilot.roles import Calibrated
from keras_shotgun.pilot.source import slopes_where_flat
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDEAdapter, State, dates, evaluate, gradient_of, operator
from keras_shotgun.problem.coefficients import Coefficient, function_or_number
from keras_shotgun.problem.term import Steering, StoppingRight, Term
from keras_shotgun.terms.early_exercise.bounds import DualBounds
from keras_shotgun.training.blocks import AddsBlocks, Batch, Block

# Of u's scale: where stopping pays nothing, a solution this far below zero is within its own error.
_MARGIN = 0.02
# Times the equation's own rate. More has less bias, but turns the network's error into a bias.
_PENALTY_RATE = 30
# Far out is where u has grown by this factor. A tenth of the points are, so they weigh more.
_FAR_GROWTH, _FAR_WEIGHT = 3.0, 1e5


class Obstacle(StoppingRight, ExercisePenalty, Calibrated, Reporting, AddsBlocks):
    """Exercise at any time is a penalty in the residual, and on dates a part of u's jump."""

    order, output_widths = 0, {"exercise": 1}

    def __init__(self, equation: PDEAdapter, terms: Any) -> None:
        super().__init__(equation, terms)
        ((self.place, term),) = terms.items()
        self.any_time = term.times is None

    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        return self.equation.call(f"{self.place}.value", t=t, x=x)

    def is_allowed(self, t: Tensor) -> Tensor:
        horizon = self.equation.horizon
        return tf.ones_like(t, "bool") if self.any_time else dates.is_on(self.dates, horizon, t)

    def is_taken(self, state: State, scale: Tensor) -> Tensor:
        """Returns whether to stop, if `state.u` is the value of going on, and `scale` u's size.

        Nobody stops for nothing, unless that ends a cost.
        """
        value = self.obstacle(state.t, state.x)
        running_cost = self.equation.source(state._replace(u=0 * value, grad_u=0 * state.x))
        worthwhile = (value != 0) | (running_cost > 0) | (state.u < -_MARGIN * scale)
        return self.is_allowed(state.t) & (value >= state.u) & worthwhile

    def constrain(self, t: Tensor, x: Tensor, u: Tensor, scale: Tensor = None) -> Tensor:
        value = self.obstacle(t, x)
        if scale is not None:
            return tf.where(self.is_taken(State(t, x, u), scale), value, u)
        return tf.where(self.is_allowed(t), tf.maximum(u, value), u)

    def outputs(self, solution: Solution, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        equation, seen = self.equation, []

        def going_on(_: StoppingRight, x: Tensor, u: Tensor) -> Tensor:
            seen.append(State(t, x, u))
            return u

        def after(t: Tensor, x: Tensor) -> Tensor:
            u = solution.call(equation.just_after(t), x)
            if equation.timed:
                u = tf.where(t < equation.horizon, u, equation.call("terminal", x=x))
            return u

        dates.across(equation, t, x, lambda x: after(t, x), going_on, after)
        state = seen[0]
        if equation.playing(Steering):
            state = state._replace(
                control=solution.state(equation.just_after(t), state.x, True)[0].control
            )
        return {"exercise": self.is_taken(state, solution.scale_at(x)) & equation.is_alive(t, x)}

    def solution_variance(self, t: Tensor, x: Tensor, level: float, variance: Array) -> Array:
        # g may be nothing like the obstacle, so u is taken to vary at least half as much as that.
        return np.maximum(variance, np.var(np.maximum(self.obstacle(t, x), level), dtype=float) / 4)

    def calibrate(self, plan: Plan, findings: Findings, sample: Sample) -> tuple[Plan, Findings]:
        if self.any_time:
            discount = np.median(np.nan_to_num(slopes_where_flat(sample)[0])).clip(0)
            rate = _PENALTY_RATE * (1 / plan.time_scale + 2 * discount)
            if self.equation.discount:  # no horizon cuts the bias short, which the rate divides
                rate *= 2
            plan = plan.with_term_options(exercise_rate=float(rate))
        return replace(plan, boundary_layer=plan.boundary_layer or self.equation.timed), findings

    def penalty(
        self, inputs: Inputs, state: State, shots: Tensor, dt: Tensor, of_terms: Tensor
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
        stopped = evaluate(value, state.t, state.x, needs_gradient)
        stopped = state._replace(u=stopped.u, grad_u=stopped.grad_u)
        waiting = shot_residuals(equation, value, stopped.u, stopped, shots, dt, bounds.zero_limits)
        local = -tf.reduce_mean(waiting, axis=0)
        loss = tf.stop_gradient(local - of_terms)  # a jump or a switch leads to u, and not to h
        penalty = tf.nn.relu(loss / 2 + self.state["exercise_rate"] * (stopped.u - state.u)[:, 0])
        # Where waiting is free, as out of the money, it would only turn errors into a bias.
        return penalty * tf.cast(local != 0, equation.dtype)

    def blocks(self, batch: Batch) -> list[Block]:
        """Where u grows like one price for ever, far out it is at most the obstacle's linear part.

        Without that bound, any multiple of the value of waiting that stays above the obstacle
        would solve the equation too.
        """
        equation, state = self.equation, batch.state
        if "growth_weights" not in self.state or equation.dim > 1 or not self.any_time:
            return []
        value, slope = gradient_of(lambda x: self.obstacle(state.t, x), state.x)
        highest = value + tf.abs(value - slope * state.x)
        # The bound needs waiting to lose, even at the obstacle's own rate of growth.
        stopped = State(state.t, state.x, value, slope, state.control)
        loses = equation.source(stopped) > operator.transport(equation, stopped)
        growth = equation.growth(state.x)
        holds = loses & (growth > _FAR_GROWTH) & (self.state["growth_power"] == 1)
        gaps = tf.nn.relu(state.u - highest) / (growth * batch.solution.scale)
        return [Block("far", tf.transpose(gaps), _FAR_WEIGHT * tf.cast(holds[:, 0], gaps.dtype))]

    def stopping_bounds(self, solution: Solution) -> DualBounds:
        def offer(state: State) -> tuple[Tensor, Tensor]:
            gain = self.obstacle(state.t, state.x) - state.u
            gain = tf.where(self.is_allowed(state.t), gain, -np.inf + 0 * state.t)
            return gain, self.is_taken(state, solution.scale_at(state.x))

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
            times = dates.checked_times(times, " Leave it out to allow exercise at any time.")
        super().__init__(value=function_or_number("value", value), times=times)

    def _coefficients(self) -> list[Coefficient]:
        return [Coefficient("value", self.value, ("t", "x"), "value")]

    def _check(self, horizon: float | None, others: Sequence[Term]) -> None:
        if any(isinstance(other, EarlyExercise) for other in others):
            raise ValueError(
                "`terms` may hold one EarlyExercise. Give that one the larger `value`."
            )
