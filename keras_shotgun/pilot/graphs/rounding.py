"""Rounds the kinks and steps of an expression by the noise over the time that is left.

A hinge (z)+ becomes E (z + w N)+ for a standard normal N, a step becomes the chance P(z + w N > 0),
and a maximum becomes a log-sum-exp. The width w is the noise of z times the root of the time left.
Logic on steps becomes arithmetic on their chances. At the horizon the expression is unchanged.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.hinge import rounded_hinge
from keras_shotgun.ansatz.walls import product
from keras_shotgun.basics import Array, Tensor
from keras_shotgun.basics.expression import EXTREMES, LOGIC, Node
from keras_shotgun.findings import TINY
from keras_shotgun.paths.sample import LEGS
from keras_shotgun.pilot.graphs.reader import GraphReader, Unreadable
from keras_shotgun.pilot.graphs.statistics import by_element

HINGES = frozenset(["Relu", "LeakyRelu", "Abs", "Maximum", "Minimum"])
STEPS = frozenset(["Sign", "Greater", "GreaterEqual", "Less", "LessEqual"])
# Of the noise: about the width at which a log-sum-exp is the mean of an extreme.
_SOFTNESS = 0.5
# Of the noise over the horizon: the length of the shots that measure an argument's noise.
SHOT = 1e-6
# The root of the share of the time that is left, on average.
_TYPICAL_ROOT = 2 / 3
# A noise that changes by a smaller factor over the horizon may do so by chance.
_UNEVEN_NOISE = 1.5


class Kink(NamedTuple):
    """A hinge, a step or an extreme, as the noise moves its argument.

    Attributes:
        argument: The node that is zero at the kink, or else that of the extreme's terms.
        noise: How far the noise moves each of the argument's columns within the horizon.
        is_geometric: Whether an extreme's terms move in proportion to their level, so that it is
            rounded in their logarithms.
        is_met: Whether paths end on both sides of it.
        by_leg: What multiplies the noise at each of the pilot's times, if that matters.
    """

    argument: int
    noise: Array
    is_geometric: bool = False
    is_met: bool = True
    by_leg: Array | None = None


class Rounded(NamedTuple):
    """What a replay has met at a kink, as tables with one row for each point.

    Attributes:
        node: The kink's own.
        level: The argument, in units of its noise over the horizon.
        depth: The distance from the kink in its present width; for an extreme, each term's
            distance below the rounded result.
    """

    node: int
    level: Tensor
    depth: Tensor


class Probe(NamedTuple):
    """Float64 points, the number of each one's path, and directions (count, n, dim) of the noise.

    The directions are scaled so that a mean of squares along them is a variance over the horizon.
    """

    t: Tensor
    x: Tensor
    paths: Array
    directions: Tensor


def measured_kinks(reader: GraphReader, nodes: Sequence[int], probe: Probe) -> dict[int, Kink]:
    """Returns the kinks among `nodes` that move with the noise."""
    arguments = {}
    for index in nodes:
        node = reader.expression.nodes[index]
        if node.kind in HINGES | STEPS | EXTREMES and reader.varies(index):
            is_pair = len(node.inputs) == 2 and node.kind not in EXTREMES
            arguments[index] = reader.binary("Sub", node.inputs) if is_pair else node.inputs[0]
            if reader.point_axis(arguments[index]) is None:
                raise Unreadable("it has a kink in a tensor that mixes the points")
            if not reader.value(arguments[index]).dtype.is_floating:
                del arguments[index]  # no noise moves a whole number
    kinks: dict[int, Kink] = {}
    # An argument that counts steps moves only once those are rounded, so it takes a second pass.
    for _ in range(2):
        left = {index: argument for index, argument in arguments.items() if index not in kinks}
        kinks |= _measured(reader, left, kinks, probe) if left else {}
    return kinks


def _measured(
    reader: GraphReader, arguments: dict[int, int], rounded: dict[int, Kink], probe: Probe
) -> dict[int, Kink]:
    """Returns those kinks whose `arguments` move, where some others are `rounded` already."""
    roots = dict.fromkeys(rounded, _TYPICAL_ROOT * tf.ones_like(probe.t))

    def tables(x: Tensor) -> list[Tensor]:
        nodes = [*arguments.values()]
        values = reader.expression.run(nodes, probe.t, x, Replay(reader, rounded, roots))
        return list(map(reader.table, nodes, values))

    kinks = {}
    for index, level, variance in zip(arguments, *motion(tables, probe), strict=True):
        kind = reader.expression.nodes[index].kind
        if variance.any() and kind in EXTREMES:
            kinks[index] = _extreme(arguments[index], level, variance, kind == "Max")
        elif variance.any():
            kinks[index] = _switch(arguments[index], level, variance, probe.paths)
    return kinks


def motion(
    function: Callable[[Tensor], list[Tensor]], probe: Probe
) -> tuple[list[Array], list[Array]]:
    """Returns the tables of a `function` of x, and each entry's variance over the horizon."""
    levels = [table.numpy() for table in function(probe.x)]
    variances = [np.zeros_like(level) for level in levels]
    for direction in probe.directions:
        moved = function(probe.x + SHOT * direction)
        for variance, level, table in zip(variances, levels, moved, strict=True):
            change = np.nan_to_num(table.numpy() - level, posinf=0, neginf=0)
            # A shot that happens to cross a step says nothing of the noise.
            change *= np.abs(change) <= SHOT**0.5 * np.nanstd(level, axis=0)
            variance += (change / SHOT) ** 2 / len(probe.directions)
    return levels, variances


def _switch(argument: int, level: Array, variance: Array, paths: Array) -> Kink:
    """Points count by how close they are to the kink."""
    near = (variance > 0) / (1 + (2 * level / (level.std(axis=0) + TINY)) ** 2) ** 2

    def noise(rows: Array) -> Array:
        return np.sqrt((near * variance)[rows].sum(axis=0) / (near[rows].sum(axis=0) + TINY))

    found = by_element(noise, paths)
    return Kink(
        argument,
        np.where(found > 0, found, found.max()),
        is_met=bool(np.any((level > 0).any(0) & (level < 0).any(0))),
        by_leg=_noise_by_leg(near, variance),
    )


def _noise_by_leg(weights: Array, variance: Array) -> Array | None:
    """Returns the noise at each of the pilot's times over its mean, or None if it hardly varies."""
    counts, sums = (
        np.reshape(p, (LEGS + 1, -1)).sum(axis=1) for p in (weights, weights * variance)
    )
    mean = sums.sum() / counts.sum()
    # A time at which nothing moves keeps a little of the mean, so that the kink stays rounded.
    factors = np.sqrt((sums / (counts + TINY) / mean).clip(0.01))
    return factors if factors.max() > _UNEVEN_NOISE * factors.min() else None


def _extreme(argument: int, heights: Array, variance: Array, is_maximum: bool) -> Kink:
    """All terms get the noise of those that are the extreme."""
    top = np.arange(len(heights)), (heights if is_maximum else -heights).argmax(axis=1)
    plain, is_geometric = variance[top], False
    if (heights > 0).all():
        # Each term's own scatter, since the terms may differ in their volatility.
        scatters = (v / (v.mean(axis=0) + TINY) for v in (variance, variance / heights**2))
        is_geometric = bool(np.greater(*(part.std(axis=0).mean() for part in scatters)))
    noise = np.mean(plain / heights[top] ** 2 if is_geometric else plain) ** 0.5
    return Kink(argument, np.array(noise or variance.mean() ** 0.5), is_geometric)


class Replay:
    """The `instead` of one run of the expression. It notes what it has `met` at each kink.

    Args:
        roots: For each kink, the root of the share of the horizon until it is reached, (n, 1).
    """

    def __init__(
        self, reader: GraphReader, kinks: dict[int, Kink], roots: dict[int, Tensor]
    ) -> None:
        self.reader, self.kinks, self.roots = reader, kinks, roots
        self.met: list[Rounded] = []
        self._chances: set[int] = set()  # the nodes that hold a chance in place of true or false

    def __call__(self, index: int, node: Node, given: list[Tensor]) -> Tensor:
        if index in self.kinks:
            rounded = self._extreme if node.kind in EXTREMES else self._switch
            return rounded(index, node, given)
        if self._chances.isdisjoint(node.inputs):
            return None
        return self._on_chances(index, node, given)

    def _switch(self, index: int, node: Node, given: list[Tensor]) -> Tensor:
        reader, (argument, noise, *_) = self.reader, self.kinks[index]
        gap = given[0] - given[1] if len(given) == 2 else given[0]
        level = reader.table(argument, gap) * (1 / noise)
        self.met.append(Rounded(index, level, depth := level / self.roots[index]))
        if node.kind in STEPS:
            sign = reader.from_table(argument, tf.math.erf(depth * math.sqrt(0.5)))
            if node.kind == "Sign":
                return sign
            self._chances.add(index)
            return (1 + sign) / 2 if node.kind.startswith("Greater") else (1 - sign) / 2
        size = reader.from_table(argument, rounded_hinge(level, self.roots[index])[0] * noise)
        if node.kind in ("Maximum", "Minimum"):
            return (given[0] + given[1] + (size if node.kind == "Maximum" else -size)) / 2
        # The slope below the kink. TensorFlow's own for a leaky hinge is 0.2.
        below = {"Abs": -1.0, "Relu": 0.0}.get(node.kind, node.attributes.get("alpha", 0.2))
        return ((1 + below) * gap + (1 - below) * size) / 2

    def _extreme(self, index: int, node: Node, given: list[Tensor]) -> Tensor:
        reader, (argument, noise, is_geometric, *_) = self.reader, self.kinks[index]
        (terms, axes), sign = given, 1 if node.kind == "Max" else -1
        level = (tf.math.log(tf.maximum(terms, TINY)) if is_geometric else terms) * (sign / noise)
        shape = [-1 if k == reader.point_axis(argument) else 1 for k in range(terms.shape.rank)]
        width = _SOFTNESS * tf.reshape(self.roots[index], shape)
        shift = tf.stop_gradient(tf.reduce_max(level, axes, keepdims=True))
        below = (level - shift) / width
        excess = tf.math.log(tf.reduce_sum(tf.exp(below), axes, keepdims=True))
        tables = (reader.table(argument, part) for part in (level, _SOFTNESS * (below - excess)))
        self.met.append(Rounded(index, *tables))
        top = (shift + width * excess) * (sign * noise)
        top = tf.exp(top) if is_geometric else top
        return top if node.attributes.get("keep_dims") else tf.reduce_sum(top, axes)

    def _on_chances(self, index: int, node: Node, given: list[Tensor]) -> Tensor:
        """Steps are taken to be independent. The network corrects that, with much else."""
        first = tf.cast(given[0], next(iter(self.roots.values())).dtype)
        if node.kind == "Cast":
            if node.attributes["DstT"] != "real":  # a count of steps, or their logic
                self._chances.add(index)
            return first
        if node.kind in ("Select", "SelectV2") and node.inputs[0] in self._chances:
            return first * given[1] + (1 - first) * given[2]
        self._chances.add(index)
        if node.kind not in LOGIC:  # a change of shape, or a sum
            return None
        if node.kind == "LogicalNot":
            return 1 - first
        if node.kind in ("All", "Any"):
            if self.reader.size(index) > 1:
                raise Unreadable("it combines conditions along only one of several axes")
            chances = self.reader.table(node.inputs[0], first)
            whole = product(chances) if node.kind == "All" else 1 - product(1 - chances)
            return self.reader.from_table(index, whole)
        second = tf.cast(given[1], first.dtype)
        return first * second if node.kind == "LogicalAnd" else first + second - first * second
