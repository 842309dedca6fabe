"""How TensorFlow is asked to run our functions."""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import tensorflow as tf
from tensorflow.python.eager import context, execute
from tensorflow.python.framework import convert_to_constants

from keras_shotgun.basics.arguments import Tensor


def traced(function: Callable[..., Any], **options: Any) -> Any:
    """`tf.function` without AutoGraph, which nothing here needs.

    TensorFlow counts traces by code object, and would warn of retracing once a program has made
    five solvers. A partial has no code object, so each function is counted by itself.
    """
    return tf.function(functools.partial(function), autograph=False, **options)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Pauses Python's collector of cycles, which a trace's many objects would keep setting off."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def direct_call(concrete: Any, captures: Sequence[Any]) -> Callable[..., Any]:
    """Calls a concrete function on `captures` in place of its own, and without its checks.

    Those cost more than a small function does. TensorFlow has no public way to do either.
    """
    return lambda *given: concrete.inference_fn.call_with_captures(given, {}, captures)


def with_constant_variables(concrete: Any) -> Any:
    """Returns a concrete function of one tensor, with its variables' present values built in."""
    if not concrete.variables:
        return concrete
    frozen = convert_to_constants.convert_variables_to_constants_v2(
        concrete, lower_control_flow=False
    )
    return frozen.prune(frozen.inputs, frozen.outputs[0])


def called_graph(op: tf.Operation, attribute: str) -> tf.Graph:
    """Returns the graph of the function that an `attribute` of `op` names."""
    return op.graph._get_function(op.get_attr(attribute).name).graph


def is_under_xla() -> bool:
    """Returns whether the present trace will be compiled by XLA."""
    return tf.__internal__.get_enclosing_xla_context() is not None


def allow_third_derivatives() -> None:
    """Under XLA, the second derivative of a concatenation is an op that has no gradient."""

    def gradient(op: Any, upstream: Any) -> list[Any]:
        _, update, corner = op.inputs
        inside = tf.slice(upstream, corner, tf.shape(update))
        margins = tf.stack([corner, tf.shape(upstream) - corner - tf.shape(update)], axis=1)
        return [upstream - tf.pad(inside, margins), inside, None]

    with contextlib.suppress(KeyError):  # it has one already
        tf.RegisterGradient("XlaDynamicUpdateSlice")(gradient)


@contextlib.contextmanager
def without_rewrites(at_all: bool) -> Iterator[None]:
    """Keeps TensorFlow from rewriting the graphs that this thread calls: for memory, or `at_all`.

    In a large loop, the pass for memory leaks a temporary variable, and the next call fails with
    `AlreadyExistsError`. The others take seconds over a graph of higher derivatives, and save
    nothing in a few hundred calls. No public option turns them off for one thread.
    """
    before, config = context.context().function_call_options, context.get_config()
    rewrites = config.graph_options.rewrite_options
    rewrites.memory_optimization = rewrites.NO_MEM_OPT
    rewrites.meta_optimizer_iterations = rewrites.ONE  # a second pass takes as long, for nothing
    rewrites.disable_meta_optimizer |= at_all
    options = context.FunctionCallOptions(before.executor_type, config)
    context.context().function_call_options = options
    try:
        yield
    finally:
        context.context().function_call_options = before


def repeat_operation(op: tf.Operation) -> Callable[[list[Tensor]], Sequence[Tensor]]:
    """A function that applies `op` to other inputs, eagerly or in a graph, and tells any tapes."""
    kind, outputs, definition = op.type, [tensor.dtype for tensor in op.outputs], op.node_def
    if kind == "Const":
        value = tf.make_ndarray(op.get_attr("value"))
        return lambda _: [tf.constant(value, outputs[0])]
    if kind == "Shape":  # a size that is known stays known, as XLA needs
        return lambda inputs: [tf.shape(inputs[0], outputs[0])]

    def value_of(attribute: Any) -> Any:
        value = op.get_attr(attribute.name)
        return tf.TensorShape(value) if attribute.type == "shape" else value

    attributes = tuple(part for a in op.op_def.attr for part in (a.name, value_of(a)))

    def repeat(inputs: list[Tensor]) -> Sequence[Tensor]:
        if tf.executing_eagerly():
            results = execute.execute(kind, len(outputs), inputs, attributes, context.context())
        else:
            graph = tf.compat.v1.get_default_graph()
            made = graph.create_op(kind, inputs, outputs, attrs=dict(definition.attr))
            inputs, results = list(made.inputs), made.outputs
        execute.record_gradient(kind, inputs, attributes, results)
        return results

    return repeat


def unless_unsupported(compiled: Callable[..., Any], plain: Callable[..., Any]) -> Any:
    """Calls `compiled`; or `plain` from the moment that XLA refuses an operation."""
    chosen = compiled

    def call(*given: Any) -> Any:
        nonlocal chosen
        try:
            return chosen(*given)
        except tf.errors.InvalidArgumentError as error:
            if chosen is plain or "unsupported operations" not in error.message:
                raise
        chosen = plain
        return plain(*given)

    return call


def on_gpu() -> bool:
    """Returns whether TensorFlow can see a GPU."""
    return bool(tf.config.get_visible_devices("GPU"))


_precision_lock = threading.Lock()
# For each block of `full_precision` that is open in any thread: the setting before the first.
_open_blocks: list[bool] = []


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Keeps a GPU from using TF32, whose ten mantissa bits would ruin a second difference.

    TensorFlow has one switch for the whole process. It is left alone without a GPU, and otherwise
    put back when the last thread leaves.
    """
    if not on_gpu():
        yield
        return
    config = tf.config.experimental
    with _precision_lock:
        enabled = config.tensor_float_32_execution_enabled()
        _open_blocks.append(_open_blocks[0] if _open_blocks else enabled)
        config.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        with _precision_lock:
            enabled = _open_blocks.pop()
            config.enable_tensor_float_32_execution(enabled and not _open_blocks)
