"""The Jacobian of a block's residuals in some weights, read from the traced graph.

A residual at one point is a function of that point's rows in each product with a kernel. So its
gradient in the kernel is a sum of outer products, (what enters the product) x (the residual's slope
in what leaves it), and one backward pass gives that for all points (Goodfellow, 2015). The products
that derivatives in x bring are found like any other.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from keras_shotgun.basics import Tensor


class _Use(NamedTuple):
    """An operation that reads a kernel: a product with all or all but its last row, or that row."""

    op: tf.Operation
    is_whole: bool


def jacobian(residuals: Tensor, weights: Sequence[Any]) -> Tensor:
    """Returns d `residuals` (n,) / d `weights`: (n, their sizes' sum). Call it while tracing.

    The rows of each product must be stacked copies of the n points.
    """
    count = residuals.shape[0]
    uses = [list(_uses(weight)) for weight in weights]
    outputs = [use.op.outputs[0] for each in uses for use in each]
    slopes = iter(tf.gradients(residuals, outputs))
    parts = []
    for weight, each in zip(weights, uses, strict=True):
        read = [(use, slope) for use, slope in zip(each, slopes, strict=False) if slope is not None]
        if read:
            left, right = (
                tf.concat([tf.reshape(part, (-1, count, part.shape[1])) for part in side], axis=0)
                for side in zip(*(_factors(*pair) for pair in read), strict=True)
            )
            part = tf.transpose(left, (1, 2, 0)) @ tf.transpose(right, (1, 0, 2))
        else:
            part = tf.zeros((count, *weight.shape), residuals.dtype)
        parts.append(tf.reshape(part, (count, -1)))
    return tf.concat(parts, axis=1)


def _uses(weight: Any) -> Iterator[_Use]:
    graph = tf.compat.v1.get_default_graph()
    waiting = [(graph.capture(weight.value.handle), True)]
    while waiting:
        tensor, is_whole = waiting.pop()
        for op in tensor.consumers():
            if op.type in ("ReadVariableOp", "Identity", "StridedSlice"):
                waiting.append((op.outputs[0], is_whole and op.type != "StridedSlice"))
            elif op.type in ("MatMul", "AddV2"):
                yield _Use(op, is_whole)


def _factors(use: _Use, slope: Tensor) -> tuple[Tensor, Tensor]:
    """Returns rows of the kernel's height and of its width, whose outer products are gradients."""
    if use.op.type == "AddV2":
        height = use.op.inputs[1].op.inputs[0].shape[0]
        return tf.pad(tf.ones_like(slope[:, :1]), [(0, 0), (height - 1, 0)]), slope
    given = use.op.inputs[0]
    left, right = (slope, given) if use.op.get_attr("transpose_b") else (given, slope)
    return left if use.is_whole else tf.pad(left, [(0, 0), (0, 1)]), right
