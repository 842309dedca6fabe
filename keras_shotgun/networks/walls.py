"""The layers that u forms at barriers, and at a surface whose conditions g does not meet.

At a depth d from a wall, and a time τ before the horizon, a jump has spread to erf(d / sqrt(2 τ)).
Saved solvers depend on every formula and constant here.
"""

from __future__ import annotations

import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.networks.inputs import Inputs
from keras_shotgun.networks.kink import kink_depth
from keras_shotgun.problem import barriers

# A shot cannot resolve a layer that is younger than so many of its lengths.
_YOUNGEST = 12


def flat_levels(facets: Tensor, t: Tensor, x: Tensor) -> Tensor:
    return facets[0] + t * facets[1] + x @ facets[2:]


def barrier_depths(inputs: Inputs, t: Tensor, x: Tensor) -> Tensor:
    """In units of the noise over the plan's `time_scale`: shape (n, k)."""
    walls = inputs.findings.walls
    if walls.facets is None:
        return barriers.levels(inputs.equation, t, x) / walls.level_scales
    return flat_levels(walls.facets, t, x) / walls.level_scales


def surface_depths(inputs: Inputs, x: Tensor) -> Tensor:
    assert inputs.equation.domain is not None
    return inputs.equation.domain.smooth_gaps(x) / inputs.findings.walls.gap_scales


def layer_width(inputs: Inputs, t: Tensor) -> Tensor:
    left = tf.abs(inputs.remaining(t)) if inputs.equation.timed else tf.ones_like(t)
    return tf.sqrt(2 * left + 1e-8)


def product(factors: Tensor) -> Tensor:
    """Of the columns. The derivative of `reduce_prod` is slow to compile, and divides by zero."""
    while (count := factors.shape[1]) > 1:
        half = count // 2
        factors = tf.concat(
            [factors[:, :half] * factors[:, half : 2 * half], factors[:, 2 * half :]], 1
        )
    return factors


def held_to_barriers(inputs: Inputs, t: Tensor, x: Tensor, free: Tensor, offset: Tensor) -> Tensor:
    """`free` far from the barriers and at the horizon, and their values less `offset` on them.

    Beyond a barrier it goes on smoothly, so that no shot meets the kink that u has there.
    """
    equation, depths = inputs.equation, barrier_depths(inputs, t, x)
    value = barriers.values(equation, t, x)
    if len(equation.barriers) > 1:  # each counts alone on its own barrier
        sizes = [equation.call(f"{place}.level", t=t, x=x).shape[1] for place in equation.barriers]
        away = tf.concat([product(part) for part in tf.split(tf.math.erf(depths), sizes, 1)], 1)
        near = 1 / (tf.square(away) + 1e-8)
        value = tf.reduce_sum(near * value, 1, True) / tf.reduce_sum(near, 1, True)
    value -= offset
    return value + product(tf.math.erf(depths / layer_width(inputs, t))) * (free - value)


def relevance(inputs: Inputs, t: Tensor, x: Tensor, on_barrier: bool = False) -> Tensor:
    """A point's weight in a loss, (n,): zero beyond a barrier, and at walls and kinks at T."""
    equation, walls = inputs.equation, inputs.findings.walls
    depths = [barrier_depths(inputs, t, x)] if equation.barriers else []
    depths += [] if walls.gap_scales is None else [surface_depths(inputs, x)]
    if inputs.plan.hinges:
        depths.append(kink_depth(inputs, t, x))
    if not depths:
        return 1.0
    weight = tf.cast(barriers.alive(equation, t, x) | on_barrier, x.dtype)
    if equation.timed:
        nearest = tf.reduce_min(tf.square(tf.concat(depths, 1)), 1, keepdims=True)
        age = tf.abs(inputs.remaining(t)) + nearest
        young = _YOUNGEST * inputs.plan.shot_dt / inputs.plan.time_scale
        weight *= (age / (age + young)) ** 4
    return tf.stop_gradient(weight[:, 0])
