"""Small changes of a point, a time or a constant, and what each does to the network's error.

The error at a start is the mean of the walker's sums. Two walks with the same noise, from the two
ends of a short step, give its derivative along that step. Each step changes every entry at once, up
or down at random, so one pass serves them all (Spall, 1992). The step has a finite length, which
smooths the sums where a path just touches a barrier, or just misses a step of g or of a term.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz import answers
from keras_shotgun.basics import Array, Stream, Tensor, traced
from keras_shotgun.error.walker import Visit, Walker
from keras_shotgun.evaluation.estimate import Corrector
from keras_shotgun.problem import evaluate
from keras_shotgun.problem.constants import standing_for
from keras_shotgun.problem.dates import SAME_TIME

# Half a step, as a share of the length over which u varies. A shorter one is noisier at barriers
# and jumps. Steps in x and t smooth only the error, but one in a constant smooths all of u.
_STEP_IN_X, _STEP_IN_TIME, _STEP_IN_CONSTANT = 0.1, 0.02, 0.003
# Next to a wall, the step is halved so many times at the most.
_MOST_HALVINGS = 8
# So many pairs of paths make one sample, which is then about normal.
_PAIRS_IN_A_SAMPLE = 32


class Setting(NamedTuple):
    """What is known of the derivatives at one point before any path is walked: each (entries,).

    Attributes:
        network: The network's own, or NaN where it has none.
        base: What the samples are added to.
        lengths: Over how large a change of each entry u varies.
        of_answer: Returns the derivatives of the solver's answer itself, without any paths.
        samples: From the label of some noise, and by how many times the steps are lengthened:
            independent estimates of the rest, (samples, entries).
    """

    network: Array
    base: Array
    lengths: Array
    of_answer: Callable[[], Array]
    samples: Callable[[int, int], Array]
    doubts: tuple[str, ...] = ()


class Variation(Protocol):
    """What a derivative is taken in: x, the time, a parameter or a constant."""

    entries: Sequence[Any]
    # Whether the network follows the change. If not, nonlinearity costs the first order.
    is_learned: bool

    def at(self, t: Array, x: Array) -> Setting:
        """For one row each, at the solver's time and with all of its columns."""


def variation_of(corrector: Corrector, wrt: str) -> Variation:
    """Returns that of "x", of "t", or of a parameter or a constant by its name."""
    equation = corrector.model.equation
    if wrt in equation.constants:
        return ConstantVariation(corrector, wrt)
    if wrt in equation.ranges:
        column = equation.first_parameter + [*equation.ranges].index(wrt)
        return PointVariation(corrector, np.array([column]), [wrt])
    if wrt == "t":
        return PointVariation(corrector, None, [wrt])
    dim = equation.stated.dim
    return PointVariation(
        corrector, np.arange(dim), list(corrector.model.column_names or range(dim))
    )


def _signs(label: int, shape: tuple[int, ...]) -> Array:
    return np.random.default_rng(label).choice([-1.0, 1.0], shape)


class PointVariation:
    """Changes these `columns` of x; or with None, the time."""

    is_learned = True

    def __init__(self, corrector: Corrector, columns: Array | None, entries: Sequence[Any]) -> None:
        self.walker, self.model, self.columns = corrector.walker, corrector.model, columns
        self.entries, self.pairs = entries, max(corrector.batch // 2, 1)

    def at(self, t: Array, x: Array) -> Setting:
        """Returns how to sample (e(x + h) - e(x - h)) / 2h, with steps h within the walls."""
        if self.columns is None:
            return self._in_time(t, x)
        solution, columns = self.model.solution, self.columns
        network, base = (
            evaluate(field, tf.constant(t), tf.constant(x), True).grad_u.numpy()[0, columns]
            for field in (solution.reported, solution.smooth)
        )
        network[answers.still_coordinates(solution)[columns]] = np.nan
        lengths = np.zeros(x.shape[1])
        lengths[columns] = self._lengths(t, x)[columns]
        steps, doubts = _STEP_IN_X * lengths, ("the point is too close to a wall.",)
        for _ in range(_MOST_HALVINGS):
            if self._is_inside(t, x + 2 * steps * _signs(0, (64, len(steps)))):
                doubts = ()  # type: ignore[assignment]
                break
            steps = steps / 2

        def samples(label: int, stretch: int) -> Array:
            moves = stretch * steps * _signs(label, (self.pairs, len(steps)))
            ends = np.vstack([x + moves, x - moves])
            changes = self._changes(t + 0 * ends[:, :1], ends, label, stretch)
            return _grouped(changes / (2 * moves[:, columns]))

        return Setting(network, base, lengths[columns], lambda: network, samples, doubts)

    def _in_time(self, t: Array, x: Array) -> Setting:
        """The step stays within the period, so it is one-sided at either end of that."""
        equation, solution = self.model.equation, self.model.solution
        end = float(np.squeeze(equation.period_end(tf.constant(t))))
        begin = max(date for date in (0, *equation.dates) if date < end * (1 - SAME_TIME))
        now, slack = float(t[0, 0]), 4 * SAME_TIME * equation.horizon
        length = max(end - now, _STEP_IN_TIME * (end - begin))
        direction = equation.users_time(1.0) - equation.users_time(0.0)
        network = answers.output(solution, "by_time", tf.constant(t), tf.constant(x)).numpy()[0]
        with tf.GradientTape() as tape:
            tape.watch(time := tf.constant(t))
            u = solution.smooth(time, tf.constant(x))
        base = direction * tape.gradient(u, time, unconnected_gradients="zero").numpy()[0]

        def samples(label: int, stretch: int) -> Array:
            step = stretch * _STEP_IN_TIME * length
            late, early = min(now + step, end - slack), max(now - step, begin + slack)
            times = np.repeat([late, early], self.pairs)[:, None]
            changes = self._changes(times, x + 0 * times, label, stretch)
            return _grouped(direction * changes / (late - early))

        is_on_date = end - now < slack or (now < slack and bool(equation.just_after(time) > time))
        doubts = ("u jumps or bends at this time, so the derivative is one-sided.",) * is_on_date
        return Setting(network, base, np.array([length]), lambda: network, samples, doubts)

    def _changes(self, t: Array, x: Array, label: int, stride: int) -> Array:
        """Returns the `smooth` network's error in the rows' first half, less that in the second."""
        solution, pde = self.model.solution, self.model.equation.pde
        t, x = (part.astype(self.model.dtype) for part in (t, x))
        errors = self.walker.follow(t, x, label, stride, twins=self.pairs).errors.mean(1)[:, None]
        smooth, answer = (
            field(tf.constant(t), tf.constant(x)).numpy()
            for field in (solution.call, solution.answer)
        )
        gaps = (
            (errors + (answer - smooth)) * pde._restored_slope(smooth) * np.asarray(pde._factor(x))
        )
        return np.subtract(*np.split(gaps, 2))

    def _lengths(self, t: Array, x: Array) -> Array:
        """Returns how far the noise moves each coordinate until the next date, within its unit."""
        model, equation, count = self.model, self.model.equation, 16
        later = equation.just_after(tf.constant(t))
        state = model.solution.state(later, tf.constant(x), True)[0].tiled(count)
        signs = Stream.start(0, 0, tf.range(count)).signs(equation.noise_dim, model.dtype)
        left = model.plan.time_scale
        if equation.timed:
            left = max(float(np.squeeze(equation.period_end(later) - later)), model.plan.shot_dt)
        noise = np.sqrt(left * np.mean(np.square(equation.diffusion(state, signs)), axis=0))
        units = np.ravel(model.findings.scales.units(tf.constant(x)))
        # A coordinate without noise, such as a parameter, has only its unit to go by.
        least = np.where(noise > 0, 0.1, 0.5) * units * (left / model.plan.time_scale) ** 0.5
        return np.clip(noise, least, units)

    def _is_inside(self, t: Array, x: Array) -> bool:
        equation, points = self.model.equation, tf.constant(x, self.model.dtype)
        is_inside = equation.is_alive(t + 0 * points[:, :1], points) & ~equation.is_outside(points)
        return bool(
            np.all(is_inside) and np.all(self.model.findings.bounds.reflect(points) == points)
        )


def _grouped(samples: Array) -> Array:
    groups = np.array_split(samples, -(-len(samples) // _PAIRS_IN_A_SAMPLE))
    return np.array([group.mean(axis=0) for group in groups])


class ConstantVariation:
    """Changes a named constant, which all the paths of a batch share.

    The network has not learned how u follows it, so the residual's own derivative in the constant
    is most of the answer. Reverse differentiation gives that part, A, for all entries at once. With
    signs s and the two walks' difference D, a sample is A + s (D - s . A). That is right on average
    whatever A leaves out.
    """

    is_learned = False

    def __init__(self, corrector: Corrector, name: str) -> None:
        model, other = corrector.model, corrector.walker
        self.model, self.name, self.batch = model, name, corrector.batch
        self.values = values = model.equation.constants[name]
        places = np.ndindex(values.shape) if values.ndim > 1 else range(values.size)
        self.entries: Sequence[Any] = list(places) if values.ndim else [name]
        self.variable = tf.Variable(values.astype(model.dtype), trainable=False)
        typical = np.sqrt(np.mean(values**2)) or 1.0
        self.lengths = np.where(values == 0, typical, np.abs(values)).ravel()

        # It is traced at its first step, while the variable is standing for the constant.
        self.walker = Walker(
            model.solution, model.sampler, other.directions, other.steps, corrector.jit
        )
        self._reverse: Any = None
        if values.size > 1:  # with one entry, A would cancel
            with contextlib.suppress(LookupError):  # an operation without a further derivative
                self._reverse = traced(self._slope_of_step).get_concrete_function(
                    tf.TensorSpec((None, 1), model.dtype), *self.walker.signature
                )

    def at(self, t: Array, x: Array) -> Setting:
        """Returns how to sample the change of the corrected u as the constant moves."""
        pde, nothing = self.model.equation.pde, np.zeros(self.values.size)
        t, x = (np.tile(part, (self.batch, 1)) for part in (t, x))

        def total(change: Array, label: int, stride: int, visits: list[Visit] | None) -> float:
            """Returns the corrected u for a `change` of the constant."""
            self.variable.assign((self.values + change.reshape(self.values.shape)).astype(x.dtype))
            errors = self.walker.follow(t, x, label, stride, twins=self.batch, visits=visits).errors
            u = float(self.model.solution.answer(*map(tf.constant, (t[:1], x[:1])))[0, 0])
            return float(
                np.squeeze(pde._restored(u + errors.mean()) * np.asarray(pde._factor(x[:1])))
            )

        def samples(label: int, stretch: int) -> Array:
            moves = stretch * _STEP_IN_CONSTANT * self.lengths * _signs(label, self.lengths.shape)
            visits: list[Visit] | None = [] if self._reverse else None
            with standing_for({self.name: self.variable}):
                above = total(moves, label, stretch, visits)
                direct = self._direct_part(t[:1], x[:1], visits) if visits else nothing
                half_change = (above - total(-moves, label, stretch, None)) / 2
            return (direct + (half_change - moves @ direct) / moves)[None]

        def of_answer() -> Array:
            self.variable.assign(self.values.astype(x.dtype))
            with standing_for({self.name: self.variable}), tf.GradientTape() as tape:
                tape.watch(self.variable)
                u = self.model.solution.reported(tf.constant(t[:1]), tf.constant(x[:1]))
            return np.ravel(tape.gradient(u, self.variable, unconnected_gradients="zero"))

        pooled = self.model.plan.pooled
        # Those shots are planned for the noises that move each element at the constant's own value.
        has_planned_shots = self.model.plan.is_pooled and pooled.own_noises
        is_unsafe = has_planned_shots and (pooled.is_rotated or not self.values.all())
        doubts = ("the change may couple noises that the pooled network takes to be separate.",)
        return Setting(
            nothing + np.nan, nothing, self.lengths, of_answer, samples, doubts * bool(is_unsafe)
        )

    def _direct_part(self, t: Array, x: Array, visits: list[Visit]) -> Array:
        """Returns the derivative of the corrected u in the constant, with the paths held fixed."""
        (*steps, ((ends,), weights)), pde = visits, self.model.equation.pde
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(self.variable)
            u = self.model.solution.call(tf.constant(t), tf.constant(x))
            total = self.batch * u
            total += tf.reduce_sum(weights * self.walker.terminal_gaps(ends)) if len(ends) else 0.0
        parts = [tape.gradient(total, self.variable, unconnected_gradients="zero")]
        parts += [self._reverse(visit.weights, *visit.given) for visit in steps]
        slope = np.sum(
            [np.nan_to_num(part, posinf=0, neginf=0) for part in parts], axis=0, dtype=float
        )
        return slope.ravel() / self.batch * np.squeeze(pde._restored_slope(u) * pde._factor(x))

    def _slope_of_step(self, weights: Tensor, *given: Tensor) -> Tensor:
        constant = tf.identity(self.variable)
        with standing_for({self.name: constant}):
            node, _, residuals, _, step, (gap, factor), offer = self.walker.advance(*given)
        added = tf.stop_gradient(node.share) * tf.reduce_mean(residuals, axis=1, keepdims=True)
        added += 0.0 if self.walker.steps.in_lockstep else step.gain  # such paths meet no walls
        added *= tf.stop_gradient(factor)
        if offer:
            gain, is_taken = offer
            added = tf.where(is_taken, gain, added)
        total = tf.reduce_sum(weights * (gap + added))
        return tf.convert_to_tensor(tf.gradients(total, constant, unconnected_gradients="zero")[0])
