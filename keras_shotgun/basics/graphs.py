"""A function as the graph of its operations, which no later change to a variable reaches."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from keras_shotgun.basics.arguments import Tensor
from keras_shotgun.basics.tracing import repeat_operation, traced, with_constant_variables


class Graph:
    """`function` of some tensors, traced once. Calling it repeats the traced operations.

    Calling the concrete function would do the same, but every gradient tape around it would trace
    further functions. That is kept for graphs with state, control flow or custom gradients.
    """

    def __init__(self, function: Callable[..., Tensor], specs: Sequence[tf.TensorSpec]) -> None:
        self.concrete = with_constant_variables(traced(function).get_concrete_function(*specs))
        operations = self.concrete.graph.get_operations()
        self._operations = [op for op in operations if op.type not in ("Placeholder", "NoOp")]
        self._is_plain = all(map(_is_plain, self._operations))
        self._repeaters = [repeat_operation(op) for op in self._operations if self._is_plain]

    def __call__(self, *given: Tensor) -> Tensor:
        if not self._is_plain:
            return self.concrete(*given)
        graph, inputs = self.concrete.graph, (*given, *self.concrete.captured_inputs)
        values = {old.name: new for old, new in zip(graph.inputs, inputs, strict=True)}
        for op, repeat in zip(self._operations, self._repeaters, strict=True):
            outputs = repeat([values[tensor.name] for tensor in op.inputs])
            values.update(zip((tensor.name for tensor in op.outputs), outputs, strict=True))
        return values[graph.outputs[0].name]

    def content(self) -> tuple[bytes, list[Any]] | None:
        """Returns the operations and their constants, or None if it reads a lookup table."""
        captured = self.concrete.captured_inputs
        if any(tensor.dtype == tf.resource for tensor in captured):
            return None
        definition = self.concrete.graph.as_graph_def().SerializeToString(deterministic=True)
        return definition, [tensor.numpy() for tensor in captured]


def _is_plain(op: tf.Operation) -> bool:
    calls = any("func" in attribute.type for attribute in op.op_def.attr)
    return not (op.op_def.is_stateful or calls or "_gradient_op_type" in op.node_def.attr)
