"""A traced function as plain data, which another process can run without tracing it again."""

import functools
import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import tensorflow as tf
from tensorflow.core.framework import function_pb2
from tensorflow.python.eager import context
from tensorflow.python.framework import op_def_registry

from keras_shotgun.basics.arguments import Tensor

# These operations call back into the process that traced them.
_CALLBACKS = {"PyFunc", "PyFuncStateless", "EagerPyFunc"}
_loads = itertools.count()


@dataclass(frozen=True)
class PortableGraph:
    """The operations of a concrete function and of those that it calls.

    Attributes:
        library: Their serialised `FunctionDefLibrary`, which begins with the function itself.
        structure: Its result, with True in the place of each tensor.
    """

    library: bytes
    structure: Any

    @classmethod
    def of(cls, concrete: Any) -> "PortableGraph | None":
        """Returns None if the function can run only in this process."""
        library = function_pb2.FunctionDefLibrary(function=[concrete.function_def])
        called: set[str] = set()
        for function in library.function:  # which grows in the meantime
            if any(_function_attributes(node.op) is None for node in function.node_def):
                return None
            for reference in _references(function):
                if reference.name not in called:
                    called.add(reference.name)
                    library.function.append(context.get_function_def(reference.name))
        outputs = concrete.structured_outputs
        structure = tf.nest.map_structure(lambda part: None if part is None else True, outputs)
        return cls(library.SerializeToString(), structure)


class LoadedGraph:
    """A `PortableGraph` that TensorFlow knows for as long as this object lives."""

    def __init__(self, graph: PortableGraph) -> None:
        functions = function_pb2.FunctionDefLibrary.FromString(graph.library).function
        # This process may have given the same names to other functions.
        prefix = f"loaded_{next(_loads)}"
        for function in functions:
            for named in (function.signature, *_references(function)):
                named.name = prefix + named.name
            context.context().add_function_def(function)
        names = [function.signature.name for function in functions]
        weakref.finalize(self, _remove_functions, names).atexit = False
        self._name, self._outputs = names[0].encode(), len(functions[0].signature.output_arg)
        self._structure = graph.structure

    def calling_with(self, captures: Sequence[Tensor]) -> Callable[..., Any]:
        """Returns an eager function of the arguments. `captures` replace the captured tensors."""

        def call(*given: Any) -> Any:
            inputs = [*tf.nest.flatten(given), *captures]
            found = iter(context.context().call_function(self._name, inputs, self._outputs) or ())
            return tf.nest.map_structure(lambda part: part and next(found), self._structure)

        return call


def _references(function: Any) -> Iterator[Any]:
    """Yields the attributes that name other functions, such as the body of a loop."""
    for node in function.node_def:
        for name in _function_attributes(node.op) or ():
            attribute = node.attr[name]
            yield from [attribute.func] if attribute.HasField("func") else attribute.list.func


@functools.cache
def _function_attributes(operation: str) -> tuple[str, ...] | None:
    """Returns the names of those that hold functions; None if the operation is not portable."""
    definition = op_def_registry.get(operation)
    if definition is None or operation in _CALLBACKS:
        return None
    return tuple(attribute.name for attribute in definition.attr if "func" in attribute.type)


def _remove_functions(names: Sequence[str]) -> None:
    for name in names:
        context.remove_function(name)
