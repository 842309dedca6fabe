"""What a Newton step leaves out, measured at a `sample` of its paths' points.

`size` is the root mean square of the error there, over any envelope, `spread` its standard
deviation from path to path, and `left` the time for which the paths run.
"""

import math

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.error.walker import PathSums
from keras_shotgun.problem import State, dates
from keras_shotgun.problem.operator import steering
from keras_shotgun.training.memory import rows_in_memory
from keras_shotgun.training.path_model import PathModel


def remainder(model: PathModel, sample: PathSums, size: float, spread: float, left: float) -> float:
    """The second-order term: the residual's curvature, across an error of the size seen."""
    equation, dt = model.equation, min(model.plan.shot_dt, model.plan.time_scale * 4.0**-5)
    if left <= 0:
        return 0.0
    t = equation.shot_start(tf.constant(sample.t, model.dtype), dt)
    state, centre = model.solution.state(t, tf.constant(sample.x, model.dtype), True)
    stream = Stream.start(0, 0, tf.range(len(sample.t)))
    shots = model.solution.shots(state, stream, 2) if equation.coupled else None
    envelope = equation.envelope(state.x)
    long_shot = max(dt, left / 64)  # less rounding, and the curvature is the same

    def shifted(shift: float) -> State:
        moved = state._replace(u=state.u + shift * envelope)
        if state.all_u is None:
            return moved
        return moved._replace(all_u=state.all_u + shift * equation.term_state["unknown_sizes"])

    def residual(shift: float, change: Tensor) -> Array:
        """Returns the part of the residual that need not be linear, with u and grad u changed."""
        moved = shifted(shift)._replace(grad_u=state.grad_u + change)
        if shots is None:
            return -equation.source(moved).numpy()[:, 0].astype(float)
        moved = moved._replace(t=equation.shot_start(t, long_shot))
        return np.mean(model.solution.residuals(moved, centre, shots, long_shot), 0, float)

    def of_terms(shift: float) -> Array:
        def field(t: Tensor, x: Tensor) -> Tensor:
            return model.solution.extended(t, x) + shift * equation.envelope(x)

        moved, there = shifted(shift), centre + shift * envelope
        return np.asarray(equation.generator(field, moved, there, stream, 1, False), float)

    middle = residual(0.0, 0.0) + of_terms(0.0) - (of_terms(size) + of_terms(-size)) / 2
    worst = 0.0
    for change in _gradient_errors(model, state, spread, left):
        for shift in (size, -size):
            curvature = (residual(shift, change) + residual(-shift, -change)) / 2 - middle
            worst = max(worst, abs(np.mean(sample.weight * curvature)) * left)
    return worst


def date_remainder(model: PathModel, start: float, size: float) -> float:
    """Returns the like term for the dates from `start` on, whose values need not be linear in u."""
    equation = model.equation
    if not (equation.has_events and len(equation.dates)):
        return 0.0
    t, x = model.sampler.on_dates(Stream.start(0, 0, tf.range(min(512, rows_in_memory(model, 16)))))

    def before(shift: float) -> Array:
        def after(t: Tensor, x: Tensor) -> Tensor:
            return model.solution.call(equation.just_after(t), x) + shift * equation.envelope(x)

        u = dates.across(equation, t, x, lambda x: after(t, x), lambda _, x, u: u, after)
        return u.numpy() / np.asarray(equation.envelope(x), float)

    curvature = (before(size) + before(-size)) / 2 - before(0.0)
    return abs(float(np.mean(curvature * (t.numpy() >= start)))) * len(equation.dates)


def shortfall(model: PathModel, sample: PathSums, spread: float, left: float) -> float:
    """Returns twice what other controls would add along the policy's paths: not the best paths."""
    if left <= 0 or not model.equation.is_steered:
        return 0.0
    t, x, weights = (part[: min(256, rows_in_memory(model, 64))] for part in sample[1:4])
    state = model.solution.state(tf.constant(t), tf.constant(x), True)[0]
    errors = _gradient_errors(model, state, spread, left)
    errors += [-error for error in errors]
    gaps = sum(effect.shortfall(model.solution, t, x, errors) for effect in model.equation.effects)
    return 2 * left * float(np.mean(weights * gaps))


def rounding(model: PathModel, sample: PathSums, value: float, left: float) -> float:
    """Returns a bound on the rounding of u and of the time, which paths do not average out."""
    step = model.plan.time_scale / 256
    t, x = (tf.constant(part, model.dtype) for part in (sample.t, sample.x))
    t = model.equation.shot_start(t, step)
    change = np.abs(model.solution.call(t + step, x) - model.solution.call(t, x)).mean()
    size = abs(value) + float(np.mean(model.solution.scale_at(x))) + 4 * float(change) * left / step
    return 4 * float(np.finfo(model.dtype).eps) * size


def contraction(model: PathModel, sample: PathSums, steps: int) -> float:
    """The share of one step's noise that the linearised drift undoes in one step, at worst.

    Where that is large, neither level of steps reaches the states that finer ones would, so
    their agreement proves nothing.
    """
    equation = model.equation
    if not equation.source_needs_gradient and not equation.is_steered:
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
