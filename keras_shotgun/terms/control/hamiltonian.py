"""How H = drift . grad u + 1/2 Tr(sigma sigma^T Hess u) - source depends on the control."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.error.derivatives import difference_step
from keras_shotgun.findings import TINY
from keras_shotgun.paths.shots import frames
from keras_shotgun.problem import Field, PDEAdapter, State, gradient_of
from keras_shotgun.problem.operator import noise_and_curvature

RUNAWAY = (
    "The best `control` runs away: more of it always does better. Give `Control` bounds, `low` and "
    "`high`, or give the control a cost; and check `goal`, and that a cost enters `source` with a "
    "minus sign."
)
# Training cannot tell a problem without an optimum from its own failure.
RAN_AWAY = (
    "The fit failed: the learned `control` runs away. If more of it always does better, give "
    "`Control` bounds or a cost, and check `goal`, and that a cost enters `source` with a minus "
    "sign. If the problem is sound, wide bounds still help the fit; or try another `random_state`, "
    "a `spread`, or `pdes.LogTransform`."
)
# The lengths of trial steps, in the control's units. The last two tell whether H is bounded.
_LADDER = (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1, 2, 4, 32, 256, 4096)


def first_order(equation: PDEAdapter, state: State) -> Tensor:
    """The part of H that needs no Hessian, (n, 1)."""
    transport = tf.reduce_sum(equation.drift(state) * state.grad_u, axis=1, keepdims=True)
    return transport - equation.source(state)


def first_order_slope(equation: PDEAdapter, state: State) -> Tensor:
    """Returns the derivative in the control of μ · ∇u - f."""
    return gradient_of(lambda a: first_order(equation, state._replace(control=a)), state.control)[1]


def slope_and_change(equation: PDEAdapter, state: State, units: Tensor) -> tuple[Tensor, Tensor]:
    """`first_order_slope`, and by how much it falls over a fifth of the `units`."""
    slope = first_order_slope(equation, state)
    return slope, slope - first_order_slope(
        equation, state._replace(control=state.control + units / 5)
    )


def _changed(state: State, change: Tensor) -> State:
    return state._replace(grad_u=state.grad_u + change)


class Trials(NamedTuple):
    """Other controls than a state's: by how much each improves the two parts of H, (k, n)."""

    first: Array
    second: Array
    curvature: Array  # the second part itself, at the state's own control: (n,)

    def best_gains(self, second_factor: Array) -> Array:
        """Returns the most that a trial gains, with its second part scaled: (n,).

        The longest steps count only where the gain has turned, and not for a wrong curvature of u.
        """
        gains = self.first + second_factor * self.second
        gains[-3:] *= gains[-1] < 0
        return np.nanmax(gains, axis=0, initial=0)

    def unbounded_share(self) -> float:
        """Returns the share of points where the gain still grows at the longest step."""
        before, last = (self.first + self.second)[-2:]
        return float(np.mean((before > 0) & (last >= np.minimum(1.5 * before, 1e100))))


@dataclass(frozen=True)
class Hamiltonian:
    """For the function `field`, with `directions` (k n, noise_dim) for the trace at n points."""

    equation: PDEAdapter
    term: Any
    field: Field
    directions: Tensor
    spacing: float | None
    units: Tensor

    @classmethod
    def of(cls, solution: Solution, term: Any, stream: Stream, count: int) -> Hamiltonian:
        """Returns the solution's, with a frame of `count` directions for each row of `stream`."""
        equation, spacing = solution.inputs.equation, difference_step(solution.inputs.plan)
        directions = frames(stream, count, equation.noise_dim, equation.dtype)
        units = equation.term_state["control_units"]
        return cls(equation, term, solution.varying, directions, spacing, units)

    def slope(self, state: State, change: Tensor = 0.0) -> Tensor:
        """The derivative in the control, signed to lead to the goal. `change` adds to grad u."""
        equation, control = self.equation, self.term
        if "control" not in equation.names["diffusion"]:
            return control._sense * first_order_slope(equation, _changed(state, change))
        # Where a bound switches the noise off, the slope would vanish on it.
        inside = (
            bound + s * self.units for bound, s in ((control.low, 0.02), (control.high, -0.02))
        )
        state = state._replace(control=tf.clip_by_value(state.control, *inside))
        each = self._repeated(state)
        _, bend = noise_and_curvature(equation, self.field, each, self.directions, self.spacing)
        second = gradient_of(
            lambda a: equation.diffusion(each._replace(control=a), self.directions) * bend,
            each.control,
        )[1]
        second = tf.reduce_mean(tf.reshape(second, (-1, *state.control.shape)), axis=0)
        return control._sense * (first_order_slope(equation, _changed(state, change)) + second)

    def trials(self, state: State, change: Tensor = 0.0) -> Trials:
        """At the two far corners of the bounds, and at steps of many lengths along the slope."""
        equation, control = self.equation, self.term
        slope, at = self.slope(state, change), state.control
        blocked = ((at >= control.high) & (slope > 0)) | ((at <= control.low) & (slope < 0))
        slope = tf.where(blocked | ~tf.math.is_finite(slope), 0 * at, slope * self.units)
        way = self.units * slope / (tf.reduce_max(tf.abs(slope), 1, keepdims=True) + TINY)
        tried = [
            tf.where(np.isfinite(b), b.astype(equation.dtype), at)
            for b in (control.low, control.high)
        ]
        tried += [tf.clip_by_value(at + size * way, control.low, control.high) for size in _LADDER]
        parts = np.array([self._parts(state, other, change) for other in (at, *tried)], float)
        with np.errstate(invalid="ignore"):
            gains = control._sense * (parts[1:] - parts[0])
        gains = np.nan_to_num(gains, nan=-1e100, posinf=1e100, neginf=-1e100)
        return Trials(gains[:, 0], gains[:, 1], parts[0, 1])

    def _parts(self, state: State, control: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        stretch = tf.reduce_max(tf.abs(control - state.control) / self.units, 1, keepdims=True)
        state = state._replace(control=control)
        first = first_order(self.equation, _changed(state, change))[:, 0]
        if "control" not in self.equation.names["diffusion"]:
            return first, tf.zeros_like(first)
        each = self._repeated(state)
        spacing = self.spacing and self.spacing / tf.tile(
            1 + stretch, (len(each.x) // len(state.x), 1)
        )
        noise, curvature = noise_and_curvature(
            self.equation, self.field, each, self.directions, spacing
        )
        traces = tf.reshape(tf.reduce_sum(noise * curvature, axis=1), (-1, len(state.x)))
        return first, tf.reduce_mean(traces, axis=0) / 2

    def _repeated(self, state: State) -> State:
        return state.tiled(self.directions.shape[0] // state.x.shape[0])
