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
from keras_shotgun.problem import State
from keras_shotgun.problem.operator import source_slopes
from keras_shotgun.training.path_model import PathModel


class Walk(NamedTuple):
    """One row a path: its correction by each shot, and its (t, x, w) at one random time."""

    corrections: Tensor
    t: Tensor
    x: Tensor
    weight: Tensor


def linearised(
    model: PathModel, state: State, centre: Tensor, shots: Tensor, dt: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The residuals, and their derivatives in the u and grad u that the coefficients are given."""
    if not model.equation.coupled:
        by_u, by_gradient = source_slopes(model.equation, state)
        return model.solution.residuals(state, centre, shots, dt), -by_u, -by_gradient
    watched = [state.u, tf.zeros_like(state.x) if state.grad_u is None else state.grad_u]
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(watched)
        residuals = model.solution.residuals(state, centre, shots, dt)
        mean = tf.reduce_mean(residuals, axis=0)
    by_u, by_gradient = tape.gradient(mean, watched, unconnected_gradients="zero")
    return residuals, by_u, by_gradient


def walk(
    model: PathModel,
    t0: Tensor,
    x0: Tensor,
    stream: Stream,
    steps: int,
    stride: Tensor,
    dt: Tensor,
    shots: int = 2,
) -> Walk:
    """Paths from the rows (t0, x0) on a randomly offset grid of `steps` steps, an even number.

    With `stride` 2 every other node is skipped and the noise kept, which shows the bias of the
    steps. `dt` is the length of a shot.
    """
    equation, solution, dtype = model.equation, model.solution, model.dtype
    stepper = model.sampler.stepper
    left = equation.horizon - t0
    offset, pick = tf.split(stream.fork(-1).uniform(2, dtype), 2, axis=1)
    width = tf.cast(stride, dtype) / steps

    def node(index: Tensor) -> tuple[Tensor, Tensor]:
        """A node's time, and its weight in the quadrature."""
        # If t / T came from a float32, it would round back to it and (t + dt) / T would not: a
        # rounding error of one sign in every residual.
        share = (tf.cast(index, "float64") - 2 * tf.cast(offset, "float64")) / steps
        weight = left * width * tf.cast((share > 0) & (share < 1), dtype)
        rest = 1 - tf.clip_by_value(share, 0, 1)
        if model.plan.boundary_layer:  # crowd the nodes where the residual is large
            rest, weight = rest**2, 2 * tf.cast(rest, dtype) * weight
        return t0 + tf.cast(tf.cast(left, "float64") * (1 - rest), dtype), weight

    def noise(index: Tensor) -> Tensor:
        span = tf.nn.relu(node(index + 1)[0] - node(index)[0])
        return stepper.increment(stream.fork(index).fork(0), span)

    def step(index: Tensor, x: Tensor, weight: Tensor, seen: Walk) -> tuple[Tensor, ...]:
        t, share = node(index)
        state, centre = solution.state(equation.room_for_shot(t, dt), x, equation.needs_gradient)
        directions = solution.shots(state, stream.fork(index).fork(1), shots)
        residuals, rate, push = linearised(model, state, centre, directions, dt)
        chosen = tf.cast(index, dtype) - 2 * offset < pick * steps
        seen = Walk(
            seen.corrections + weight * share * tf.transpose(residuals),
            *(tf.where(chosen, *pair) for pair in zip((t, x, weight), seen[1:], strict=True)),
        )
        span = node(index + stride)[0] - t
        dw = noise(index)
        dw = tf.cond(stride > 1, lambda: dw + noise(index + 1), lambda: dw)
        return (
            index + stride,
            stepper.step(state, span, dw, span * push),
            weight * tf.exp(span * rate),
            seen,
        )

    ones = tf.ones_like(t0)
    start = tf.constant(0), x0, ones, Walk(tf.tile(0 * ones, (1, shots)), t0, x0, ones)
    _, x, weight, seen = tf.while_loop(lambda index, *_: index < steps + 2, step, start)
    mismatch = equation.terminal(x) - solution.call(equation.horizon * ones, x)
    return seen._replace(corrections=seen.corrections + weight * mismatch)
