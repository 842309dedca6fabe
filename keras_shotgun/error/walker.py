"""Paths along which the residual adds up to the error at their start.

To first order the error e = u - network solves the linearised equation, with the network's residual
r as its source. By Feynman-Kac,

    e(t, x) = E[ ∫ w r ds + w (the gap to the condition that ends the path) ],

where X has the drift `drift + dr/d grad u`, and the weight w grows at the rate dr/du. `error_`,
`score`, `estimate` and the bounds on an exercise right all use these sums.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf
from scipy import special

from keras_shotgun.ansatz.solution import ExercisePenalty, Solution
from keras_shotgun.basics import Array, Stream, Tensor, traced
from keras_shotgun.basics.randomness import CHECK_STEP
from keras_shotgun.basics.tracing import unless_unsupported
from keras_shotgun.error.crossings import AddsToError, Crossing, at_surface
from keras_shotgun.error.date_crossing import cross_date
from keras_shotgun.error.derivatives import linearised_residuals
from keras_shotgun.error.steps import Steps, Tick
from keras_shotgun.findings import TINY
from keras_shotgun.paths.sampler import Sampler
from keras_shotgun.paths.tails import unseen_mean
from keras_shotgun.problem import State
from keras_shotgun.problem.dates import TIME_SLACK

# A path that counts for less than this adds less than the others' noise, and is dropped. One that
# counts for more is split, since where errors grow a few heavy paths would be all the noise.
_LIGHT, _HEAVY = 2e-3, 2.0
# Fewer points at the horizon say nothing of the tails beyond them.
_FEWEST_ENDS = 16
# The relative error of the lifetime that the pilot simulates.
_ERROR_OF_LIFETIME = 0.04
# A batch has fewer rows than these bits can number, and the bits above hold a step's number.
_ROW_BITS = 17
# Splitting stops once there are so many paths for each start, which bounds the memory.
_MOST_COPIES = 4


class StoppingRule(Protocol):
    """Follows the sums along paths that may be stopped for an obstacle."""

    # At a node: what stopping would add to the network, (n, 1), and whether the policy stops.
    offer: Callable[[State], tuple[Tensor, Tensor]]
    any_time: bool
    stopped: Array

    def start(self, count: int, groups: int) -> None: ...

    def enter(self, node: int, paths: Array, sums: Array, taken: Array) -> None:
        """`sums` (n, groups) is what stopping at this node would add to the starting value."""

    def close(self, sums: Array) -> tuple[Array, Array]:
        """Returns the policy's sums, and what the best stopping could add to them."""


class PathSums(NamedTuple):
    """One row a path: estimates of the error, and its (t, x, w) at a random time of its life."""

    errors: Array
    t: Array
    x: Array
    weight: Array
    lifetime: Array
    unfinished: float  # the mean weight that is not accounted for, if the steps ran out
    surplus: Array  # what the best stopping could add to `errors`, which are the policy's
    # On an infinite horizon: the weighted size of u where the paths end, over that at their starts.
    final_share: float
    reflection: float  # the mean of the weighted distances by which sides reflected a path
    ends: Array  # the points at which paths reached the horizon
    end_weight: float  # the mean of the weight there times the unknown's size, or of zero
    steps: float  # how many a path took, on average


class Visit(NamedTuple):
    """The arguments of one `Walker.advance`, and what each of its rows counts for: (n, 1)."""

    given: tuple[Tensor, ...]
    weights: Tensor


# From a function, its `input_signature`, and what else its graph depends on: that graph.
Tracer = Callable[[Callable[..., Any], list[tf.TensorSpec], Any], Callable[..., Any]]


def plain_tracer(function: Callable[..., Any], signature: list[tf.TensorSpec], _: Any) -> Any:
    """Traces a function for one model alone."""
    return traced(function, input_signature=signature)


class Walker:
    """Traces one step, for residuals with so many `directions`. XLA needs `steps` in lockstep."""

    def __init__(
        self,
        solution: Solution,
        sampler: Sampler,
        directions: int,
        steps: Steps,
        jit: bool = False,
        tracer: Tracer = plain_tracer,
    ) -> None:
        self.solution, self.directions, self.steps = solution, directions, steps
        self.stepper = replace(sampler.stepper, rebounds=False)
        self.equation = equation = sampler.equation
        # Asked for here, since a sampled surface cannot be outlined within a trace.
        self.roughness = equation.domain.roughness if equation.domain else 0.0
        rules = (e.stopping_bounds(solution) for e in equation.playing(ExercisePenalty))
        self.rule: StoppingRule | None = next(rules, None)
        self.signature = [tf.TensorSpec((None, n), equation.dtype) for n in (1, equation.dim, 2)]
        self.signature += [tf.TensorSpec((3,), "int32"), tf.TensorSpec((None,), "int32")]
        variant = directions, type(steps).__name__, steps.count, steps.precise
        self._step = tracer(self.advance, self.signature, variant)
        if jit and steps.in_lockstep:
            self._step = unless_unsupported(traced(self.advance, jit_compile=True), self._step)

    def prepare(self) -> None:
        """Takes one step, so that TensorFlow has its graph ready."""
        self._first_step(0.0, self.equation.pde.x0[None].astype(self.equation.dtype))

    def _first_step(self, t: float, x: Array) -> tuple[Any, ...]:
        given = np.full_like(x[:, :1], t), x, np.zeros((len(x), 2), x.dtype)
        return self._step(*map(tf.constant, given), tf.constant([0, 0, 1]), tf.range(len(x)))

    def follow(
        self,
        t: Array,
        x: Array,
        label: int,
        stride: int = 1,
        cap: float = np.inf,
        twins: int = 0,
        visits: list[Visit] | None = None,
    ) -> PathSums:
        """Walks from each row, with the random streams of `label` and steps `stride` times as long.

        Args:
            cap: No residual counts for more.
            twins: If not zero, rows that are so far apart keep the same noise to their ends. So do
                like rows of two walks. The difference of their sums is then nearly a derivative.
            visits: Is given each step's, and lastly the points that reach the horizon.
        """
        equation, rule, steps, count = self.equation, self.rule, self.steps, len(t)
        total, lifetime = np.zeros((count, 1 + steps.precise)), np.zeros(count)
        owner, weight, carry = np.arange(count), np.ones(count), np.zeros((count, 2), t.dtype)
        seen, ended, marks = (t.copy(), x.copy(), weight.copy()), [], []
        most, rng = steps.most(stride, bool(rule and rule.any_time)), np.random.default_rng(label)
        first, at_start, at_end = np.ravel(equation.envelope(x)) * weight, 0.0, 0.0
        reflection, taken, noises = 0.0, 0, np.arange(count, dtype=np.int32) % (twins or count)
        if rule:
            rule.start(*total.shape)
        if rule or equation.dates_of:
            start = tf.constant(t), tf.constant(x)
            total += (self.solution.call(*start) - self.solution.answer(*start)).numpy()
        for index in range(most):
            if index % -(-most // 4) == 0:
                marks.append((total.copy(), np.abs(weight).sum() / count))
            counters = tf.constant([label, index * stride if steps.in_lockstep else index, stride])
            rows = tf.constant(noises) if twins else tf.range(len(t))
            found = self._step(*(given := (*map(tf.constant, (t, x, carry)), counters, rows)))
            taken += len(t)
            if visits is not None:
                visits.append(self._visit(given, weight, owner))
            node, u, residuals, rate, step, date, offer = tf.nest.map_structure(_array, found)
            if equation.dates_of:
                np.add.at(total, owner, weight[:, None] * date[0])
            if rule:  # the node's own cell is not over yet
                sums = weight[:, None] * ((node.share - carry[:, 1:]) * residuals + offer[0])
                rule.enter(index, owner, total[owner] + sums, offer[1][:, 0])
            weight = weight * np.ravel(date[1])
            np.add.at(lifetime, owner, node.share[:, 0])
            chosen = rng.random(len(t)) * lifetime[owner] < node.share[:, 0]
            for kept, now in zip(seen, (node.t, x, weight), strict=True):
                kept[owner[chosen]] = now[chosen]
            exponent = (node.span * rate).astype(float)
            added = node.share * residuals.clip(-cap, cap)
            added = added * (1 if steps.precise else special.exprel(exponent))
            np.add.at(total, owner, weight[:, None] * (added + step.gain * np.exp(exponent / 2)))
            reflection += float(np.abs(weight) @ step.reflection[:, 0]) / count
            t, x, carry = node.t + node.span, step.x, node.carry
            weight = weight * (np.exp(exponent) * step.factor)[:, 0]
            if steps.in_lockstep and index < most - 1:
                continue
            running = ~step.stopped[:, 0]
            over = running & equation.timed & (t[:, 0] >= equation.horizon * (1 - TIME_SLACK))
            ended.append([part[over] for part in (x, owner, weight)])
            may_split = len(t) < _MOST_COPIES * count and not rule
            counts = np.abs(weight) * np.ravel(equation.envelope(x)) / first[owner]
            copies = (running & ~over & (counts > _LIGHT)) * (1 + (counts > _HEAVY) * may_split)
            sizes = np.abs(weight * u[:, 0]) / first[owner]
            at_start = at_start if index else float(np.sum(np.abs(u[:, 0]) / first))
            at_end += sizes @ (running & ((copies == 0) | (index == most - 1)))
            t, x, carry, owner, noises, weight = (
                np.repeat(part, copies, 0)
                for part in (t, x, carry, owner, noises, weight / copies.clip(1))
            )
            # The second half of a split path takes another noise.
            noises[np.cumsum(copies)[copies > 1] - 1] ^= (index + 1) << _ROW_BITS
            if not (len(t) and np.isfinite(total).all()):
                break
        unfinished = float(np.abs(weight) @ (~rule.stopped[owner] if rule else owner >= 0) / count)
        if len(t) and not rule and equation.timed:  # such paths are taken to go on as they began
            ahead = np.bincount(owner, (equation.horizon - t[:, 0]) * weight.clip(0, 1), count)
            total *= 1 + (ahead / (lifetime + TINY))[:, None]
        elif len(t) and not rule and "lifetime" in equation.term_state:
            np.add.at(total, owner, weight[:, None] * self._error_of_long_life())
        elif len(t) and not rule and len(marks) == 4:
            total, unfinished = _with_tail(total, unfinished, marks)
        x, owner, weight = map(np.concatenate, zip(*ended, strict=True))
        if visits is not None:
            visits.append(self._visit((tf.constant(x),), weight, owner))
        if len(x):
            np.add.at(total, owner, weight[:, None] * self.terminal_gaps(tf.constant(x)).numpy())
        total, surplus = rule.close(total) if rule else (total, np.zeros(count))
        # u may be zero at a start.
        at_start += 0.01 * count * float(self.solution.scale[0])
        final_share = float(at_end / at_start) if equation.discount else 0.0
        ends = x, float(np.sum(np.abs(weight) * np.ravel(equation.unknown_size(x))) / count)
        return PathSums(
            total,
            *seen,
            lifetime,
            max(unfinished, final_share),
            surplus,
            final_share,
            reflection,
            *ends,
            taken / count,
        )

    def _error_of_long_life(self) -> float:
        """Returns what a path adds once it has forgotten its start.

        That is its lifetime times its mean residual. But the mean of a large residual is lost in
        the simulation's own bias, and then the gap to the simulated value says more.
        """
        found = {k: np.asarray(part) for k, part in self.equation.term_state.items()}
        by_residual = np.mean(self._first_step(0.0, found["occupied"])[2]) * found["lifetime"][0]
        starts, simulated = found["lifetime_starts"], found["lifetime_sum"][0]
        gap = simulated - np.mean(self.solution.call(0 * starts[:, :1], tf.constant(starts)))
        most = np.hypot(gap, _ERROR_OF_LIFETIME * simulated)
        return float(np.clip(by_residual, -most, most))

    def _visit(self, given: tuple[Tensor, ...], weight: Array, owner: Array) -> Visit:
        """A path that the policy has stopped goes on only for the other bound."""
        counts = weight * ~self.rule.stopped[owner] if self.rule else weight
        return Visit(given, tf.constant(counts[:, None], self.equation.dtype))

    def local_error(self, t: float, x: Array) -> Array:
        """Returns about what a path adds that stays near each point from `t` to the horizon.

        In a system, that is relative to the size of the point's own unknown.
        """
        equation, residuals = self.equation, self._first_step(t, x)[2].numpy().mean(axis=1)
        points = tf.constant(x)
        errors = self.terminal_gaps(points).numpy()[:, 0] + (equation.horizon - t) * residuals
        errors = errors / np.ravel(equation.unknown_size(points))
        return np.where(
            equation.is_alive(equation.final_times(points), points)[:, 0], errors, np.nan
        )

    def unseen_error(self, start: float, sums: PathSums, paths: int) -> float:
        """Returns about how much of the error comes from where none of so many `paths` went."""
        equation = self.equation
        if not (equation.has_paths and equation.timed) or len(sums.ends) < _FEWEST_ENDS:
            return 0.0
        # A path that ends far out has been about there for the last tenth of its time.
        late = equation.horizon - (equation.horizon - start) / 10
        function, findings = (
            functools.partial(self.local_error, late),
            self.solution.inputs.findings,
        )
        return sums.end_weight * unseen_mean(
            function, sums.ends, findings, equation.stated.dim, paths
        )

    def terminal_gaps(self, x: Tensor) -> Tensor:
        u = self.solution.call(self.equation.final_times(x), x)
        return self.solution.inputs.terminal_gaps(self.equation.terminal(x), u)

    def _floor_gain(self, state: State, span: Tensor, drift_change: Tensor) -> Tensor:
        """Returns what u gains as a floor holds the drift back. The residual does not show that."""
        if self.stepper.bounds.floors is None:
            return tf.zeros_like(span)
        free = state.x + span * (self.equation.drift(state) + drift_change)
        return tf.reduce_sum(state.grad_u * (self.stepper.bounds.held(free) - free), 1, True)

    def advance(
        self, t: Tensor, x: Tensor, carry: Tensor, counters: Tensor, rows: Tensor
    ) -> tuple[Any, ...]:
        """Returns the node, u, the residuals and their rate, the step, a date's part, an offer.

        `counters` holds the walk's label, the step's number and the stride. `rows` numbers the
        noise of each path.
        """
        equation, solution, steps = self.equation, self.solution, self.steps
        label, index, stride = tf.unstack(counters)

        def streams(index: Tensor) -> Stream:
            return Stream.start(label, CHECK_STEP - index, rows)

        date = cross_date(solution, t, x, streams(index).fork(4)) if equation.dates_of else None
        t, x, draws = equation.just_after(t), date.x if date else x, streams(index).fork(0)
        state, residuals, rate, drift_change = linearised_residuals(
            solution, t, x, draws, self.directions, steps.precise, stride
        )
        at = Tick(index, stride, streams)
        node = steps.node(state, rate, drift_change, carry, at)

        def add_noise(dw: Tensor, t: Tensor, dt: Tensor, stream: Stream) -> Tensor:
            return dw + self.stepper.increment(stream.fork(1), dt)

        def piece(step: Crossing, t: Tensor, dt: Tensor, stream: Stream) -> Crossing:
            if equation.has_surface:
                step = at_surface(solution, state, dt, step.x, stream.fork(3).fork(0))
            step = step._replace(x=equation.wrap(step.x))
            for effect in equation.playing(AddsToError):
                step = effect.during_step(solution, state._replace(t=t), dt, step, stream)
            return step

        zeros = tf.zeros_like(t)
        dw = tf.zeros((tf.shape(x)[0], equation.noise_dim), x.dtype)
        dw = steps.fold(add_noise, dw, node, at)
        shift = node.span * drift_change
        if equation.quadratic:
            shift += equation.quadratic.bend(t, node.span, x)
        moved = self.stepper.step(state, node.span, dw, shift)
        gain = self._floor_gain(state, node.span, drift_change)
        step = Crossing(moved, moved, zeros > 0, gain, zeros + 1, zeros)
        if equation.effects or equation.domain:
            step = steps.fold(piece, step, node, at)
        offer: tuple[Tensor, ...] = ()
        if self.rule:
            gain, taken = self.rule.offer(
                date.going_on._replace(control=state.control) if date else state
            )
            if date:  # where the path has ended before its right to stop, that has no gain
                gain = tf.where(tf.math.is_finite(gain), gain * date.stop_factor, gain)
            offer = gain, taken
        residuals, at_date = (
            tf.transpose(tf.reduce_mean(residuals, 0)),
            date[1:3] if date else (zeros, 1 + zeros),
        )
        return node, state.u, residuals, rate, step._replace(free=()), at_date, offer


def _array(tensor: Tensor) -> Array:
    return tensor.numpy()


def _with_tail(total: Array, left: float, marks: list[tuple[Array, float]]) -> tuple[Array, float]:
    """Returns the sums with what paths of mean weight `left` would still add, and its doubt.

    Without a horizon, they come to end at a steady rate, and their sum is a geometric series.
    `marks` holds the sums and the mean weight at the start of each quarter of the steps.
    """
    (halfway, before), (_, between) = marks[2:]
    kept = min(left / before, 0.99)
    unsteady = abs(1 - np.log(left / between) / min(np.log(between / before), -1e-3))
    return total + (total - halfway) * kept / (1 - kept), left * min(unsteady, 1)
