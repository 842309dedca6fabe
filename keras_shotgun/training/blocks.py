"""A loss as a list of weighted residual blocks, and the blocks that every method shares."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol, runtime_checkable

import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.ansatz.walls import point_weights
from keras_shotgun.basics import Tensor
from keras_shotgun.findings import TINY
from keras_shotgun.paths.sampler import Points, Sampler
from keras_shotgun.problem import State, dates, gradient_of, surface
from keras_shotgun.problem.term import StoppingRight
from keras_shotgun.training.weighting import flux_reach

# Against the interior's 1, in the pilot's units; the paper weighs every block alike. A gap at the
# horizon or on a wall passes into u undamped, and a wall's points are spread over all times.
_TERMINAL_WEIGHT, _WALL_WEIGHT = 3.0, 10.0
# Of a wall's weight. The equation on a side with a constraint implies that inequality, which so
# only guides the first steps. A smooth network cannot quite meet it where the constraint binds.
_CONSTRAINT_SHARE = 1e-3
# Of the interior's loss. Least squares then shrinks a long time by about half a per cent.
_ANCHOR_WEIGHT = 50.0
# Up to so many dates, u differs enough between their two sides to hold one side fixed.
_FEW_DATES = 8


def sum_of_squares(residuals: Tensor) -> Tensor:
    """Returns the sum of the squares of a block's rows, at each point."""
    return tf.reduce_sum(tf.square(residuals), axis=0)


class Block(NamedTuple):
    """Dimensionless `residuals` (k, n) at n points, whose loss is mean(weights square(residuals)).

    The k rows are components, or with another `square`, noisy estimates of one residual. If it
    `is_of_mean`, only the mean of each row over the points counts.
    """

    name: str
    residuals: Tensor
    weights: Tensor = 1.0
    square: Callable[[Tensor], Tensor] = sum_of_squares
    is_of_mean: bool = False

    def counted(self, by_point: Tensor) -> Tensor:
        """Returns residuals (k, n), or their derivatives (k, n, ...), as they enter the loss."""
        if not self.is_of_mean:
            return by_point
        return tf.zeros_like(by_point) + tf.reduce_mean(by_point, axis=1, keepdims=True)


def total_loss(blocks: Iterable[Block]) -> Tensor:
    """Returns the sum over the blocks of their weighted mean squares."""
    return sum(tf.reduce_mean(b.weights * b.square(b.counted(b.residuals))) for b in blocks)


class Batch(NamedTuple):
    """What a step has worked out, from which the terms make their blocks."""

    solution: Solution
    sampler: Sampler
    points: Points
    state: State  # of the solution at the points
    residuals: Tensor  # of the interior block, with its `weights`
    weights: Tensor
    step: Tensor  # the count of training steps, or None in validation
    is_exact: bool = False  # for Gauss-Newton, which needs residuals without noise, and true slopes


@runtime_checkable
class AddsBlocks(Protocol):
    """The role of a term that has conditions of its own in the loss."""

    def blocks(self, batch: Batch) -> list[Block]: ...


@runtime_checkable
class ScalesResiduals(Protocol):
    """The role of a term under which an error counts relative to u itself."""

    def residual_factor(self, inputs: Inputs, state: State) -> Tensor:
        """Returns what multiplies the residual at each point, (n,). Its derivative counts too."""


def lifetime_blocks(batch: Batch) -> list[Block]:
    """Returns the gap between u's mean at the starts and what the pilot's simulation found for it.

    Where paths live long, a smaller multiple of u has smaller residuals but for a slight one in the
    well, so least squares would shrink u.
    """
    solution, (t, _, stream, *_) = batch.solution, batch.points
    if "lifetime" not in (found := solution.inputs.findings.numbers):
        return []
    x = tf.gather(found["lifetime_starts"], stream.integers(found["lifetime_starts"].shape[0]))
    gaps = (solution.call(t, x) - found["lifetime_sum"]) / solution.scale
    return [_anchor("lifetime", gaps, batch)]


def mass_blocks(batch: Batch) -> list[Block]:
    """Returns the relative change in the mass of a density that is trained over its shape at rest.

    Every constant solves that equation, so least squares could drop the mass in a brief transient
    between its points, and leave no residual afterwards.
    """
    solution, (t, _, stream, *_) = batch.solution, batch.points
    equation, plan = solution.inputs.equation, solution.inputs.plan
    is_closed = not (equation.has_paths or plan.absorption or equation.ranges)
    if plan.transform != "rest_shape" or not (is_closed and equation.domain):
        return []
    # The batch's own points have been chosen by their residuals, so they are not even.
    x = equation.domain.inside(stream.fork(11), equation.dim, equation.dtype)
    shape, first = equation.pde._factor(x), equation.terminal(x)
    gaps = shape * (solution.call(t, x) - first) / tf.reduce_mean(shape * tf.abs(first))
    # A change within three standard errors of that mean may be noise, and does not count.
    noise, change = 3 * tf.math.reduce_std(gaps) / x.shape[0] ** 0.5, tf.abs(tf.reduce_mean(gaps))
    excess = tf.stop_gradient(tf.nn.relu(1 - noise / (change + TINY)))
    return [_anchor("mass", excess * gaps, batch)]


def _anchor(name: str, gaps: Tensor, batch: Batch) -> Block:
    """Returns the block for a mean of `gaps` (n, 1) that is known to vanish, but only roughly.

    Its weight is in proportion to the interior's loss. So it holds u while that is large, and
    leaves no error of its own once it is small.
    """
    loss = tf.stop_gradient(tf.reduce_mean(batch.weights * tf.square(batch.residuals)))
    return Block(name, tf.transpose(gaps), _ANCHOR_WEIGHT * loss, is_of_mean=True)


def term_blocks(batch: Batch) -> list[Block]:
    """Returns the blocks that the terms add to the loss."""
    terms = batch.solution.inputs.equation.playing(AddsBlocks)
    return [block for term in terms for block in term.blocks(batch)]


def solution_at(
    solution: Solution, points: Points, match_gradient: bool
) -> tuple[State, Tensor, State | None]:
    """Returns the state at the points, its varying part, and that at the horizon if g is soft."""
    equation, plan, at = solution.inputs.equation, solution.inputs.plan, solution.state
    t = equation.shot_start(points.t, plan.shot_dt)
    if points.ends is None or not equation.timed or plan.terminal_form == "hard":
        return *at(t, points.x, equation.needs_gradient), None
    end_t = equation.final_times(points.ends)
    if match_gradient != equation.needs_gradient:
        return *at(t, points.x, equation.needs_gradient), at(end_t, points.ends, match_gradient)[0]
    # One call for both compiles faster.
    both, varying = at(
        tf.concat([t, end_t], 0), tf.concat([points.x, points.ends], 0), match_gradient
    )
    count = t.shape[0]
    state = both.map(lambda part: part[:count])
    return state, varying[:count], both.map(lambda part: part[count:])


def condition_blocks(solution: Solution, end: State | None, points: Points | None) -> list[Block]:
    """Returns the gaps of the solution's state `end` to g, and those at the boundary's `points`."""
    inputs, equation, blocks = solution.inputs, solution.inputs.equation, []
    if end is not None:
        blocks += _terminal_blocks(inputs, end, points and points.end_weights)
    if points and (edge := points.edge) is not None:
        state = solution.state(edge.t, edge.x, equation.has_flux)[0]
        units = inputs.scales.x_unit * (flux_reach(inputs, state) if equation.has_flux else 1)
        gaps = surface.value_gap(equation, state, edge.normal, units)
        weights = point_weights(inputs, edge.t, edge.x)
        if equation.constrains_control:
            weights *= tf.where(
                surface.constrains(equation, *edge[:2])[:, 0],
                _CONSTRAINT_SHARE,
                tf.ones_like(gaps[:, 0]),
            )
        blocks.append(wall_block("boundary", inputs, gaps, weights))
    return blocks


def date_blocks(batch: Batch) -> list[Block]:
    """Returns the gap, on the dates, between u and what the terms make of u just after."""
    solution, equation = batch.solution, batch.solution.inputs.equation
    if not (count := len(equation.dates)):
        return []
    assert batch.points.dated is not None
    t, x, _ = batch.points.dated
    # If a kink pulls on the far side, it biases u upwards. But between many dates the two sides are
    # nearly one function, and a gradient that moves only one of them diverges.
    held = 0.0 if batch.is_exact else min(_FEW_DATES / count, 1) ** 2
    field = solution.extended if len(equation.moving_dates) else solution.varying

    def after(t: Tensor, x: Tensor) -> Tensor:
        u = field(equation.just_after(t), x)
        fixed = tf.stop_gradient(u)
        return solution.offset + (held * fixed + (1 - held) * u if held < 1 else fixed)

    def stopping(right: StoppingRight, x: Tensor, u: Tensor) -> Tensor:
        return right.constrain(t, x, u, solution.scale_at(x))

    later: list[Tensor] = []

    def after_the_move(x: Tensor) -> Tensor:
        later.append(after(t, x))
        return later[0]

    before = dates.across(equation, t, x, after_the_move, stopping, after)
    gaps = solution.date_gap(t, x, later[0], before)
    # The gaps of all dates add up in u, as a residual does over the horizon. A few dates each weigh
    # as much as the terminal condition.
    weights = max(count**2 / 4, _TERMINAL_WEIGHT) * point_weights(solution.inputs, t, x)
    return [Block("dates", tf.transpose(gaps / solution.scale), weights)]


def wall_block(name: str, inputs: Inputs, gaps: Tensor, weights: Tensor) -> Block:
    """For `gaps` (n, 1) in the units of u."""
    weights *= _WALL_WEIGHT if inputs.plan.scaling else 1.0
    return Block(name, tf.transpose(gaps / inputs.scales.u_scale), weights)


def _terminal_blocks(inputs: Inputs, end: State, weights: Tensor) -> list[Block]:
    """Returns the gaps to g, and to grad g if `end` has a gradient."""
    scales, equation, blocks = inputs.scales, inputs.equation, []
    weights = point_weights(inputs, end.t, end.x) * (1.0 if weights is None else weights)
    if end.grad_u is None:
        value = equation.terminal(end.x)
    else:
        value, gradient = gradient_of(equation.terminal, end.x)
        gaps = tf.where(tf.math.is_finite(gradient), gradient, end.grad_u) - end.grad_u
        gaps *= scales.units(end.x) / scales.u_scale
        blocks.append(Block("terminal gradient", tf.transpose(gaps), weights))
    weights *= _TERMINAL_WEIGHT if inputs.plan.scaling else 1.0
    return [
        Block(
            "terminal", tf.transpose(-inputs.terminal_gaps(value, end.u) / scales.u_scale), weights
        ),
        *blocks,
    ]
