"""Builds the pooled network's features from an equation's graphs, and stores them as data."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.pooled.formula import evaluated
from keras_shotgun.ansatz.pooled.jet import Jet
from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.basics.expression import POINT, TIME, Expression
from keras_shotgun.paths.sample import LEGS, Sample
from keras_shotgun.paths.shots import frame_size, frames
from keras_shotgun.pilot.graphs.elements import (
    Ahead,
    Candidate,
    ElementReader,
    Features,
    Times,
    trend_in_time,
)
from keras_shotgun.pilot.graphs.reader import GraphReader, Unreadable, concrete_function
from keras_shotgun.pilot.graphs.rounding import SHOT, Probe, motion
from keras_shotgun.pilot.pooled.choice import chosen_inputs
from keras_shotgun.pilot.pooled.description import (
    correlation_of,
    coupling_of,
    description_of,
    is_learned,
)
from keras_shotgun.pilot.pooled.walls import Walls
from keras_shotgun.pilot.profiles import mean_flow
from keras_shotgun.plan import Pooled
from keras_shotgun.problem import State

# A prime, so that no other axis of a tensor is taken for that of the points.
_POINTS = 29
# Of the horizon: this much time is left at the least, which keeps the widths above zero.
_LEAST_LEFT = 1e-12
# So many shots at each point measure a noise, and so many in all give the correlations.
_SHOTS_FOR_NOISE, _SHOTS_FOR_CORRELATIONS = 4, 2048
# Of g's spread: the rounded g must be this close to it at this share of the paths' ends. The few
# others may lie on a step.
_SAME, _MOST_ENDS = 2e-3, 0.99
# Of u's scale, over the horizon: the noise that rounds the first guess at the value after a date.
_WIDTH_OF_GUESS = 0.3


def _probe(inputs: Inputs, sample: Sample) -> Probe:
    equation, count = inputs.equation, min(frame_size(inputs.equation.noise_dim), _SHOTS_FOR_NOISE)
    state = State(tf.constant(sample.t), tf.constant(sample.x))
    stream = Stream.start(0, 3, tf.range(len(sample.x)))
    noises = frames(stream, count, equation.noise_dim, equation.dtype) * equation.horizon**0.5
    shots = tf.reshape(equation.diffusion(state.tiled(count), noises), (count, -1, equation.dim))
    t, x, shots = (tf.cast(part, "float64") for part in (state.t, state.x, shots))
    return Probe(t, x, np.tile(np.arange(sample.paths.shape[1]), LEGS + 1), shots)


@contextlib.contextmanager
def _as_unreadable() -> Iterator[None]:
    """A user's graph may use a step in a way that has no meaning for its chance, as an index."""
    try:
        yield
    except (tf.errors.InvalidArgumentError, TypeError, ValueError) as error:
        kind = type(error).__name__
        raise Unreadable(f"its graphs cannot be run with their kinks rounded ({kind})") from error


class FeatureBuilder:
    """Reads the graphs, and chooses among the candidates by their values on the pilot's paths."""

    def __init__(self, inputs: Inputs, sample: Sample) -> None:
        self.inputs, self.sample, self.equation = inputs, sample, inputs.equation
        self.probe, t, x = _probe(inputs, sample), tf.constant(sample.t), tf.constant(sample.x)
        rows = np.linspace(0, len(x) - 1, _POINTS).astype(int)
        reader = GraphReader(self.equation, tf.gather(t, rows), tf.gather(x, rows), True)
        self.flow = (lambda t, x: x) if self.equation.dates_of else mean_flow(inputs, sample)
        self.walls = Walls(reader, inputs, self.probe) if self.equation.is_bounded else None
        with _as_unreadable():
            self.elements = ElementReader(reader, self.probe)
            found = self._features(self._times(t), x, self._trend_until_horizon)
        if self.walls and self.elements.formula.steps:
            raise Unreadable("it has both a barrier and a term that acts on u")
        self._check_base(found)
        self.trend = np.zeros((2, 1))
        if not self.equation.unknowns:  # which share no trend
            self.trend = self._trend_until_horizon(
                found.base - inputs.trend(inputs.scales.u_trend, t)
            )
        self.sets, self.summaries = chosen_inputs(found.candidates, self.probe.paths)

    def _check_base(self, found: Features) -> None:
        """No loss holds u to g, so the rounded g must be sound everywhere, and g at the horizon."""
        ends = tf.constant(self.sample.paths[-1])
        g = self.equation.call("terminal", x=ends).numpy()
        gaps = np.abs(found.base[-len(ends) :] - g)
        is_same = np.mean(gaps <= _SAME * (g.std() + _SAME * np.abs(g).max())) > _MOST_ENDS
        if not (is_same and np.isfinite(tf.concat([found.base, *found.operands], axis=1)).all()):
            raise Unreadable(
                "`terminal` is not finite, or not the same, once its kinks are rounded"
            )

    def _left(self, t: Tensor, end: Tensor = None) -> Tensor:
        """Returns the share of the horizon until its `end`."""
        horizon = np.array(self.equation.horizon, self.equation.dtype)
        return ((horizon if end is None else end) - t) * (1 / horizon)

    def _times(self, t: Tensor) -> Times:
        equation, dtype = self.equation, t.dtype.name
        ends = np.append(equation.dates, equation.horizon)
        shortest = np.diff(ends, prepend=0).min()
        end = tf.zeros_like(t) + equation.period_end(t)

        def root(end: Tensor) -> Tensor:
            return tf.sqrt(tf.abs(self._left(t, end)) + _LEAST_LEFT)

        def ahead(within: Tensor) -> Ahead:
            end = tf.zeros_like(t) + equation.period_end(within)
            passed = tf.cast(end > (ends[:-1] + shortest / 2).astype(dtype), "int32")
            return Ahead(within, root(end), tf.reduce_sum(passed, axis=1, keepdims=True))

        return Times(t, root(None), end - shortest / 2, ahead(t), ahead(end + shortest / 2))

    def _trend_until_horizon(self, table: Tensor) -> Array:
        """Returns the coefficients of `trend_in_time` that give each column's mean change."""
        means = np.reshape(table, (LEGS + 1, -1, table.shape[1])).mean(axis=1)
        powers = np.linspace(1, 0, LEGS + 1)[:, None] ** [1, 2]
        return np.linalg.lstsq(powers, np.nan_to_num(means[-1] - means), rcond=None)[0]

    def _features(
        self, times: Times, x: Tensor, fit: Callable[[Tensor], Array] | None = None
    ) -> Features:
        """The last two candidates are the rounded g, and the coordinates."""
        scales, dim = self.inputs.scales, self.equation.stated.dim
        of_walls = self.walls.at(times.t, x).candidates(times.root) if self.walls else []
        x = self.flow(times.t, self.inputs.findings.bounds.reflect(x))
        found = self.elements.features(times, x, fit)
        further = Candidate(found.base), Candidate(scales.warp(x)[:, :dim])
        return found._replace(candidates=[*found.candidates, *of_walls, *further])

    def _columns(self, t: Tensor, x: Tensor) -> list[list[Tensor]]:
        """Returns the tables of each part of `Pooled.expression`, in order."""
        scales, times = self.inputs.scales, self._times(t)
        found = self._features(times, x)
        base = found.base + trend_in_time(self.trend, times.root)
        base, size = self._guess_after_date(base, times, found), self.equation.unknown_size(x)
        if self.walls:
            given, share, _ = self.walls.at(t, x)
            base, size = given + share * base, share * size
        base -= scales.u_trend[0]
        envelopes = [size * each for each in self._envelopes(times, found)]
        chosen = self.summaries, *(each.inputs for each in self.sets)
        summaries, *sets = ([each.of(found.candidates) for each in part] for part in chosen)
        context = self._context(times, x)
        return [[base / scales.u_scale], envelopes, context, summaries, found.operands, *sets]

    def _guess_after_date(self, base: Tensor, times: Times, found: Features) -> Tensor:
        """Returns what the terms make of the rounded g on the later date, if there is one."""
        if not found.later_operands:
            return base
        width = Jet(_WIDTH_OF_GUESS * self.inputs.scales.u_scale * times.later_date.root)
        operands = Jet(tf.concat(found.later_operands, axis=1))
        guess = evaluated(self.elements.formula.steps, Jet(base), operands, width).value
        return guess + self._is_last(times.t) * (base - guess)

    def _is_last(self, t: Tensor) -> Tensor:
        """Returns 1 in the period that ends at the horizon, and else 0."""
        equation = self.equation
        if not len(equation.dates):
            return tf.ones_like(t)
        return tf.cast(
            equation.period_end(t) > (equation.dates[-1] + equation.horizon) / 2, t.dtype
        )

    def _envelopes(self, times: Times, found: Features) -> list[Tensor]:
        """Returns the factors of the network's outputs.

        What rounding leaves of a smooth g vanishes like the time left, and of a kink like its root.
        What it leaves of a step does not vanish, but lies in a layer that does. The value after the
        next date is free, until that date is the horizon.
        """
        elements, is_last = self.elements, self._is_last(times.t)
        has_kinks = elements.formula.steps or not elements.built_in.isdisjoint(elements.kinks)
        envelopes = [times.next_date.root if has_kinks or self.walls else self._left(times.t)]
        if layers := [is_last * layer for layer in found.layers_of_g] + found.layers_of_terms:
            total = tf.reduce_sum(tf.concat(layers, axis=1), axis=1, keepdims=True)
            envelopes.append(total / (1 + total))
        return [*envelopes, 1 - is_last] if elements.formula.steps else envelopes

    def _context(self, times: Times, x: Tensor) -> list[Tensor]:
        """Returns the columns that no noise moves, with means near zero and spreads near one."""
        inputs, equation, (t, root, *_) = self.inputs, self.equation, times
        context = [3.5 * (0.5 - self._left(t))]
        if self.elements.kinks or self.elements.formula.steps or self.walls:
            context.append(4 * root - 2.7)
        if len(equation.dates):
            longest = np.diff([0, *equation.dates, equation.horizon]).max() / equation.horizon
            own_root = times.next_date.root / float(longest) ** 0.5
            context += [3.5 * (0.5 - tf.square(own_root)), 4 * own_root - 2.7, self._is_last(t)]
        if "knots" in inputs.findings.numbers:
            context.append(inputs.knot_clocks(t))
        if (dim := equation.stated.dim) < equation.dim:  # parameters, and the markers of unknowns
            context.append(inputs.coordinates(t, x)[:, dim:])
        return context

    def _levels(self, t: Tensor, x: Tensor) -> list[Tensor]:
        candidates = self._features(self._times(t), x).candidates
        return [each.level.of(candidates) for each in self.sets]

    def _described(self) -> list[tuple[Array, Array | None]]:
        """Returns each set's description, and any matrix of its pairs."""
        equation, probe, described = self.equation, self.probe, []
        levels, variances = motion(lambda x: self._levels(probe.t, x), probe)
        count = equation.noise_dim
        points = max(_SHOTS_FOR_CORRELATIONS // count, 2)
        rows = np.tile(np.linspace(0, len(probe.x) - 1, points).astype(int), count)
        state = State(tf.constant(self.sample.t[rows]), tf.constant(self.sample.x[rows]))
        noises = equation.diffusion(
            state, tf.repeat(tf.eye(count, dtype=equation.dtype), points, 0)
        )
        t, x, noises = (tf.cast(part, "float64") for part in (state.t, state.x, noises))
        shots = zip(self._levels(t, x + SHOT * noises), self._levels(t, x), strict=True)
        for number, (moved, here) in enumerate(shots):
            correlation = correlation_of(np.nan_to_num(moved - here))
            found = description_of(
                levels[number],
                variances[number],
                correlation,
                probe.paths,
                self.sets[number].groups,
            )
            described.append((found, coupling_of(correlation)))
        return described

    def stored(self) -> Inputs:
        """Returns the inputs with the features in their plan and their findings."""
        inputs, equation = self.inputs, self.equation
        expression, widths = self.elements.reader.expression, list[int]()
        values = expression.named

        def table(t: Tensor, x: Tensor, *constants: Tensor) -> Tensor:
            expression.named = dict(zip(values, constants, strict=True))
            parts, expression.named = self._columns(t, x), values
            widths.extend(sum(each.shape[1] for each in part) for part in parts[1:5])
            return tf.concat([each for part in parts for each in part], axis=1)

        stored = Expression(values)
        concrete = concrete_function(table, equation)
        output = stored.include(concrete, [TIME, POINT, *stored.named_inputs()])
        if not stored.is_arithmetic(output):
            raise Unreadable("its features need an operation that cannot be stored")
        text, numbers = stored.packed(output)
        shapes = tuple((len(each.level.columns), len(each.inputs)) for each in self.sets)
        (envelopes, context, summaries, operands), formula = widths, self.elements.formula.steps
        pooled = Pooled(text, envelopes, context, summaries, operands, formula, shapes)
        found = {"pooled_numbers": numbers}
        for number, (description, coupling) in enumerate(self._described()):
            found[f"pooled_elements_{number}"] = description
            if is_learned(description):
                pooled = pooled._replace(embedded=(*pooled.embedded, number))
            if coupling is not None:
                found[f"pooled_coupling_{number}"] = coupling
                pooled = pooled._replace(coupled=(*pooled.coupled, number))
        return replace(inputs, plan=replace(inputs.plan, pooled=pooled)).with_numbers(found)
