"""Cheap measures of a fit that need no exact solution."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, full_precision, traced
from keras_shotgun.evaluation import newton
from keras_shotgun.sampling.shots import pair_products
from keras_shotgun.training.memory import rows_in_memory
from keras_shotgun.training.path_model import PathModel


class Errors(NamedTuple):
    """In the units of the equation that was trained."""

    bias: float  # the mean correction at the start, less its noise
    total: float  # sqrt(e(0)² + ∫ |sigma^T grad e|² dt)
    variation: float  # the error of the best constant
    level: float  # the size of u


def path_errors(model: PathModel, paths: int, shots: int, starts: Array | None = None) -> Errors:
    """Runs the Newton step eagerly on a few paths, which is quicker than compiling it."""
    equation, dtype = model.equation, model.dtype
    batch = min(paths, rows_in_memory(model, 4 * shots + 2))
    steps = 2 * max(3, model.plan.substeps * model.settings.path_steps // 2)
    walk = newton.walk if steps < 30 else traced(newton.walk)
    halves, values = [], []
    for first in range(0, paths, batch):
        stream = Stream.start(0, 2**31 - 2, first + tf.range(batch))
        x = model.sampler.stepper.start(stream.fork(-2))
        if starts is not None:
            x = tf.constant(starts[np.arange(first, first + batch) % len(starts)], dtype)
        dt = equation.horizon * min(4.0**-5, 0.25 / steps)
        done = walk(model, tf.zeros_like(x[:, :1]), x, stream, steps, tf.constant(1), dt, 2 * shots)
        halves.append(done.corrections.numpy().reshape(batch, 2, shots).mean(axis=2, dtype=float))
        values += [model.solution.call(done.t, done.x), equation.terminal(done.x)]
    left, right = np.concatenate(halves).T
    return summarise(left, right, np.concatenate(values))


def summarise(left: Array, right: Array, values: Array) -> Errors:
    """From two estimates of each path's correction, and a sample of u."""
    mean = (left + right) / 2
    bias = max(abs(mean.mean()) - 2 * mean.std() / np.sqrt(len(mean)), 0)
    seen = values.astype(float)
    total = np.sqrt(abs(np.mean(left * right)))
    return Errors(float(bias), float(total), float(seen.std()), float(np.sqrt(np.mean(seen**2))))


def domain_error(model: PathModel) -> Errors:
    """A rough error on a domain, from the residual and the edges."""
    equation, dtype = model.equation, model.dtype
    points = replace(model.sampler, steps=3).draw(Stream.start(0, 2**31 - 2, tf.range(64)))
    dt = model.plan.shot_dt
    t = equation.room_for_shot(points.t, dt)
    state, centre = model.solution.state(t, points.x, equation.needs_gradient)
    shots = model.solution.shots(state, points.stream, min(rows_in_memory(model, 512), 16))
    squares = pair_products(model.solution.residuals(state, centre, shots, dt))
    total = abs(np.mean(squares)) * model.plan.time_scale**2 / equation.dim
    values = [state.u]
    if points.edge is not None:
        values.append(equation.boundary(*points.edge[:2]))
        total += np.mean((model.solution.call(*points.edge[:2]) - values[-1]) ** 2)
    if points.ends is not None:
        values.append(equation.terminal(points.ends))
        end = tf.fill((len(points.ends), 1), np.array(equation.horizon, dtype))
        total += np.mean((model.solution.call(end, points.ends) - values[-1]) ** 2)
    seen = np.concatenate(values).astype(float)
    return Errors(0.0, float(np.sqrt(total)), float(seen.std()), float(np.sqrt(np.mean(seen**2))))


@full_precision()
def total_error(model: PathModel, starts: Array | None) -> float:
    if not model.equation.has_paths:
        return domain_error(model).total
    return path_errors(model, int(np.clip(2**16 // model.equation.dim, 32, 512)), 8, starts).total


@full_precision()
def doubt_about(model: PathModel) -> str | None:
    """Why a finished fit should not be trusted, or None."""
    if not model.equation.has_paths:
        errors = domain_error(model)
    else:
        errors = path_errors(
            model, paths=int(np.clip(2**15 // model.equation.dim, 16, 128)), shots=1
        )
    return judge(model, errors)


def judge(model: PathModel, errors: Errors) -> str | None:
    rough = model.plan.terminal in ("kinked", "discontinuous")
    floor = 1e-4 * errors.level
    if not np.isfinite(errors.total):
        return "its own paths reach NaN or infinity"
    if errors.bias > 0.1 * errors.variation + floor:
        return (
            f"the value at the start needs a correction of about {errors.bias:.2g}, and the "
            f"solution varies by only {errors.variation:.2g}"
        )
    if errors.total > (1.0 if rough else 0.5) * errors.variation + floor:
        return (
            f"its error, about {errors.total:.2g}, is little better than that of "
            f"a constant, {errors.variation:.2g}"
        )
    return None
