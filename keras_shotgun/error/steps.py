"""How the walker cuts time into steps: by the equation's local rates, or by a fixed grid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.problem import PDEAdapter, State
from keras_shotgun.problem.rates import local_rates
from keras_shotgun.problem.term import StoppingRight

# What a path may cost. What is left then is extrapolated, and counted as doubt.
MOST_STEPS = 400
# Of those, what `error_` spends on following a strong linearised drift.
_MOST_FOR_STEERING = 192
# On an infinite horizon, the first steps within the time in which the discount falls by e. Eight
# times as many, for a right to stop, still end within `MOST_STEPS`.
_PER_DISCOUNT = 20


class Tick(NamedTuple):
    """A node's `number`, how many times longer its step is, and the random streams of each node."""

    number: Tensor
    stride: Tensor
    streams: Callable[[Tensor], Stream]


class Node(NamedTuple):
    """Where a residual is read, its weight in the integral over time, and the step to the next."""

    t: Tensor
    share: Tensor
    span: Tensor
    carry: Tensor  # (n, 2): what the next node needs to know of this one


@dataclass(frozen=True)
class Steps:
    """At least `count` steps over the plan's `time_scale`, and shorter where the equation is fast.

    Each cell of time has its residual read at its start. A `precise` walk reads it at a random time
    in the cell, which has no bias, and makes two independent estimates. An obstacle needs that: the
    policy looks at the node, and the residual jumps where it stops.
    """

    inputs: Inputs
    count: int
    precise: bool = True
    # Whether all paths take the same number of steps, so that their batch keeps its shape.
    in_lockstep: ClassVar[bool] = False

    @staticmethod
    def are_needed(equation: PDEAdapter) -> bool:
        """Returns whether paths may stop, meet a date or be stiff, so that no `Grid` will do."""
        may_stop = equation.is_bounded or equation.playing(StoppingRight) or not equation.timed
        return bool(may_stop or equation.dates_of or equation.quadratic)

    def most(self, stride: int, may_stop: bool) -> int:
        equation = self.inputs.equation
        most = MOST_STEPS * (3 if self.precise and (equation.timed or may_stop) else 1)
        return 4 * (most // (4 * stride) + 2 * len(equation.dates))

    def node(self, state: State, rate: Tensor, steering: Tensor, carry: Tensor, at: Tick) -> Node:
        """`carry` holds the length of this node's cell, and what is left of it."""
        (share, rest), stretch = tf.split(carry, 2, axis=1), tf.cast(at.stride, carry.dtype)
        cell = self._cell(state, rate, steering, rest, stretch)
        if not self.precise:
            return Node(state.t, cell, cell, carry)
        lead = cell * at.streams(at.number).fork(2).uniform(1, carry.dtype.name)
        return Node(state.t, share, rest + lead, tf.concat([cell, cell - lead], axis=1))

    def fold(self, add: Any, total: Any, node: Node, at: Tick) -> Any:
        """Returns `add(total, t, dt, stream)`, over the pieces of the step's noise."""
        return add(total, node.t, node.span, at.streams(at.number))

    def _cell(
        self, state: State, rate: Tensor, steering: Tensor, ahead: Tensor, stretch: Tensor
    ) -> Tensor:
        """Returns the length of a cell that begins `ahead` of `state`."""
        equation, plan, units = self.inputs.equation, self.inputs.plan, self.inputs.scales.units
        # In a step the weight changes by a third at most, and x by a quarter of its unit.
        speed = 3 * tf.abs(rate) + 4 * tf.reduce_max(tf.abs(steering) / units(state.x), 1, True)
        if not self.precise:  # coarser paths would miss where a drift that outruns the noise leads
            strength = 16 * tf.reduce_mean(tf.square(steering / units(state.x)), 1, True)
            speed += tf.minimum(strength * plan.time_scale, _MOST_FOR_STEERING / plan.time_scale)
        if equation.is_bounded:
            rates = local_rates(equation, state, units(state.x))
            # Walls that absorb need 30 steps a crossing. Reflected paths have smooth errors.
            speed += ((8 + 22 * plan.absorption) * rates.noise + 8 * rates.drift)[:, None]
            speed += 4 * sum(effect.event_rate(state.t, state.x) for effect in equation.effects)
        if equation.quadratic:  # Euler's steps must resolve its feedback
            speed += (8 if self.precise else 3) * equation.quadratic.at("rate", state.t)
        if plan.discount:  # a step's bias counts less, the more it is discounted
            count = _PER_DISCOUNT * (8 if equation.playing(StoppingRight) else 1)
            count *= 3 if self.precise else 1
            speed += count * plan.discount * tf.exp(-plan.discount / 2 * state.t)
        cell = stretch / tf.maximum(speed, self.count / plan.time_scale)
        if not equation.timed:
            return cell
        remaining = tf.nn.relu(equation.horizon - state.t - ahead)
        if plan.boundary_layer or plan.transient:
            # Next to a kink the residual is a spike, and one reading of it must not count for long.
            shortest = plan.shot_dt * (0.125 if self.precise else 2)
            cell = tf.minimum(cell, stretch * (remaining / 3 + shortest))
        if len(equation.dates):  # so that a node falls on each date
            remaining = tf.nn.relu(equation.period_end(state.t) - state.t - ahead)
            cell = tf.minimum(cell, remaining / 2 + equation.horizon / 1024)
        return tf.minimum(cell, remaining)


class Grid(Steps):
    """`count` steps, a multiple of four, from each start to the horizon on a randomly offset grid.

    With a `stride` of 2 or 4, nodes are skipped and the noise is kept, so the difference shows the
    bias of the steps with little variance. It suits paths that never stop.
    """

    in_lockstep = True

    def most(self, stride: int, may_stop: bool) -> int:
        return (self.count + 4) // stride

    def _time(self, left: Tensor, at: Tick, number: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the time of a node, and its weight for a stride of one."""
        offset = at.streams(tf.constant(0)).fork(-1).uniform(1, "float64")
        share = (tf.cast(number, "float64") - 4 * offset) / self.count
        weight = tf.cast((share > 0) & (share < 1), "float64") / self.count
        rest, whole = 1 - tf.clip_by_value(share, 0, 1), tf.cast(left, "float64")
        if self.inputs.plan.boundary_layer:  # grade the nodes towards the large residuals
            rest, weight = rest**2, 2 * rest * weight
        t = self.inputs.equation.horizon - whole * rest
        return tf.cast(t, left.dtype), tf.cast(whole * weight, left.dtype)

    def node(self, state: State, rate: Tensor, steering: Tensor, carry: Tensor, at: Tick) -> Node:
        """Skipped nodes are numbered too. `carry` holds the time that was left at the start."""
        left = tf.where(at.number > 0, carry[:, :1], self.inputs.equation.horizon - state.t)
        share = self._time(left, at, at.number)[1] * tf.cast(at.stride, left.dtype)
        span = tf.nn.relu(self._time(left, at, at.number + at.stride)[0] - state.t)
        return Node(state.t, share, span, tf.pad(left, [(0, 0), (0, 1)]))

    def fold(self, add: Any, total: Any, node: Node, at: Tick) -> Any:
        def piece(tick: Tensor, total: Any) -> tuple[Tensor, Any]:
            t, end = (self._time(node.carry[:, :1], at, k)[0] for k in (tick, tick + 1))
            after = add(total, t, tf.nn.relu(end - t), at.streams(tick))
            return tick + 1, tf.nest.map_structure(_shaped_like, after, total)

        return tf.while_loop(
            lambda tick, _: tick < at.number + at.stride, piece, (at.number, total)
        )[1]


def _shaped_like(new: Tensor, old: Tensor) -> Tensor:
    return tf.ensure_shape(new, old.shape)
