"""The network's inputs: a clock, standardised coordinates, and what features are made of."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.findings import Findings, Scales
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDEAdapter, State
from keras_shotgun.problem.transforms.chosen import transformed

# Of their start: where prices level off. The decisions that matter at the start lie well below.
_HIGHEST_INDEX = 8.0


@dataclass(frozen=True)
class Inputs:
    """Functions of (t, x), fixed by the pilot's `plan` and `findings`.

    Saved solvers depend on every formula and constant here: a change needs a new file format.
    """

    equation: PDEAdapter
    plan: Plan
    findings: Findings

    def __post_init__(self) -> None:
        state = {**self.findings.numbers, **dict(self.plan.term_options)}
        equation = transformed(self.equation, self.plan.transform)
        equation = equation.calibrated(state).lasting(self.plan.time_scale, self.plan.discount)
        object.__setattr__(self, "equation", equation)

    @property
    def scales(self) -> Scales:
        return self.findings.scales

    def with_numbers(self, numbers: Mapping[str, Array]) -> "Inputs":
        """Returns the inputs with these further numbers among their findings."""
        findings = self.findings.with_numbers(numbers).as_tensors(self.equation.dtype)
        return replace(self, findings=findings)

    def logarithmic_mask(self) -> Array:
        marks = self.scales.logarithmic
        return np.zeros(self.equation.dim, bool) if marks is None else marks.numpy() > 0

    def remaining(self, t: Tensor) -> Tensor:
        """The share of the horizon that is left."""
        return 1 - t / self.plan.time_scale

    def softened(self, t: Tensor) -> Tensor:
        """`remaining` kept above zero, since training cannot resolve a sharper layer."""
        return tf.abs(self.remaining(t) + 2 * self.plan.resolution / self.plan.time_scale)

    def clock(self, t: Tensor) -> Tensor:
        """Time as the network sees it. A boundary layer widens like the root of the time left."""
        if not self.equation.timed:
            return t[:, :0]
        if not self.plan.scaling:
            return tf.concat([t, *self._date_clock(t)], axis=1)
        columns = [3.5 * (0.5 - self.remaining(t)), *self._date_clock(t)]
        if "knots" in self.findings.numbers and self.plan.network_options:
            columns.append(self.knot_clocks(t))
        if self.plan.boundary_layer and self.plan.features and not self.plan.hinges:
            columns += [4 * tf.sqrt(self.softened(t)) - 2.7, tf.math.log(self.softened(t)) + 1]
        if self.plan.transient and self.plan.network_options:  # other networks take one column
            lapses = tf.abs(self.remaining(t) * (self.plan.time_scale / self.plan.transient) + 1)
            half = math.log1p(self.plan.time_scale / self.plan.transient) / 2
            columns += [1.7 * (tf.math.log(lapses) / half - 1), 3 / lapses - 0.7]
        return tf.concat(columns, axis=1)

    def knot_clocks(self, t: Tensor) -> Tensor:
        """Columns whose slopes jump where a curve does, as u's does."""
        knots, clocks = (self.findings.numbers[name] for name in ("knots", "knot_clocks"))
        edges = tf.concat([0 * knots[:1], knots, 0 * knots[:1] + self.equation.horizon], axis=0)
        shares = tf.clip_by_value((t - edges[:-1]) / (edges[1:] - edges[:-1]), 0, 1)
        return shares @ (clocks[1:] - clocks[:-1])

    def _date_clock(self, t: Tensor) -> list[Tensor]:
        """Columns that jump at the equation's dates, as u does: less, the closer those are."""
        equation = self.equation
        if not len(equation.dates):
            return []
        longest = float(np.diff([0, *equation.dates, equation.horizon]).max())
        left, size = (equation.period_end(t) - t) / longest, min(4 * longest / equation.horizon, 1)
        root = tf.sqrt(tf.abs(left + 2 * self.plan.resolution / longest))
        return [size * 3.5 * (0.5 - left), size * (4 * root - 2.7)]

    def trend(self, coefficients: Tensor, t: Tensor, constant: bool = True) -> Tensor:
        """A polynomial in the time left, spelt out because XLA cannot fuse a matrix product."""
        rows = list(coefficients) if isinstance(coefficients, list) else tf.unstack(coefficients)
        if not constant:
            rows[0] = tf.zeros_like(rows[0])
        value = rows.pop()
        for row in reversed(rows):
            value = row + self.remaining(t) * value
        return value

    def of_period(self, name: str, t: Tensor) -> Tensor:
        """Returns the row of numbers for the period of each time. A date ends its own period."""
        starts = self.equation.dates.astype(self.equation.dtype)
        period = tf.reduce_sum(tf.cast(self.equation.period_end(t) > starts, "int32"), axis=1)
        return tf.gather(self.findings.numbers[name], period)

    def unknown_trend(self, t: Tensor, x: Tensor) -> Tensor:
        """In a system, the rough level of each point's unknown."""
        assert self.equation.unknowns
        return self.equation.unknowns.own(self.trend(self.findings.numbers["unknown_trends"], t), x)

    def on_one_scale(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """Values of u, with the levels and sizes of a system's unknowns made alike."""
        if not self.equation.unknowns:
            return u
        return (u - self.unknown_trend(t, x)) / self.equation.unknown_size(x)

    def relaxed(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns `x` as the network sees it.

        Fast coordinates are drawn to their mean level, since u has all but forgotten them. And
        where u grows like a power of prices, high prices level off. The network then cannot grow
        any faster, as the false roots of such an equation do.
        """
        if (weights := self.findings.numbers.get("growth_weights")) is not None:
            index = tf.reduce_sum(weights * tf.abs(x), axis=1, keepdims=True)
            return tf.where(weights > 0, x / (1 + index / _HIGHEST_INDEX), x)
        if self.scales.relaxation is None:
            return x
        level, rate = tf.unstack(self.scales.relaxation)
        memory = 1 / (1 + rate * self.plan.time_scale)
        kept = (tf.exp(rate * (t - self.plan.time_scale)) + memory) / (1 + memory)
        return tf.where(rate > 0, level + kept * (x - level), x)

    def coordinates(self, t: Tensor, x: Tensor) -> Tensor:
        """Coordinates with mean zero at every time, and variance one on average.

        The periodic ones come last, as cosines and then sines.
        """
        z = x
        if self.plan.scaling:
            centred = self.scales.warp(x) - self.trend(self.scales.x_trend, t)
            z = centred * (1 / self.scales.x_scale)
        if "period_x" in self.findings.numbers:
            mean, spread = tf.unstack(self.of_period("period_x", t), axis=1)
            z = (self.scales.warp(x) - mean) / spread
        if (heavy := self.findings.numbers.get("noise_level")) is not None:
            z = tf.where(tf.reduce_sum(heavy, axis=1) > 0, tf.asinh(z), z)  # their tails are long
        if not self.equation.sides:
            return z
        which, low, high = self.equation.sides
        angles = (tf.gather(x, which, axis=1) - low) * (2 * math.pi / (high - low))
        walled = tf.gather(z, np.setdiff1d(np.arange(self.equation.dim), which), axis=1)
        return tf.concat([walled, 2**0.5 * tf.cos(angles), 2**0.5 * tf.sin(angles)], axis=1)

    def terminal(self, x: Tensor) -> Tensor:
        """g, with a shot that overshoots zero kept away from the user's roots and logarithms."""
        return self.equation.terminal(self.findings.bounds.reflect(x))

    def terminal_gaps(self, g: Tensor, u: Tensor) -> Tensor:
        """g - u; or zero where a rare Euler step has crossed a floor, beyond which g is NaN."""
        if self.findings.bounds.self_scaled is None:
            return g - u
        return tf.where(tf.math.is_finite(g), g - u, 0 * u)

    def running_cost(self, t: Tensor, x: Tensor) -> Tensor:
        """The part of the source that does not involve the solution."""
        state = State(t, self.findings.bounds.reflect(x), tf.zeros_like(t), tf.zeros_like(x))
        return self.equation.source(state) / self.equation.unknown_size(x)
