"""Reads the taps of a function from its graph: the numbers that it passes through a nonlinearity.

This is partial separability, as modelling languages find it (Gay, 1996). The output is followed
back through linear operations. Each summand that is met is a curve of some smooth number, its tap,
or else has kinks at the zeros of such numbers. A tap itself never has a kink, since the residual at
a point could not see the error that it would make.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_shotgun.basics import Tensor
from keras_shotgun.basics.expression import (
    KNOWN,
    LINEAR,
    PRODUCTS,
    ROOTS,
    SEARCHES,
    SHAPES,
    SWITCHES,
    Node,
)
from keras_shotgun.pilot.graphs.reader import ELEMENTWISE, GraphReader
from keras_shotgun.problem import PDEAdapter

# Degrees in x, beyond those of polynomials: any smooth function, and one with kinks or unknowns.
SMOOTH, ROUGH = 3, 4
# Each branch of a nested maximum gives a kink with each other one, and most are never met.
_MOST_BRANCHES = 8
# Matrices of dim x dim are formed up to here.
LARGEST_DENSE = 256
# Of its median: an argument that falls lower is taken to reach zero.
_NEAR_ZERO = 0.01


class Tap(NamedTuple):
    """Nodes of an expression: a smooth `variable`, and the summand `curve` of it, if that is known.

    A `kinked` tap has a kink or a jump at zero.
    """

    variable: int
    curve: int | None = None
    kinked: bool = False


class TapReader(GraphReader):
    """Collects `taps` from functions. They are `complete` if those are sums of curves of them.

    With `whole_sums`, a sum along an axis is one tap, in place of those of its summands.
    """

    def __init__(self, equation: PDEAdapter, t: Tensor, x: Tensor, whole_sums: bool) -> None:
        super().__init__(equation, t, x)
        self._whole_sums, self.degrees = whole_sums, [0, 1]
        # A graph may read one node many times, at each of many levels.
        self._branches = functools.cache(self._find_branches)
        self.taps: dict[Tap, None] = {}
        self.forms: list[int] = []  # quadratic summands, if their axes can be afforded
        self.complete, self._seen, self._reads_u = True, set[int](), {self.unknown}

    def read(self, name: str) -> int:
        output = super().read(name)
        self._classify()
        return output

    def _classify(self) -> None:
        for node in self.expression.nodes[len(self.degrees) :]:
            if not self._reads_u.isdisjoint(node.inputs):
                self._reads_u.add(len(self.degrees))
            self.degrees.append(self._degree(node))

    def _degree(self, node: Node) -> int:
        """Returns the node's degree as a polynomial in x; or else `SMOOTH` or `ROUGH`."""
        degrees = [self.degrees[k] for k in node.inputs]
        index = len(self.degrees)
        if not (self.varies(index) or index in self._reads_u or self.obstacle(index)):
            return 0
        if node.kind not in KNOWN or ROUGH in degrees:
            return ROUGH
        if node.kind in SHAPES or not any(degrees):
            return 0
        if node.kind in SWITCHES | SEARCHES or (node.kind == "SelectV2" and degrees[0]):
            return ROUGH
        if node.kind in LINEAR or node.kind == "SelectV2":
            return max(degrees) if node.attributes.get("DstT", "real") == "real" else ROUGH
        if node.kind in PRODUCTS and not (node.kind == "RealDiv" and degrees[1]):
            return min(sum(degrees), SMOOTH)
        if node.kind in ("Square", "SquaredDifference"):
            return min(2 * max(degrees), SMOOTH)
        power = self.expression.constants.get(node.inputs[-1]) if node.kind == "Pow" else None
        if power is not None and np.all((power >= 0) & (power % 1 == 0)):
            return int(min(power.max() * degrees[0], SMOOTH))
        if node.kind in ROOTS and degrees[0]:
            # As sqrt(x²) shows, a root has a kink if its argument comes close to zero.
            base = self.value(node.inputs[0]).numpy()
            return (
                SMOOTH if np.all(base.min(axis=0) > _NEAR_ZERO * np.median(base, axis=0)) else ROUGH
            )
        return SMOOTH

    def collect(self, output: int) -> None:
        """Adds the taps of a node."""
        waiting = [output]
        while waiting:
            index = waiting.pop()
            if self.degrees[index] and index not in self._seen:
                self._seen.add(index)
                waiting += reversed(self._summands(index))

    def _summands(self, index: int) -> Sequence[int]:
        """Returns the nodes whose taps are this one's too, after adding its own."""
        node, degree = self.expression.nodes[index], self.degrees[index]
        varying = [k for k in node.inputs if self.degrees[k]]
        is_scaling = node.kind in PRODUCTS and len(varying) == 1
        is_scaling &= node.kind != "RealDiv" or varying == list(node.inputs[:1])
        if self._whole_sums and node.kind in ("Sum", "Mean"):
            self.taps |= {Tap(index): None} if degree < ROUGH else {}
            self.complete &= degree < ROUGH or index in self._reads_u
        elif degree == 2 and self.points[1].shape[1] <= LARGEST_DENSE:
            self.forms.append(index)
        elif degree > 1 and (node.kind in LINEAR or is_scaling):
            return varying
        elif degree < ROUGH:
            self.taps[Tap(index) if degree == 1 else Tap(self.root(index), index)] = None
        elif node.kind in SWITCHES:
            sides = [self._branches(k) for k in node.inputs]
            for pair in itertools.product(*sides):
                gap = pair[0] if len(pair) == 1 else self.binary("Sub", pair)
                self.taps |= {Tap(gap, kinked=True): None} if self.degrees[gap] else {}
            self.complete &= all(sides) or index in self._reads_u
            # A lone input's line is among the kink's own shapes.
            return [k for k in varying if len(varying) > 1 or self.degrees[k] == ROUGH]
        elif node.kind not in SHAPES:
            self.complete &= node.kind in KNOWN - SEARCHES or index in self._reads_u
            return varying
        return ()

    def innermost(self) -> list[int]:
        """Returns the linear nodes that enter curves or kinks; or else those that are squared."""
        found: dict[bool, dict[int, None]] = {False: {}, True: {}}
        for node, degree in zip(self.expression.nodes, self.degrees, strict=True):
            if degree > 1 and node.kind not in LINEAR:
                found[degree == 2] |= {k: None for k in node.inputs if self.degrees[k] == 1}
        return list(found[False] or found[True])

    def _find_branches(self, index: int) -> list[int]:
        """Returns smooth nodes of which this one is always one, or none if they are not known."""
        node = self.expression.nodes[index]
        if self.degrees[index] < ROUGH:
            return [index]
        sides = [self._branches(k) for k in node.inputs[node.kind == "SelectV2" :]]
        if not all(sides) or np.prod([len(side) for side in sides]) > _MOST_BRANCHES:
            return []
        if node.kind in ("Maximum", "Minimum", "SelectV2"):
            return sides[0] + sides[1]
        if node.kind in ("Relu", "Abs"):
            factor = self.expression.constant(0.0 if node.kind == "Relu" else -1.0)
            return sides[0] + [self.binary("Mul", (k, factor)) for k in sides[0]]
        if node.kind not in ELEMENTWISE:
            return []
        made = [self.expression.add(node._replace(inputs=c)) for c in itertools.product(*sides)]
        self._classify()
        return [k for k in made if self.degrees[k] < ROUGH]

    def binary(self, kind: str, inputs: Sequence[int]) -> int:
        index = super().binary(kind, inputs)
        self._classify()
        return index
