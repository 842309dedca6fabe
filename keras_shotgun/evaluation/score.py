"""What `score` measures: the error at the start, and that of the gradient along paths."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, full_precision, traced
from keras_shotgun.basics.randomness import CHECK_STEP
from keras_shotgun.evaluation import newton
from keras_shotgun.gauge.error_paths import ErrorPaths
from keras_shotgun.networks.walls import relevance
from keras_shotgun.problem import surface
from keras_shotgun.sampling.shots import pair_products
from keras_shotgun.training.memory import rows_in_memory
from keras_shotgun.training.path_model import PathModel


def path_errors(model: PathModel, paths: int, directions: int, starts: Array | None) -> float:
    """Runs the Newton step eagerly on a few paths, which is quicker than compiling it."""
    dtype = model.dtype
    batch = min(paths, rows_in_memory(model, 4 * directions + 2))
    steps = 4 * max(2, model.plan.substeps * model.settings.path_steps // 4)
    walk = newton.walk if steps < 30 else traced(newton.walk)
    stopped = bool(model.equation.is_bounded or model.equation.exercise) and ErrorPaths(
        model.solution, model.sampler, directions, steps, True
    )
    halves = []
    for first in range(0, paths, batch):
        stream = Stream.start(0, CHECK_STEP, first + tf.range(batch))
        x = model.sampler.stepper.start(stream.fork(-2))
        if starts is not None:
            x = tf.constant(starts[np.arange(first, first + batch) % len(starts)], dtype)
            x = model.equation.pde._original._scattered(x, stream)
        t = tf.zeros_like(x[:, :1])
        if stopped:
            alive = model.sampler.is_alive(t, x)[:, None]
            followed = stopped.follow(t.numpy(), x.numpy(), first)
            halves.append(alive * (followed.errors + followed.surplus[:, None] / 2))
        else:
            done = walk(model, t, x, stream, steps, tf.constant(1), directions)
            halves.append(done.corrections.numpy().astype(float))
    left, right = np.concatenate(halves).T
    return float(np.sqrt(abs(np.mean(left * right))))


def domain_error(model: PathModel) -> float:
    """A rough error on a domain, from the residual and the edges."""
    equation, inputs = model.equation, model.solution.inputs
    points = replace(model.sampler, steps=3).draw(Stream.start(0, CHECK_STEP, tf.range(64)))
    dt = model.plan.shot_dt
    t = equation.room_for_shot(points.t, dt)
    state, centre = model.solution.state(t, points.x, equation.needs_gradient)
    shots = model.solution.shots(state, points.stream, min(rows_in_memory(model, 512), 16))
    squares = pair_products(model.solution.residuals(state, centre, shots, dt, points.stream))
    total = (
        abs(np.mean(squares * relevance(inputs, t, points.x)))
        * model.plan.time_scale**2
        / equation.dim
    )
    if points.edge is not None:
        t, x, normal = points.edge
        there = model.solution.state(t, x, equation.has_flux)[0]
        gaps = surface.value_gap(equation, there, normal, inputs.scales.x_unit)
        total += np.mean(gaps[:, 0] ** 2 * relevance(inputs, t, x))
    if points.ends is not None:
        end = equation.final_times(points.ends)
        gaps = model.solution.call(end, points.ends) - equation.terminal(points.ends)
        total += np.mean(gaps[:, 0] ** 2 * relevance(inputs, end, points.ends))
    return float(np.sqrt(total))


@full_precision()
def total_error(model: PathModel, starts: Array | None) -> float:
    if not model.equation.has_paths:
        return domain_error(model)
    return path_errors(model, int(np.clip(2**16 // model.equation.dim, 32, 512)), 8, starts)
