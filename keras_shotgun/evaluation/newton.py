"""One Monte Carlo Newton step: the error of a solution, to first order, as a sum along paths.

The error e = u - network solves the linearised equation, with the network's residual r as its
source. By Feynman-Kac,

    e(t, x) = E[ ∫ w r ds + w (g - network)(X_T) ],

where X has the drift `drift + dr/d grad u`, and the weight w grows at the rate dr/du.
"""

from __future__ import annotations

from typing import NamedTuple

import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.gauge.derivatives import linearised_residuals
from keras_shotgun.training.path_model import PathModel


class Walk(NamedTuple):
    """One row a path: two estimates of its correction, and its (t, x, w) at a random time."""

    corrections: Tensor
    t: Tensor
    x: Tensor
    weight: Tensor


def walk(
    model: PathModel,
    t0: Tensor,
    x0: Tensor,
    stream: Stream,
    steps: int,
    stride: Tensor,
    directions: int,
) -> Walk:
    """Paths from the rows (t0, x0) on a randomly offset grid of `steps` steps, a multiple of four.

    With a `stride` of 2 or 4, nodes are skipped and the noise kept, which shows the bias of the
    steps. Each of two estimates of the residual has so many `directions`.
    """
    equation, solution, dtype = model.equation, model.solution, model.dtype
    stepper = model.sampler.stepper
    left = equation.horizon - t0
    offset, pick = tf.split(stream.fork(-1).uniform(2, dtype), 2, axis=1)
    width = tf.cast(stride, dtype) / steps

    def node(index: Tensor) -> tuple[Tensor, Tensor]:
        """A node's time, and its weight in the quadrature."""
        share = (tf.cast(index, "float64") - 4 * tf.cast(offset, "float64")) / steps
        weight = left * width * tf.cast((share > 0) & (share < 1), dtype)
        rest = 1 - tf.clip_by_value(share, 0, 1)
        if model.plan.boundary_layer:  # crowd the nodes where the residual is large
            rest, weight = rest**2, 2 * tf.cast(rest, dtype) * weight
        return t0 + tf.cast(tf.cast(left, "float64") * (1 - rest), dtype), weight

    def noise(index: Tensor) -> Tensor:
        span = tf.nn.relu(node(index + 1)[0] - node(index)[0])
        return stepper.increment(stream.fork(index).fork(0), span)

    def leap(index: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        t, after = node(index)[0], node(index + 1)[0]
        return index + 1, stepper.leap(t, x, after - t, stream.fork(index), true=True)

    def step(index: Tensor, x: Tensor, weight: Tensor, seen: Walk) -> tuple[Tensor, ...]:
        t, share = node(index)
        state, residuals, rate, push = linearised_residuals(
            solution, t, x, stream.fork(index).fork(1), directions, 2, stride
        )
        residuals = tf.reduce_mean(residuals, axis=0)
        chosen = tf.cast(index, dtype) - 4 * offset < pick * steps
        seen = Walk(
            seen.corrections + weight * share * tf.transpose(residuals),
            *(tf.where(chosen, *pair) for pair in zip((t, x, weight), seen[1:], strict=True)),
        )
        span = node(index + stride)[0] - t
        dw = tf.while_loop(
            lambda k, _: k < stride, lambda k, dw: (k + 1, dw + noise(index + k)), (1, noise(index))
        )[1]
        x = stepper.step(state, span, dw, span * push)
        if equation.jumps:
            x = tf.while_loop(lambda k, _: k < index + stride, leap, (index, x))[1]
        return index + stride, x, weight * tf.exp(span * rate), seen

    ones = tf.ones_like(t0)
    start = tf.constant(0), x0, ones, Walk(tf.tile(0 * ones, (1, 2)), t0, x0, ones)
    _, x, weight, seen = tf.while_loop(lambda index, *_: index < steps + 4, step, start)
    mismatch = equation.terminal(x) - solution.call(equation.horizon * ones, x)
    return seen._replace(corrections=seen.corrections + weight * mismatch)
