"""How TensorFlow is asked to run our functions."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import tensorflow as tf
from tensorflow.python.eager import context


def traced(function: Callable[..., Any], **options: Any) -> Any:
    """`tf.function` without AutoGraph, which nothing here needs.

    TensorFlow counts traces by code object, and would warn of retracing once a program has made
    five solvers. A partial has no code object, so each function is counted by itself.
    """
    return tf.function(functools.partial(function), autograph=False, **options)


def direct_call(concrete: Any, captures: Sequence[Any]) -> Callable[..., Any]:
    """Calls a concrete function on `captures` in place of its own, and without its checks.

    Those cost more than a small function does. TensorFlow has no public way to do either.
    """
    return lambda *given: concrete.inference_fn.call_with_captures(given, {}, captures)


def is_under_xla() -> bool:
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
def without_memory_rewrites() -> Iterator[None]:
    """For this thread's calls. In a large loop, that pass of TensorFlow's leaks a temporary
    variable, and the next call fails with `AlreadyExistsError`. No public option turns it off.
    """
    before, config = context.context().function_call_options, context.get_config()
    rewrites = config.graph_options.rewrite_options
    rewrites.memory_optimization = rewrites.NO_MEM_OPT
    options = context.FunctionCallOptions(before.executor_type, config)
    context.context().function_call_options = options
    try:
        yield
    finally:
        context.context().function_call_options = before


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Turns TF32 off for a while: its ten mantissa bits would ruin a second difference."""
    before = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(before)
