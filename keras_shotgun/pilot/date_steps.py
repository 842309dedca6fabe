"""Where g and the dated terms have steps or kinks in x, read from the graphs of their functions."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.date_layers import dates_at
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.walls import folded
from keras_shotgun.basics import Array, Stream, Tensor, traced
from keras_shotgun.basics.expression import EXTREMES, POINT, SWITCHES, TIME, Expression, Node
from keras_shotgun.findings import TINY, Findings
from keras_shotgun.paths.sample import Sample
from keras_shotgun.pilot.graphs.reader import GraphReader
from keras_shotgun.plan import Plan
from keras_shotgun.problem import Field
from keras_shotgun.problem.dates import next_date
from keras_shotgun.problem.regularity import regularity_in_time
from keras_shotgun.problem.term import DatedJump

# A step that fewer than this share of the points lie beyond is not worth its inputs.
_RARE = 0.002
# Of the noise until the date: about the width at which a log-sum-exp is the mean of an extreme.
_SOFTNESS = 0.5
# The switches whose result jumps.
_JUMPS = "Sign", "Greater", "GreaterEqual", "Less", "LessEqual"
# Columns whose cosine is so close to one are the same, but for float32's rounding.
_ROUNDING_OF_COSINE = 1e-5


def with_date_steps(inputs: Inputs, sample: Sample) -> tuple[Plan, Findings]:
    """Returns the plan with its `date_steps`, and the findings with their numbers."""
    equation, steps, numbers = inputs.equation, list[tuple[str, str, int]](), {}
    places = [k for k in equation.dates_of if isinstance(equation.effect_of(k), DatedJump)]
    for place in (*places, "terminal"):
        if depths := (reader := _Reader(inputs, sample, place)).depths():
            specs = (tf.TensorSpec((None, n), equation.dtype) for n in (2, equation.dim))
            stored = Expression()
            output = stored.include(traced(depths).get_concrete_function(*specs), (TIME, POINT))
            text, numbers[f"date_steps_{len(steps)}"] = stored.packed(output)
            steps.append((place, text, reader.steps))
    findings = inputs.findings.with_numbers(numbers).as_tensors(equation.dtype)
    return replace(inputs.plan, date_steps=tuple(steps)), findings


class _Reader:
    """For the functions at one place: a term, or "terminal"."""

    def __init__(self, inputs: Inputs, sample: Sample, place: str) -> None:
        equation, (t, self.x) = inputs.equation, sample.late()
        self.t = next_date(dates_at(inputs, place), equation.horizon, t)
        self.span = equation.horizon / 1024
        dw = Stream.start(0, 3, tf.range(len(t))).normal(equation.noise_dim, equation.dtype)
        state = equation.path_state(equation.initial_guess, t, self.x)
        self.shot = equation.diffusion(state, self.span**0.5 * dw)
        reader = GraphReader(equation, self.t, self.x)
        self.expression, self.gaps = reader.expression, list[int]()
        self.steps = 0  # how many of the columns of `depths` are of steps, and not of kinks
        self._noises: dict[int, float] = {}
        outputs = {k: reader.read(k) for k in equation.graphs if k.split(".")[0] == place}
        self.gaps += [k for name, k in outputs.items() if equation.parts[name].returns == "columns"]
        # A lone kink of g gets the network's own hinges, which a second set would only disturb.
        self._takes_kinks = place != "terminal" or equation.has_decisions or equation.is_bounded
        self._jumps = set(self.gaps)
        for node in [self.expression.nodes[k] for k in self.expression.needed(outputs.values())]:
            if node.kind in SWITCHES and len(node.inputs) == 1:
                self.gaps.append(node.inputs[0])
            elif node.kind in SWITCHES:
                self.gaps.append(reader.binary("Sub", node.inputs))
            if node.kind in _JUMPS:
                self._jumps.add(self.gaps[-1])

    def depths(self) -> Field | None:
        """Returns the gaps over their noises, as a function of (date, root of time left) and x."""
        found: list[tuple[int, Array, Array]] = []
        seen: list[Array] = []
        kinks = [gap for gap in self.gaps if gap not in self._jumps and self._takes_kinks]
        for gap in sorted(self._jumps) + kinks:
            with contextlib.suppress(ValueError):  # it reads u, or is no plain arithmetic
                found += [(gap, *kept)] if (kept := self._useful(gap, seen)) else []
        self.steps = sum(len(columns) for gap, columns, _ in found if gap in self._jumps)

        def depths(clock: Tensor, x: Tensor) -> Tensor:
            parts = [
                tf.gather(self._table(gap, clock[:, :1], x, clock[:, 1:]), columns, axis=1) / noise
                for gap, columns, noise in found
            ]
            return tf.concat(parts, axis=1)

        return depths if found else None

    def _useful(self, gap: int, seen: list[Array]) -> tuple[Array, Array] | None:
        """Returns the gap's columns that are new, smooth and crossed by paths, and their noise."""
        values, moved = (self._table(gap, self.t, x).numpy() for x in (self.x, self.x + self.shot))
        near = np.abs(values) <= np.quantile(np.abs(values), 0.1, axis=0)
        noise = np.sqrt(np.sum(near * (moved - values) ** 2, 0) / (near.sum(0) * self.span + TINY))
        rarer = np.minimum(np.mean(values > 0, axis=0), np.mean(values < 0, axis=0))
        columns = []
        for k in np.flatnonzero((rarer > _RARE) & (noise > 0) & np.isfinite(values).all(axis=0)):
            unit = values[:, k] / np.linalg.norm(values[:, k])
            if not any(abs(unit @ other) > 1 - _ROUNDING_OF_COSINE for other in seen):
                seen.append(unit)
                columns.append(k)

        def rounded(_: Tensor, x: Tensor) -> Tensor:
            ones = tf.ones_like(x[:, :1])
            table = self._table(gap, ones * self.t[-1], x, ones * 32 * self.span**0.5)
            return tf.gather(table, columns, axis=1)

        is_smooth = (
            columns and regularity_in_time(rounded, self.t.numpy(), self.x.numpy()) == "smooth"
        )
        return (np.array(columns), noise[columns].astype(values.dtype)) if is_smooth else None

    def _table(self, gap: int, t: Tensor, x: Tensor, root: Tensor = None) -> Tensor:
        """Returns a node as (n, k). With the `root` of a time, its noise rounds every extreme."""

        def extreme(index: int, node: Node, given: list[Tensor]) -> Tensor:
            is_reduced = node.kind in EXTREMES
            if not is_reduced and node.kind not in ("Minimum", "Maximum"):
                return None
            if is_reduced and (
                given[0].shape.rank != 2 or self.expression.constants[node.inputs[1]] % 2 != 1
            ):
                raise ValueError("An extreme that is not over each row's columns.")
            sign = 1 if node.kind.startswith("Max") else -1
            noise = self._noises.get(index)  # an extreme of the time alone has none
            width: Tensor = _SOFTNESS * noise * root if noise and root is not None else None
            if not is_reduced:
                is_flat = width is not None and max(part.shape.rank for part in given) == 1
                return _larger(sign, width[:, 0] if is_flat else width)(*given)
            column = folded(_larger(sign, width), given[0])
            return column if node.attributes.get("keep_dims") else column[:, 0]

        if root is not None and tf.executing_eagerly():
            self._measure_extremes(gap)
        (value,) = self.expression.run([gap], t, x, extreme)
        if value.shape[:1] != x.shape[:1] and not value.shape[:1].is_compatible_with(x.shape[:1]):
            raise ValueError("A number that is the same at every point.")
        if value.shape.rank not in (1, 2) or not value.dtype.is_floating:
            raise ValueError("No table of numbers.")
        return value[:, None] if value.shape.rank == 1 else value

    def _measure_extremes(self, gap: int) -> None:
        for index in set(self.expression.needed([gap])) - self._noises.keys():
            if self.expression.nodes[index].kind in EXTREMES | {"Minimum", "Maximum"}:
                here, there = (self._table(index, self.t, x) for x in (self.x, self.x + self.shot))
                self._noises[index] = float(np.std(there - here)) / self.span**0.5


def _larger(sign: int, width: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """Returns the maximum of two numbers, or for a `sign` of -1 the minimum, rounded by `width`."""
    if width is None:
        return tf.maximum if sign > 0 else tf.minimum
    return lambda a, b: a + sign * width * tf.nn.softplus(sign * (b - a) / width)
