"""What `score` measures: the error at the start, and that of the gradient along paths."""

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, full_precision
from keras_shotgun.basics.randomness import CHECK_STEP
from keras_shotgun.error.at_rest import error_at_rest
from keras_shotgun.error.steps import Grid, Steps
from keras_shotgun.error.walker import Walker
from keras_shotgun.training.memory import rows_in_memory
from keras_shotgun.training.path_model import PathModel


@full_precision()
def total_error(model: PathModel, starts: Array | None) -> float:
    """Returns the root mean square of the walker's sums, less their noise."""
    dtype, equation, directions = model.dtype, model.equation, 8
    if equation.is_at_rest:
        points = model.sampler.draw(Stream.start(0, CHECK_STEP, tf.range(128)))
        return error_at_rest(model.solution, points.x.numpy())[0]
    paths = int(np.clip(2**16 // equation.dim, 32, 512))
    batch = min(paths, rows_in_memory(model, 4 * directions + 2))
    count = 4 * max(2, model.plan.substeps * model.settings.path_steps // 4)
    kind = Steps if Steps.are_needed(equation) else Grid
    walker = Walker(model.solution, model.sampler, directions, kind(model.solution.inputs, count))
    halves = []
    for first in range(0, paths, batch):
        stream = Stream.start(0, CHECK_STEP, first + tf.range(batch))
        x = next(model.sampler.test_points(stream.fork(-2), np.array([0, equation.horizon])))
        if starts is not None:
            x = tf.constant(starts[np.arange(first, first + batch) % len(starts)], dtype)
            x = equation.pde._original._scattered(x, stream)
        t = np.zeros((batch, 1), dtype)
        sums, alive = walker.follow(t, x.numpy(), first), model.sampler.is_alive(t, x)
        errors = (sums.errors + sums.surplus[:, None] / 2) / np.asarray(equation.unknown_size(x))
        halves.append(alive[:, None] * errors)
    left, right = np.concatenate(halves).T
    return float(np.sqrt(abs(np.mean(left * right))))
