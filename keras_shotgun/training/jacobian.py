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
    """An operation that reads a weight.

    It is a product with all of a kernel or all but its last row, a sum with that row, or a copy of
    the weight for each point.
    """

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
        if unknown := {use.op.type for use, _ in read} - {"MatMul", "AddV2", "BroadcastTo"}:
            raise NotImplementedError(f"A weight enters {unknown.pop()}, which has no rule here.")
        if read and read[0][0].op.type == "BroadcastTo":
            part = tf.add_n([_of_copies(slope, count) for _, slope in read])
        elif read:
            left, right = (
                tf.concat([tf.reshape(part, (-1, count, part.shape[1])) for part in side], axis=0)
                for side in zip(*(_factors(*pair) for pair in read), strict=True)
            )
            left, right = (tf.transpose(side, (1, 0, 2)) for side in (left, right))
            part = tf.matmul(left, right, transpose_a=True)
        else:
            part = tf.zeros((count, *weight.shape), residuals.dtype)
        parts.append(tf.reshape(part, (count, -1)))
    return tf.concat(parts, axis=1)


def _uses(weight: Any) -> Iterator[_Use]:
    graph = tf.compat.v1.get_default_graph()
    # Under a strategy, the trace reads the first of this process's copies.
    variable = getattr(weight.value, "values", [weight.value])[0]
    waiting = [(graph.capture(variable.handle), True)]
    while waiting:
        tensor, is_whole = waiting.pop()
        for op in tensor.consumers():
            if op.type in ("ReadVariableOp", "Identity", "StridedSlice", "ExpandDims"):
                waiting.append((op.outputs[0], is_whole and op.type != "StridedSlice"))
            elif op.outputs and op.outputs[0].dtype.is_floating:
                yield _Use(op, is_whole)


def _of_copies(slope: Tensor, count: int) -> Tensor:
    """From the slope (rows, stacked copies of the points, columns) in a weight's copies."""
    rows, _, columns = slope.shape
    return tf.transpose(tf.reduce_sum(tf.reshape(slope, (rows, -1, count, columns)), 1), (1, 0, 2))


def _factors(use: _Use, slope: Tensor) -> tuple[Tensor, Tensor]:
    """Returns rows of the kernel's height and of its width, whose outer products are gradients."""
    if use.op.type == "AddV2":
        height = use.op.inputs[1].op.inputs[0].shape[0]
        return tf.pad(tf.ones_like(slope[:, :1]), [(0, 0), (height - 1, 0)]), slope
    given = use.op.inputs[0]
    left, right = (slope, given) if use.op.get_attr("transpose_b") else (given, slope)
    return left if use.is_whole else tf.pad(left, [(0, 0), (0, 1)]), right
