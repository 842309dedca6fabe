"""What a Newton step leaves out, measured at a `sample` of its paths' points.

`size` is the root mean square of the error there, `spread` its standard deviation from path to
path, and `left` the time for which the paths run.
"""

from __future__ import annotations

import math

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.evaluation import newton
from keras_shotgun.gauge import shortfall
from keras_shotgun.problem import State
from keras_shotgun.problem.operator import steering
from keras_shotgun.training.memory import rows_in_memory
from keras_shotgun.training.path_model import PathModel


def remainder(
    model: PathModel, sample: newton.Walk, size: float, spread: float, left: float
) -> float:
    """The second-order term: the residual's curvature, across an error of the size seen."""
    equation, dt = model.equation, min(model.plan.shot_dt, model.plan.time_scale * 4.0**-5)
    if left <= 0:
        return 0.0
    t = equation.room_for_shot(tf.constant(sample.t, model.dtype), dt)
    state, centre = model.solution.state(t, tf.constant(sample.x, model.dtype), True)
    stream = Stream.start(0, 0, tf.range(len(sample.t)))
    if equation.coupled:
        shots = model.solution.shots(state, stream, 2)
        long_shot = max(dt, left / 64)  # less rounding, and the curvature is the same

        def residual(state: State) -> Tensor:
            state = state._replace(t=equation.room_for_shot(t, long_shot))
            return tf.reduce_mean(model.solution.residuals(state, centre, shots, long_shot), 0)
    else:

        def residual(state: State) -> Tensor:
            return equation.source(state)[:, 0]

    middle, worst = residual(state).numpy().astype(float), 0.0
    for change in _gradient_errors(model, state, spread, left):
        for sign in (1, -1):
            ends = [
                residual(
                    state._replace(u=state.u + s * sign * size, grad_u=state.grad_u + s * change)
                )
                for s in (1, -1)
            ]
            bend = np.mean(np.array(ends, float), axis=0) - middle
            worst = max(worst, abs(np.mean(sample.weight[:, 0] * bend)) * left)
    return worst


def control_shortfall(
    model: PathModel, sample: newton.Walk, spread: float, left: float, time_weights: Array | float
) -> float:
    """Twice what other controls would add along the policy's paths, which are not the best."""
    rows = slice(min(256, rows_in_memory(model, 64)))
    if left <= 0:
        return 0.0
    t, x = (tf.constant(part[rows], model.dtype) for part in (sample.t, sample.x))
    errors = _gradient_errors(model, model.solution.state(t, x, True)[0], spread, left)
    gaps = shortfall.gaps(model.solution, t, x, (*errors, *(-error for error in errors)))
    weights = sample.weight[rows, 0] * np.broadcast_to(time_weights, len(sample.t))[rows]
    return 2 * left * float(np.mean(weights * gaps))


def rounding(model: PathModel, sample: newton.Walk, value: float, left: float) -> float:
    """Of u itself, and of the time, whose errors do not quite average out along paths."""
    step = model.plan.time_scale / 256
    t, x = (tf.constant(part, model.dtype) for part in (sample.t, sample.x))
    t = model.equation.room_for_shot(t, step)
    change = np.abs(model.solution.call(t + step, x) - model.solution.call(t, x)).mean()
    size = abs(value) + float(model.solution.scale[0]) + 4 * float(change) * left / step
    return 4 * float(np.finfo(model.dtype).eps) * size


def contraction(model: PathModel, sample: newton.Walk, steps: int) -> float:
    """The share of one step's noise that the linearised drift undoes in one step, at worst.

    Where that is large, neither level of steps reaches the states that finer ones would, so
    their agreement proves nothing.
    """
    equation = model.equation
    if not equation.source_needs_gradient and equation.control is None:
        return 0.0
    t, x = (tf.constant(part, model.dtype) for part in (sample.t, sample.x))
    span = model.plan.time_scale / steps
    here = model.solution.state(t, x, True)[0]
    dw = span**0.5 * Stream.start(0, 1, tf.range(len(x))).signs(equation.noise_dim, model.dtype)
    noise, units = equation.diffusion(here, dw), model.findings.scales.units(x)
    there = model.solution.state(t, model.findings.bounds.reflect(x + noise), True)[0]
    change = steering(equation, there) - steering(equation, here)
    undone = span * np.sum(change * noise / units**2, axis=1)
    return float(np.quantile(np.abs(undone) / (np.sum((noise / units) ** 2, 1) + 1e-30), 0.9))


def _gradient_errors(model: PathModel, state: State, spread: float, left: float) -> list[Tensor]:
    """By Itô's isometry the variance of the corrections is ∫ |sigma^T grad e|² dt.

    The direction of grad e is unknown, so this gives grad u's own and a random one.
    """
    equation, errors = model.equation, []
    signs = Stream.start(0, 0, tf.range(len(state.x))).signs(equation.dim, equation.dtype)
    for direction in (state.grad_u, signs / model.findings.scales.x_unit):
        z = equation.transposed_diffusion(state, direction).numpy().astype(float)
        size = spread / math.sqrt(left * np.mean(np.sum(z**2, 1)) + 1e-300) * z.any()
        errors.append(direction * size)
    return errors
