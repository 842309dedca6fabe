"""Finds the sets of like elements in an equation's functions, and the pooled network's features.

Every number that enters a curve or a kink is a candidate input. Candidates are alike if they enter
the same operation at the same depth of the graph, whether as one tensor or from a loop. Enough like
candidates are a set, and the others are summaries, as the results of reductions are. Sets of one
size describe the same elements.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.basics.expression import (
    CURVES,
    EXTREMES,
    LOG_ADD_EXP,
    LOG_SUM_EXP,
    Node,
    applied,
)
from keras_shotgun.paths.sample import LEGS
from keras_shotgun.pilot.graphs.formula import read_formula
from keras_shotgun.pilot.graphs.reader import GraphReader, Unreadable
from keras_shotgun.pilot.graphs.rounding import STEPS, Probe, Replay, Rounded, measured_kinks
from keras_shotgun.pilot.graphs.smoothness import jumps_in_time, rough_nodes

# Fewer like numbers are given to the network one by one.
FEWEST_ELEMENTS = 5
_NONLINEAR = CURVES | {LOG_ADD_EXP, "SquaredDifference", "Prod", "Cumprod"}
_SMOOTH_EXTREMES = frozenset([LOG_SUM_EXP, "Softmax", "LogSoftmax"])
# In widths of a kink: its layer is seen this far out. The true one has Gaussian tails.
REACH = 2.0
_OTHER_FUNCTIONS = "source", "drift", "diffusion", "summaries"
# A loop's many single reads of a tensor are not reductions of it.
_SELECTIONS = "StridedSlice", "Slice", "Unpack", "Split", "SplitV", "GatherV2"
# More numbers than this in one tensor, for each point, would cost more than the network saves.
_LARGEST_TENSOR = 4096


class Candidate(NamedTuple):
    """Columns that the network might see.

    Attributes:
        roots: For levels, the nodes that they are functions of. For layers, nothing.
        is_layer: Whether they are a layer, which lies within [-1, 1].
        has_layer: Whether they are the levels of a kink that has a layer among the candidates.
        groups: For the terms of extremes, the number of the extreme that each column enters.
    """

    table: Tensor
    roots: frozenset[int] = frozenset()
    is_layer: bool = False
    has_layer: bool = False
    groups: Array | None = None


class Features(NamedTuple):
    """What a replay gives. A table has one row for each point.

    Attributes:
        base: The rounded g, (n, 1).
        operands: Those of the terms' formula on the next date, each (n, 1).
        later_operands: Those on the date after that, rounded over the longer time.
        layers_of_g: For each step of g, a table that is 1 on it and 0 away from its layer.
        layers_of_terms: The same for the steps of the terms on their next date.
        candidates: For the network's inputs.
    """

    base: Tensor
    operands: list[Tensor]
    later_operands: list[Tensor]
    layers_of_g: list[Tensor]
    layers_of_terms: list[Tensor]
    candidates: list[Candidate]


class Ahead(NamedTuple):
    """A date ahead of each point, or else the horizon. All parts are (n, 1).

    Attributes:
        t: A time in the period that the date ends.
        root: The root of the share of the horizon until the date.
        number: The date's place among them all.
    """

    t: Tensor
    root: Tensor
    number: Tensor


class Times(NamedTuple):
    """What a replay needs to know of each point's time, (n, 1).

    Attributes:
        root: The root of the share of the horizon that is left.
        middle: A time that is the same throughout the point's period.
        next_date: The end of that period.
        later_date: The end of the period after it.
    """

    t: Tensor
    root: Tensor
    middle: Tensor
    next_date: Ahead
    later_date: Ahead


class ElementReader:
    """Reads an equation's functions, and replays them with their kinks rounded.

    Args:
        probe: The points at which the kinks' noise is measured.
    """

    def __init__(self, reader: GraphReader, probe: Probe) -> None:
        self.reader, equation = reader, reader.equation
        self.terminal = reader.read("terminal")
        if kind := reader.obstacle(self.terminal):
            raise Unreadable(f"`terminal` uses the operation {kind}, which is not read")
        self.formula, self.of_terminal = (
            read_formula(reader),
            reader.expression.used([self.terminal]),
        )
        # These are built into u, and the others only tell the network about the equation.
        self.built_in = self.of_terminal | self.formula.nodes
        outputs = {name: reader.read(name) for name in _OTHER_FUNCTIONS if equation.has(name)}
        others = (k for k in reader.expression.used(outputs.values()) if not reader.obstacle(k))
        nodes = sorted(self.built_in.union(others))
        if max(map(self._size, nodes)) > _LARGEST_TENSOR:
            raise Unreadable(f"a function has a tensor of over {_LARGEST_TENSOR} numbers a point")
        self.kinks = measured_kinks(reader, nodes, probe)
        rough = rough_nodes(reader, nodes, self.kinks, probe)
        if harmful := sorted(self.built_in & rough.keys()):
            raise Unreadable(
                f"the operation {rough[harmful[0]]} gives u a kink that no noise rounds"
            )
        self.nodes = [k for k in nodes if reader.varies(k) and k not in rough]
        self._held = jumps_in_time(reader, [k for k in nodes if k not in self.formula.nodes])
        self._depths = self._counted_depths()
        self.reductions = [k for k in self.nodes if self._is_reduction(k)]
        kinks = {index: reader.expression.nodes[index] for index in self.kinks}
        self._groups = {k: self._groups_of(n) for k, n in kinks.items() if n.kind in EXTREMES}
        self._of_user = outputs.get("summaries")
        # Those of g are `_carried_forward`, but for extremes, whose rounding does the same.
        self._summed_up = self.of_terminal.intersection(self.reductions) - self.kinks.keys()
        self._trends: dict[int, tuple[bool, Array]] = {}

    def _counted_depths(self) -> dict[int, int]:
        """Returns the most curves and kinks that lie between x and each node."""
        depths: dict[int, int] = {}
        for index in self.nodes:
            node = self.reader.expression.nodes[index]
            is_nonlinear = index in self.kinks or node.kind in _NONLINEAR | _SMOOTH_EXTREMES
            depths[index] = max((depths.get(k, 0) for k in node.inputs), default=0) + is_nonlinear
        return depths

    def _is_reduction(self, index: int) -> bool:
        node = self.reader.expression.nodes[index]
        widest = max(map(self._size, node.inputs), default=0)
        is_fewer = self._size(index) < FEWEST_ELEMENTS <= widest
        return is_fewer and node.kind not in _SELECTIONS and self._is_table(index)

    def _size(self, index: int) -> int:
        return self.reader.size(index) if self.reader.varies(index) else 0

    def _is_table(self, index: int) -> bool:
        reader = self.reader
        return reader.point_axis(index) is not None and reader.value(index).dtype.is_floating

    def features(
        self, times: Times, x: Tensor, fit: Callable[[Tensor], Array] | None = None
    ) -> Features:
        """With `fit`, which returns the trend of a table's mean, it measures the trends too."""
        reader, (t, root, middle, *_) = self.reader, times
        roots = dict.fromkeys(self.kinks, root) | self._roots_until(times.next_date)
        replay = Replay(reader, self.kinks, roots)
        held = dict(zip(self._held, reader.expression.run(self._held, middle, x), strict=True))

        def instead(index: int, node: Node, given: list[Tensor]) -> Tensor:
            value = held[index] if index in held else replay(index, node, given)
            if index not in self._summed_up:
                return value
            table = reader.table(index, applied(node, given, x.dtype) if value is None else value)
            return reader.from_table(index, self._carried_forward(index, table, root, fit))

        wanted = sorted({self.terminal, *self.formula.operands, *self.nodes})
        values = dict(zip(wanted, reader.expression.run(wanted, t, x, instead), strict=True))
        candidates = self._grouped(values, replay.met)
        steps = [met for met in replay.met if reader.expression.nodes[met.node].kind in STEPS]
        of_g, of_terms = (
            [tf.exp(-tf.square(met.depth / REACH) / 2) for met in steps if met.node in nodes]
            for nodes in (self.of_terminal, self.formula.nodes)
        )
        base, *operands = (_column(values[k], t) for k in (self.terminal, *self.formula.operands))
        later_operands, later = self._on_later_date(times.later_date, x)
        return Features(base, operands, later_operands, of_g, of_terms, candidates + later)

    def _roots_until(self, date: Ahead) -> dict[int, Tensor]:
        """Returns the `roots` of the terms' kinks, whose noise may differ from date to date."""
        equation, roots = self.reader.equation, {}
        ends = np.append(equation.dates, equation.horizon)
        seen = ends[np.searchsorted(ends[:-1], np.linspace(0, equation.horizon, LEGS + 1))]
        for index in self.formula.nodes.intersection(self.kinks):
            roots[index] = date.root
            if (by_leg := self.kinks[index].by_leg) is not None and len(equation.dates):
                factors = tf.constant(np.interp(ends, seen, by_leg), date.root.dtype)
                roots[index] = date.root * tf.gather(factors, date.number)
        return roots

    def _on_later_date(self, date: Ahead, x: Tensor) -> tuple[list[Tensor], list[Candidate]]:
        """Returns the terms' operands on that date, and the summaries that they suggest.

        The value just after the next date is mostly a function of these.
        """
        if not len(self.reader.equation.dates):
            return [], []
        replay = Replay(self.reader, self.kinks, self._roots_until(date))
        wanted = sorted(self.formula.nodes.intersection(self.nodes).union(self.formula.operands))
        values = dict(
            zip(wanted, self.reader.expression.run(wanted, date.t, x, replay), strict=True)
        )
        operands = [_column(values[k], date.t) for k in self.formula.operands]
        narrow = [
            k for k in self._grouped(values, replay.met) if k.table.shape[1] < FEWEST_ELEMENTS
        ]
        return operands, narrow

    def _grouped(self, values: dict[int, Tensor], met: list[Rounded]) -> list[Candidate]:
        groups: dict[Hashable, list[Candidate]] = {}
        for key, candidate in self._candidates(values, met):
            groups.setdefault(key, []).append(candidate)
        return _with_group_layers([found for like in groups.values() for found in _joined(like)])

    def _carried_forward(
        self, index: int, table: Tensor, root: Tensor, fit: Callable[[Tensor], Array] | None
    ) -> Tensor:
        """Returns a reduction plus the change that it makes on average until the horizon.

        A sum over many elements changes mostly by its trend. So g of the sum's present value would
        be far from u, and sharply curved where u is not. A positive sum that falls is scaled down
        instead, since a root or a logarithm may follow.
        """
        if fit is not None:
            plain = fit(table)
            is_scaled = bool(np.all(table > 0) and np.any(plain.sum(axis=0) < 0))
            self._trends[index] = is_scaled, fit(tf.math.log(table)) if is_scaled else plain
        is_scaled, coefficients = self._trends[index]
        change = trend_in_time(coefficients, root)
        return table * tf.exp(change) if is_scaled else table + change

    def _groups_of(self, node: Node) -> Array:
        """Returns which of an extreme's results each of its terms enters."""
        reader, (terms, axes) = self.reader, node.inputs
        places = tf.zeros_like(reader.table(terms, reader.value(terms))) + np.arange(
            reader.size(terms)
        )
        places = reader.from_table(terms, places)
        firsts = tf.reduce_min(places, reader.value(axes), keepdims=True) + 0 * places
        return np.unique(reader.table(terms, firsts)[0], return_inverse=True)[1]

    def _candidates(
        self, values: dict[int, Tensor], met: list[Rounded]
    ) -> Iterator[tuple[Hashable, Candidate]]:
        """Yields each with a key that like candidates share."""
        reader, rounded = self.reader, {each.node: each for each in met}

        def level(index: int) -> Candidate:
            return Candidate(reader.table(index, values[index]), frozenset([reader.root(index)]))

        for index in filter(values.__contains__, self.nodes):
            node = reader.expression.nodes[index]
            key = node.kind, self._depths[index], index in self.of_terminal, index in self.built_in
            varying = [k for k in node.inputs if reader.varies(k) and self._is_table(k)]
            if index in rounded:
                _, height, depth = rounded[index]
                layer = tf.exp(depth / REACH) if node.kind in EXTREMES else tf.tanh(depth / REACH)
                roots = frozenset([reader.root(self.kinks[index].argument)])
                groups = self._groups.get(index)
                # A guard such as sqrt(relu(v)) has a kink that paths do not cross.
                if is_met := self.kinks[index].is_met:
                    yield (*key, "layer"), Candidate(layer, is_layer=True, groups=groups)
                yield key, Candidate(height, roots, has_layer=is_met, groups=groups)
            elif node.kind in _SMOOTH_EXTREMES and varying:
                terms = level(varying[0]).table
                shift = tf.stop_gradient(tf.reduce_max(terms, axis=1, keepdims=True))
                excess = tf.math.log(tf.reduce_sum(tf.exp(terms - shift), axis=1, keepdims=True))
                shares = tf.exp((terms - shift - excess) / 4)
                yield (*key, "layer"), Candidate(shares, is_layer=True)
                yield key, level(varying[0])._replace(has_layer=True)
            elif node.kind in _NONLINEAR and varying:
                yield key, level(varying[0])
            elif node.kind == "Mul" and len(varying) == 2 and self._size(index) >= FEWEST_ELEMENTS:
                yield from (((index, k), level(k)) for k in varying)  # as in a quadratic form
            if index in self.reductions or index == self._of_user:
                yield ("reduction", self._depths[index], node.kind), level(index)


def _column(value: Tensor, t: Tensor) -> Tensor:
    """Returns a number, a truth value or a column as a column like `t`."""
    return tf.zeros_like(t) + tf.reshape(tf.cast(value, t.dtype), (-1, 1))


def _joined(like: list[Candidate]) -> list[Candidate]:
    """Returns like candidates as one if a loop has made them, and as they are otherwise.

    That loop may be over single numbers, or over groups that each have an extreme of their own.
    """
    if len(like) > 1 and like[0].groups is not None:
        parts = [np.asarray(each.groups) for each in like]
        starts = np.cumsum([0, *(part.max() + 1 for part in parts)])
        groups = np.concatenate([part + start for part, start in zip(parts, starts, strict=False)])
        return [_side_by_side(like)._replace(groups=groups)]
    narrow = [each for each in like if each.table.shape[1] < FEWEST_ELEMENTS]
    if len(narrow) < FEWEST_ELEMENTS:
        return like
    return [_side_by_side(narrow), *(k for k in like if k.table.shape[1] >= FEWEST_ELEMENTS)]


def _side_by_side(parts: list[Candidate]) -> Candidate:
    table = tf.concat([each.table for each in parts], axis=1)
    return parts[0]._replace(table=table, roots=frozenset().union(*(each.roots for each in parts)))


def _with_group_layers(candidates: list[Candidate]) -> list[Candidate]:
    """Adds, for the terms of extremes by group, the layer of the next kink that the groups enter.

    A term matters to u only as far as its group does.
    """
    result = []
    for number, each in enumerate(candidates):
        result.append(each)
        if each.is_layer and each.groups is not None and (count := each.groups.max() + 1) > 1:
            later = (k.table for k in candidates[number + 1 :] if k.is_layer)
            outer = next((table for table in later if table.shape[1] == count), None)
            if outer is not None:
                result.append(Candidate(tf.gather(outer, each.groups, axis=1), is_layer=True))
    return result


def trend_in_time(coefficients: Array, root: Tensor) -> Tensor:
    """Returns a r² + b r⁴ for the rows (a, b), where r² is the share of the time left."""
    left = tf.square(root)
    return left * (coefficients[0] + left * coefficients[1])
