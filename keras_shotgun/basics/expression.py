"""A function of (t, x) as plain data: a list of arithmetic operations, which can be saved and run.

Only the operations named here are ever run, so a stored expression is not code.
"""

import contextlib
import json
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.basics.arguments import Array, Tensor
from keras_shotgun.basics.tracing import repeat_operation


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These read only the shape of their input.
SHAPES = _names("Shape Size ZerosLike OnesLike")
# Linear in all their inputs together; or in each, while the others are held.
LINEAR = _names(
    "Add AddV2 AddN Sub Neg BiasAdd Identity Cast Sum Mean Cumsum Reshape Squeeze ExpandDims "
    "Transpose StridedSlice Slice GatherV2 ConcatV2 Pack Unpack Split SplitV Tile BroadcastTo Pad "
    "PadV2 Roll ReverseV2 Fill Range"
)
PRODUCTS = _names("Mul RealDiv MatMul BatchMatMulV2 Einsum")
# Smooth functions of one number. A root or a power is so only away from zero.
ROOTS = _names("Sqrt Rsqrt Pow")
CURVES = ROOTS | _names(
    "Square Exp Expm1 Log Log1p Reciprocal Sin Cos Tan Atan Sinh Cosh Tanh Asinh Sigmoid Softplus "
    "Erf Erfc"
)
# These have a kink or a jump where their input is zero, or where their two inputs are equal.
SWITCHES = _names("Relu LeakyRelu Abs Sign Maximum Minimum Greater GreaterEqual Less LessEqual")
KNOWN = SHAPES | LINEAR | PRODUCTS | CURVES | SWITCHES | _names("Prod SquaredDifference SelectV2")
# The search of a long table, which jumps at each of its knots.
SEARCHES = _names("UpperBound")
KNOWN |= SEARCHES
EXTREMES = _names("Min Max")
# Operations on the results of comparisons.
LOGIC = _names("LogicalAnd LogicalOr LogicalNot All Any")
# The smooth maxima of two numbers, and along an axis. TensorFlow has no one operation for either.
LOG_ADD_EXP, LOG_SUM_EXP = "LogAddExp", "LogSumExp"
KNOWN |= {LOG_ADD_EXP}
# The identity, on a shift that keeps exponentials from overflowing and cancels in the result.
SHIFT = "StopGradient"
RUNNABLE = KNOWN | EXTREMES | LOGIC | {LOG_SUM_EXP, SHIFT}
RUNNABLE |= _names("Softmax LogSoftmax Cumprod Equal NotEqual Select BroadcastArgs")
# One of the equation's named constants. Its value is an input of `run`, and is not stored.
NAMED = "Named"
_LEAVES = frozenset(["Const", NAMED])
TIME, POINT = 0, 1
# From an operation and its inputs' nodes: a node to take its place, or None.
Rewrite = Callable[[tf.Operation, list[int]], int | None]
# What `tf.raw_ops` calls "axis".
_AXES = ("reduction_indices", "dim", "split_dim", "squeeze_dims")


class Node(NamedTuple):
    """One output of an operation on earlier nodes. `lengths` cuts them into its arguments."""

    kind: str
    inputs: Sequence[int] = ()
    attributes: Any = None
    lengths: Any = None
    output: int = 0


class Expression:
    """Nodes `TIME` and `POINT` are t and x. `constants` holds the value of each "Const" node.

    Args:
        named: The values of the constants that `NAMED` nodes stand for.
    """

    def __init__(self, named: Mapping[str, Array] | None = None) -> None:
        self.named = named or {}
        self.nodes, self.constants = [Node("t"), Node("x")], dict[int, Any]()

    def add(self, node: Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1

    def constant(self, value: Any) -> int:
        self.constants[len(self.nodes)] = np.asarray(value)
        return self.add(Node("Const"))

    def named_inputs(self) -> list[int]:
        """Adds a node for each named constant, and returns those in order."""
        return [self.add(Node(NAMED, (), name)) for name in self.named]

    def include(self, concrete: Any, given: Sequence[int], rewrite: Rewrite | None = None) -> int:
        """Adds a traced function of the nodes `given`, and returns the node of its output."""
        graph = concrete.graph
        known = {tensor.name: node for tensor, node in zip(graph.inputs, given, strict=False)}
        for tensor, value in zip(graph.inputs[len(given) :], concrete.captured_inputs, strict=True):
            is_number = value.dtype != tf.resource
            known[tensor.name] = self.constant(value) if is_number else self.add(Node("Variable"))
        repeats: dict[tuple[Any, ...], list[int]] = {}  # what is computed twice is added once
        for op in graph.get_operations():
            if op.type not in ("Placeholder", "NoOp"):
                # A loop that has been differentiated has inputs that were added after it.
                inputs = [known[tensor.name] for tensor in op.inputs if tensor.name in known]
                key = _signature(op, inputs)
                if key not in repeats:
                    other = rewrite(op, inputs) if rewrite else None
                    repeats[key] = self._operation(op, inputs) if other is None else [other]
                known |= zip((tensor.name for tensor in op.outputs), repeats[key], strict=True)
        return known[graph.outputs[0].name]

    def _operation(self, op: tf.Operation, inputs: list[int]) -> list[int]:
        """Adds the nodes for one operation's outputs, and returns their numbers.

        Constants are folded.
        """
        if op.type in ("Identity", "IdentityN"):
            return inputs
        if op.type == "Const":
            return [self.constant(tf.make_ndarray(op.get_attr("value")))]
        if self.constants.keys() >= set(inputs) and not op.op_def.is_stateful:
            with tf.init_scope(), contextlib.suppress(tf.errors.OpError, TypeError, ValueError):
                values = repeat_operation(op)([tf.constant(self.constants[k]) for k in inputs])
                return [self.constant(value) for value in values]
        if op.type not in RUNNABLE:
            return [self.add(Node(op.type, inputs)) for _ in op.outputs]
        arguments, stated = op.op_def.input_arg, op.node_def.attr
        lengths = {a.name: a.number_attr and op.get_attr(a.number_attr) for a in arguments}
        inferred = {name for a in arguments for name in (a.type_attr, a.number_attr)}
        # Defaults are left out, since another TensorFlow may not know the attribute.
        attributes = {
            a.name: _plain(op.get_attr(a.name))
            for a in op.op_def.attr
            if a.name not in inferred and stated[a.name] != a.default_value
        }
        count = len(op.outputs)
        return [self.add(Node(op.type, inputs, attributes, lengths, k)) for k in range(count)]

    def needed(self, outputs: Iterable[int]) -> list[int]:
        return sorted(self.used(outputs, shapes=()))

    def used(self, outputs: Iterable[int], shapes: Collection[str] = SHAPES) -> set[int]:
        """Returns the nodes whose values, and not only their `shapes`, the `outputs` depend on."""
        used = {TIME, POINT, *outputs}
        for index in range(max(used), POINT, -1):
            if index in used and self.nodes[index].kind not in shapes:
                used.update(self.nodes[index].inputs)
        return used

    def moved_by(self, source: int, shapes: Collection[str] = SHAPES) -> set[int]:
        """Returns the nodes whose values depend on that of the `source`, and not only on shapes."""
        moved = {source}
        for index, node in enumerate(self.nodes):
            if node.kind not in shapes and not moved.isdisjoint(node.inputs):
                moved.add(index)
        return moved

    def is_arithmetic(self, output: int) -> bool:
        return {self.nodes[k].kind for k in self.needed([output])[2:]} <= RUNNABLE | _LEAVES

    def run(
        self, outputs: Sequence[int], t: Tensor, x: Tensor, instead: Any = None
    ) -> list[Tensor]:
        """Returns the values of some nodes, in the precision of `x`.

        `instead(index, node, inputs)` may return a value of its own for any of the nodes.
        """
        values = {TIME: t, POINT: x}
        for index in self.needed(outputs)[2:]:
            node = self.nodes[index]
            if node.kind in _LEAVES:
                known = self.named[node.attributes] if node.kind == NAMED else self.constants[index]
                value = tf.convert_to_tensor(known)
                values[index] = tf.cast(value, x.dtype) if value.dtype.is_floating else value
            else:
                given = [values[k] for k in node.inputs]
                own = instead and instead(index, node, given)
                values[index] = applied(node, given, x.dtype) if own is None else own
        return [values[index] for index in outputs]

    def packed(self, output: int) -> tuple[str, Array]:
        """Returns what one node needs, as JSON that ends with it, and its real numbers."""
        places = {old: new for new, old in enumerate(self.needed([output]))}
        rows, numbers = [], [np.zeros(1)]
        for old in places:
            node = self.nodes[old]._replace(inputs=[places[k] for k in self.nodes[old].inputs])
            if (value := self.constants.get(old)) is not None:
                real = value.dtype.kind == "f"
                numbers += [value.ravel()] * real
                whole = None if real else value.ravel().tolist()
                node = node._replace(attributes=[value.shape, value.dtype.name, whole])
            rows.append(node)
        return json.dumps(rows, separators=(",", ":")), np.concatenate(numbers)

    @classmethod
    def unpacked(
        cls, text: str, numbers: Tensor, named: Mapping[str, Array] | None = None
    ) -> "Expression":
        expression, start = cls(named), 1
        expression.nodes = [Node(*row) for row in json.loads(text)]
        for index, node in enumerate(expression.nodes):
            if node.kind == "Const":
                shape, dtype, whole = node.attributes
                if whole is None:
                    size = math.prod(shape)
                    value, start = tf.reshape(numbers[start : start + size], shape), start + size
                else:
                    value = np.array(whole, dtype).reshape(shape)
                expression.constants[index] = value
        return expression


def _signature(op: tf.Operation, inputs: list[int]) -> tuple[Any, ...]:
    """Returns what is equal for operations that must give the same result."""
    if op.op_def.is_stateful:
        return (op.name,)
    attributes = sorted((k, a.SerializeToString()) for k, a in op.node_def.attr.items())
    return op.type, *inputs, *attributes


def _plain(value: Any) -> Any:
    if isinstance(value, tf.DType):
        return "real" if value.is_floating else value.name
    return value.decode() if isinstance(value, bytes) else value


def applied(node: Node, inputs: list[Tensor], dtype: tf.DType) -> Tensor:
    """Returns the node's operation on these `inputs`, whose real numbers have this `dtype`."""
    if node.kind not in RUNNABLE:
        raise ValueError(f"The stored expression holds {node.kind!r}, which is not arithmetic.")
    if node.kind == LOG_ADD_EXP:
        shift = tf.stop_gradient(tf.maximum(*inputs))
        return shift + tf.math.log(tf.exp(inputs[0] - shift) + tf.exp(inputs[1] - shift))
    if node.kind == LOG_SUM_EXP:
        shift = tf.stop_gradient(tf.reduce_max(*inputs, keepdims=True))
        total = shift + tf.math.log(tf.reduce_sum(tf.exp(inputs[0] - shift), inputs[1], True))
        return total if node.attributes.get("keep_dims") else tf.reduce_sum(total, inputs[1])
    given = {name: dtype if value == "real" else value for name, value in node.attributes.items()}
    for name, length in node.lengths.items():
        given[name], inputs = inputs[:length] if length else inputs[0], inputs[length or 1 :]
    if node.kind == "Shape":  # a size that is known stays known, as XLA needs
        return tf.shape(**given)
    if node.kind == "Select":  # `tf.raw_ops` has other names for its arguments
        return tf.raw_ops.Select(condition=given["condition"], x=given["t"], y=given["e"])
    given = {"axis" if name in _AXES else name: value for name, value in given.items()}
    result = getattr(tf.raw_ops, node.kind)(**given)
    return result[node.output] if isinstance(result, list) else result
