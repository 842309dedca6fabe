"""The policy beside a quadratic first solution: its feedback, corrected by one step of Newton's."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.findings import TINY, Findings
from keras_shotgun.paths.sample import Sample
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDEAdapter, State
from keras_shotgun.problem.quadratic import Quadratic
from keras_shotgun.terms.control.hamiltonian import first_order_slope
from keras_shotgun.terms.control.iteration import PolicyIteration
from keras_shotgun.training.blocks import Batch, Block

# Of the way from a bound to the control at the centre: the clearance kept from a singular bound.
_CLEARANCE = 0.05
# The cost's curvature along a step may differ from that at the centre by up to this factor.
_MOST_STRETCH = 4.0


class CorrectedFeedback(PolicyIteration):
    """It follows grad u at once, and has nothing to learn. Saved solvers depend on its formula."""

    @property
    def quadratic(self) -> Quadratic:
        assert self.equation.quadratic
        return self.equation.quadratic

    def prepare(self, starts: Array | None, draw: Callable[[PDEAdapter], Sample]) -> dict[str, Any]:
        return {"resting_control": np.mean(self.quadratic.numbers["control"][:, 0], axis=0)}

    def calibrate(self, plan: Plan, findings: Findings, sample: Sample) -> tuple[Plan, Findings]:
        """A control's unit is the change that would cost u's own scale over the horizon."""
        signs = Stream.start(0, 6, tf.range(len(sample.t))).signs(
            self.term.dim, self.equation.dtype
        )
        softness = np.abs(np.mean(signs * self.quadratic.times("newton", sample.t, signs), axis=0))
        units = np.sqrt(softness * float(findings.scales.u_scale[0]) / plan.time_scale)
        return plan, findings.with_numbers({"control_units": units})

    def near_quadratic(self, state: State) -> Tensor:
        """This is exact where the Hamiltonian is quadratic in the control, and no bound holds."""
        equation, centre = self.equation, self.quadratic.at("control", state.t)

        def slope_at(control: Tensor) -> Tensor:
            return first_order_slope(equation, state._replace(control=control))

        def limit(bound: Array) -> Tensor:
            if not np.isfinite(bound).any():
                return 0 * centre + bound
            edge = tf.where(np.isfinite(bound), bound.astype(equation.dtype), centre)
            clear = bound + _CLEARANCE * (centre - edge)
            return tf.where(tf.math.is_finite(slope_at(edge)), 0 * centre + bound, clear)

        low, high = limit(self.term.low), limit(self.term.high)
        first = tf.minimum(tf.maximum(self.quadratic.control(state.t, state.x), low), high)
        slope = slope_at(first)
        trial = first - self.quadratic.times("newton", state.t, slope)
        step = tf.minimum(tf.maximum(trial, low), high) - first
        # The secant method along the step allows for another curvature than the centre's.
        before, halfway = (
            self.term._sense * tf.reduce_sum(part * step, axis=1, keepdims=True)
            for part in (slope, slope_at(first + step / 2))
        )
        length = before / 2 / tf.maximum(before - halfway, TINY)
        length = tf.clip_by_value(length, 1 / _MOST_STRETCH, _MOST_STRETCH)
        return tf.minimum(tf.maximum(first + length * step, low), high)

    def decide(self, solution: Solution, state: State) -> State:
        held = state.map(tf.stop_gradient)
        return state._replace(control=tf.stop_gradient(self.near_quadratic(held)))

    def layers(self, inputs: Inputs, seed: int) -> dict[str, Any]:
        return {}

    def blocks(self, batch: Batch) -> list[Block]:
        return []

    def first_control(self, state: State, progress: Tensor) -> Tensor:
        return state.control

    def limit_outliers(
        self, solution: Solution, state: State, residuals: Tensor
    ) -> tuple[State, Tensor]:
        return state, residuals

    def check_fit(self, solution: Solution, t: Tensor, x: Tensor) -> None:
        """Riccati's equation has shown that there is a best control."""
