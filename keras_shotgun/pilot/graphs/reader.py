"""The graphs of an equation's functions, as one expression whose nodes can be studied.

Ways of writing the same thing are brought to one form. Guards against infinity are dropped, a
shifted sum of exponentials is a smooth maximum, and a loop of maxima is one reduction.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Tensor, traced
from keras_shotgun.basics.expression import (
    CURVES,
    LOG_ADD_EXP,
    LOG_SUM_EXP,
    NAMED,
    POINT,
    RUNNABLE,
    SHAPES,
    SHIFT,
    SWITCHES,
    TIME,
    Expression,
    Node,
)
from keras_shotgun.problem import PDEAdapter
from keras_shotgun.problem.constants import standing_for

# Smooth operations whose result at each place depends on their inputs at that place alone.
ELEMENTWISE = CURVES | {"Add", "AddV2", "Sub", "Neg", "Mul", "RealDiv", "Cast", "BiasAdd"}
ELEMENTWISE |= {"SquaredDifference", LOG_ADD_EXP}
# What each guard gives for the finite numbers that a sound equation computes.
_GUARDS = {"IsFinite": True, "IsNan": False, "IsInf": False}
_REDUCTION_OF = {"Maximum": "Max", "Minimum": "Min"}
_SMOOTH_FORM_OF = {"Maximum": LOG_ADD_EXP, "Max": LOG_SUM_EXP}


class Unreadable(Exception):
    """Says why a function's graph cannot be used."""


def concrete_function(
    function: Callable[..., Tensor], equation: PDEAdapter, columns: int = 0
) -> Any:
    """Traces a function of t, x, so many further `columns`, and the equation's named constants."""
    specs = [tf.TensorSpec((None, n), equation.dtype) for n in (1, equation.dim, *[1] * columns)]
    specs += [tf.TensorSpec(value.shape, equation.dtype) for value in equation.constants.values()]
    return traced(function).get_concrete_function(*specs)


class GraphReader:
    """Studies nodes at the points (t, x), whose count must be that of no other axis.

    Args:
        keeps_names: Whether the named constants stay inputs, or are folded into numbers.
    """

    def __init__(
        self, equation: PDEAdapter, t: Tensor, x: Tensor, keeps_names: bool = False
    ) -> None:
        self.equation, self.points = equation, (t, x)
        values = equation.constant_inputs()
        self.expression = expression = Expression(
            dict(zip(equation.constants, values, strict=True))
        )
        self._constants = (
            expression.named_inputs() if keeps_names else [*map(expression.constant, values)]
        )
        self.unknown = expression.add(Node("Unknown"))  # stands for u, a control or a noise
        self._evaluated = {TIME: t, POINT: x}
        self._loops: dict[int, tuple[str, list[int], list[int]]] = {}
        # A graph may read one node many times, at each of many levels.
        self.root = functools.cache(self._find_root)
        self._varying, self._obstacles = {POINT}, dict[int, str]()
        self._studied = POINT + 1

    def read(self, name: str) -> int:
        """Adds one of the equation's functions, and returns the node of its output."""
        given = [{"t": TIME, "x": POINT}.get(k, self.unknown) for k in self.equation.inputs(name)]
        return self.include(self.equation.graphs[name].concrete, given)

    def include(self, concrete: Any, given: Sequence[int]) -> int:
        """Adds a traced function of the nodes `given`, and of the named constants after them."""
        return self.expression.include(concrete, [*given, *self._constants], self._rewritten)

    def trace(self, function: Callable[..., Tensor], given: Sequence[int] = ()) -> int:
        """Adds a function of t, x and the columns `given`, which may call the equation's own."""
        equation, count = self.equation, 2 + len(given)

        def with_constants(*inputs: Tensor) -> Tensor:
            with standing_for(dict(zip(equation.constants, inputs[count:], strict=True))):
                return function(*inputs[:count])

        return self.include(
            concrete_function(with_constants, equation, len(given)), [TIME, POINT, *given]
        )

    def binary(self, kind: str, inputs: Sequence[int]) -> int:
        return self.expression.add(Node(kind, inputs, {}, {"x": 0, "y": 0}))

    # What is known of a node.

    def varies(self, index: int) -> bool:
        """Returns whether the node depends on x."""
        self._study()
        return index in self._varying

    def obstacle(self, index: int) -> str | None:
        """Returns the kind of node that keeps this one from being computed, if there is any."""
        self._study()
        return self._obstacles.get(index)

    def _study(self) -> None:
        for index in range(self._studied, len(self.expression.nodes)):
            node = self.expression.nodes[index]
            if node.kind not in SHAPES and not self._varying.isdisjoint(node.inputs):
                self._varying.add(index)
            own = [] if node.kind in RUNNABLE | {"Const", NAMED} else [node.kind]
            if found := [self._obstacles[k] for k in node.inputs if k in self._obstacles] + own:
                self._obstacles[index] = found[0]
        self._studied = len(self.expression.nodes)

    def value(self, index: int) -> Tensor:
        """Returns a node's value at the reader's points."""
        if index not in self._evaluated:
            needed = self.expression.needed([index])
            found = self.expression.run(needed, *self.points, lambda k, *_: self._evaluated.get(k))
            self._evaluated |= zip(needed, found, strict=True)
        return self._evaluated[index]

    def point_axis(self, index: int) -> int | None:
        """Returns the node's axis that runs over the points, or None if it has no such axis."""
        shape, count = list(self.value(index).shape), len(self.points[1])
        return shape.index(count) if count in shape else None

    def size(self, index: int) -> int:
        """Returns how many numbers the node has at each point."""
        return math.prod(self.value(index).shape) // len(self.points[1])

    def table(self, index: int, value: Tensor) -> Tensor:
        """Returns a `value` of the node's shape with one row for each point."""
        if axis := self.point_axis(index):
            value = tf.transpose(value, [axis, *np.delete(np.arange(value.shape.rank), axis)])
        return tf.reshape(value, (-1, self.size(index)))

    def from_table(self, index: int, table: Tensor) -> Tensor:
        """Undoes `table`."""
        shape, axis = list(self.value(index).shape), self.point_axis(index) or 0
        value = tf.reshape(table, [-1, *shape[:axis], *shape[axis + 1 :]])
        return tf.transpose(value, np.insert(np.arange(1, len(shape)), axis, 0)) if axis else value

    def columns(self, nodes: Sequence[int], t: Tensor, x: Tensor) -> list[Tensor]:
        """Returns each node at (t, x) as a `table`."""
        return list(map(self.table, nodes, self.expression.run(nodes, t, x)))

    def _find_root(self, index: int) -> int:
        """Returns the earliest node of which this one is a function, element by element."""
        node = self.expression.nodes[index]
        if node.kind not in ELEMENTWISE | SWITCHES:
            return index
        roots = {self.root(k) for k in node.inputs if self.varies(k)}
        same = len(roots) == 1 and self.value(min(roots)).shape == self.value(index).shape
        return min(roots) if same else index

    # One form for each way of writing.

    def _rewritten(self, op: tf.Operation, inputs: list[int]) -> int | None:
        expression = self.expression
        if op.type in _GUARDS:
            return expression.constant(_GUARDS[op.type])
        if op.type in ("Select", "SelectV2") and inputs[0] in expression.constants:
            condition = expression.constants[inputs[0]]
            place = 1 if condition.all() else 2
            keeps_shape = op.inputs[place].shape.as_list() == op.outputs[0].shape.as_list()
            if condition.ndim == 0 and (keeps_shape or not self.varies(inputs[place])):
                return inputs[place]
        if op.type == SHIFT:  # any shift gives the same result, so a smooth one may stand in
            node = expression.nodes[inputs[0]]
            kind = _SMOOTH_FORM_OF.get(node.kind)
            return expression.add(node._replace(kind=kind)) if kind else inputs[0]
        if op.type == "Log" and self._is_sum_of_shares(inputs[0]):
            return expression.add(Node("ZerosLike", inputs, {}, {"x": 0}))
        return self._as_reduction(op, inputs) if op.type in _REDUCTION_OF else None

    def _is_sum_of_shares(self, index: int) -> bool:
        """Returns whether a node sums exponentials that their own smooth maximum has shifted."""
        kinds = {self.expression.nodes[k].kind for k in self.expression.needed([index])}
        if kinds.isdisjoint(_SMOOTH_FORM_OF.values()) or self.obstacle(index):
            return False
        return bool(np.allclose(self.value(index), 1, atol=1e-4))

    def _as_reduction(self, op: tf.Operation, inputs: list[int]) -> int | None:
        """Returns one maximum or minimum over all the terms that a loop has met so far."""
        expression, terms, bounds = self.expression, list[int](), list[int]()
        for index, tensor in zip(inputs, op.inputs, strict=True):
            kind, earlier_terms, earlier_bounds = self._loops.get(index, ("", [], []))
            if not self.varies(index):
                bounds.append(index)
            elif tensor.shape.as_list() != op.outputs[0].shape.as_list():
                return None
            elif kind == op.type:
                terms, bounds = terms + earlier_terms, bounds + earlier_bounds
            else:
                terms.append(index)
        if len(terms) < 3:  # two terms have one plain kink
            if not terms:
                return None
            result = self.binary(op.type, inputs)
        else:
            stacked = expression.add(Node("Pack", terms, {"axis": -1}, {"values": len(terms)}))
            given, lengths = [stacked, expression.constant(np.int32(-1))], {"input": 0, "axis": 0}
            result = expression.add(Node(_REDUCTION_OF[op.type], given, {}, lengths))
            for bound in bounds:
                result = self.binary(op.type, [result, bound])
        self._loops[result] = op.type, terms, bounds
        return result
