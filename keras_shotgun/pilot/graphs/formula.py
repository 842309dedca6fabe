"""Reads what an equation's terms do to u on a date, as a short formula in the value after it."""

from typing import Any, NamedTuple

import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.basics.expression import LINEAR, SHAPES, TIME, Node
from keras_shotgun.pilot.graphs.reader import GraphReader, Unreadable
from keras_shotgun.problem import dates

_OPERATIONS = {"Add": "add", "AddV2": "add", "Sub": "subtract", "Mul": "multiply"}
_OPERATIONS |= {"Maximum": "maximum", "Minimum": "minimum", "SelectV2": "select"}


class Formula(NamedTuple):
    """Steps as in `Pooled.formula`, the nodes of their operands, and the nodes that read no u."""

    steps: tuple[tuple[Any, ...], ...] = ()
    operands: tuple[int, ...] = ()
    nodes: frozenset[int] = frozenset()


def read_formula(reader: GraphReader) -> Formula:
    """Returns that of the next date or the horizon, or an empty one if no term acts on u there."""
    equation, expression = reader.equation, reader.expression
    if not (equation.dates_of or equation.obstacles(*reader.points)):
        return Formula()
    if equation.horizon in equation.moving_dates:
        raise Unreadable("an event moves x at the horizon")

    def before(t: Tensor, x: Tensor, after: Tensor) -> Tensor:
        return dates.across(equation, tf.zeros_like(t) + equation.period_end(t), x, lambda _: after)

    after = expression.add(Node("ZerosLike", [TIME], {}, {"x": 0}))
    output = reader.trace(before, [after])
    if kind := reader.obstacle(output):
        raise Unreadable(f"a term uses the operation {kind}, which is not read")
    return _Translator(reader, after).formula(output)


class _Translator:
    """Turns the nodes that read the value `after` into steps, and other inputs to operands."""

    def __init__(self, reader: GraphReader, after: int) -> None:
        self.reader, self.steps = reader, list[tuple[Any, ...]]()
        # For each node that reads u: the number of its step, where -1 is the value after the date.
        self.step_of = {after: -1}

    def formula(self, output: int) -> Formula:
        needed = self.reader.expression.needed([output])
        for index in needed:
            node = self.reader.expression.nodes[index]
            if node.kind not in SHAPES and not self.step_of.keys().isdisjoint(node.inputs):
                self.step_of[index] = self._translated(index, node)
        # The last step must be the output, which a term may have made without reading u.
        self._step("add", output, self.reader.expression.constant(0.0))
        free = (k for _, *given in self.steps for is_step, k in given if not is_step)
        operands = tuple(dict.fromkeys(free))
        steps = tuple(
            (name, *(_place(is_step, k, operands) for is_step, k in given))
            for name, *given in self.steps
        )
        return Formula(steps, operands, frozenset(needed) - self.step_of.keys())

    def _translated(self, index: int, node: Node) -> int:
        reader, first = self.reader, node.inputs[0]
        is_condition = node.kind == "SelectV2" and first in self.step_of
        if reader.size(index) == 1 and not is_condition:
            if node.kind in _OPERATIONS:
                return self._step(_OPERATIONS[node.kind], *node.inputs)
            if node.kind in ("Relu", "Neg"):
                zero = reader.expression.constant(0.0)
                return self._step("maximum" if node.kind == "Relu" else "subtract", zero, first)
            if node.kind == "RealDiv" and node.inputs[1] not in self.step_of:
                inverse = Node("Reciprocal", node.inputs[1:], {}, {"x": 0})
                return self._step("multiply", first, reader.expression.add(inverse))
            is_reshaped = node.kind in LINEAR - {"AddN", "BiasAdd"} and first in self.step_of
            if is_reshaped and reader.value(index).dtype.is_floating:
                return self.step_of[first]
        raise Unreadable(f"a term passes u through the operation {node.kind}")

    def _step(self, name: str, *nodes: int) -> int:
        self.steps.append((name, *((k in self.step_of, self.step_of.get(k, k)) for k in nodes)))
        return len(self.steps) - 1


def _place(is_step: bool, number: int, operands: tuple[int, ...]) -> int:
    """Returns a step's or an operand's place in the list: the value after, operands, steps."""
    if not is_step:
        return 1 + operands.index(number)
    return 0 if number < 0 else 1 + len(operands) + number
