"""What a Newton step leaves out, measured at a `sample` of its paths' points.

`size` is the root mean square of the error there, over any envelope, `spread` its standard
deviation from path to path, and `left` the time for which the paths run.
"""

import math

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.solution import Policy
from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.error.walker import PathSums
from keras_shotgun.problem import PDEAdapter, State, dates, surface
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

    def residual(shift: float, change: Tensor) -> Array:
        """Returns the part of the residual that need not be linear, with u and grad u changed."""
        moved = _shifted(equation, state, shift)._replace(grad_u=state.grad_u + change)
        if shots is None:
            return -equation.source(moved).numpy()[:, 0].astype(float)
        moved = moved._replace(t=equation.shot_start(t, long_shot))
        local = model.solution.local_generator(moved, centre, shots, long_shot)
        return np.mean(model.solution.residuals(local), 0, float)

    def of_terms(shift: float) -> Array:
        def field(t: Tensor, x: Tensor) -> Tensor:
            return model.solution.extended(t, x) + shift * equation.envelope(x)

        moved, there = _shifted(equation, state, shift), centre + shift * envelope
        return np.asarray(equation.generator(field, moved, there, stream, 1, False), float)

    middle = residual(0.0, 0.0) + of_terms(0.0) - (of_terms(size) + of_terms(-size)) / 2
    worst = 0.0
    for change in _gradient_errors(model, state, spread, left):
        for shift in (size, -size):
            curvature = (residual(shift, change) + residual(-shift, -change)) / 2 - middle
            worst = max(worst, abs(np.mean(sample.weight * curvature)) * left)
    return worst


def flux_remainder(model: PathModel, sample: PathSums, size: float) -> float:
    """Returns the like term for a flux that is not linear in u. It acts at each reflection."""
    equation, solution = model.equation, model.solution
    if not (equation.has_flux and sample.reflection):
        return 0.0
    paths = tf.range(min(64, rows_in_memory(model, 32)))
    edge = model.sampler.draw(Stream.start(0, 0, paths)).edge
    assert edge is not None
    state = solution.state(edge.t, edge.x, True)[0]
    above, middle, below = (
        surface.mismatch(equation, _shifted(equation, state, shift), edge.normal).numpy()
        for shift in (size, 0.0, -size)
    )
    curvature = np.abs((above.astype(float) + below) / 2 - middle)
    on_flux = ~surface.stops(equation, edge.t, edge.x).numpy()
    # The paths may meet any part of the surface, so nearly the worst part counts.
    return sample.reflection * float(np.quantile(curvature[on_flux], 0.9)) if on_flux.any() else 0.0


def diffusion_remainder(
    model: PathModel, sample: PathSums, size: float, spread: float, left: float
) -> float:
    """Returns the like term for a diffusion that reads u: its error times the error's curvature.

    Along a path, that curvature adds up to about the error itself. So the term is the error times
    the share by which that error changes the variance of the noise.
    """
    equation = model.equation
    if left <= 0 or not {"u", "grad_u"} & {*equation.names["diffusion"]}:
        return 0.0
    t, x = (tf.constant(part, model.dtype) for part in (sample.t, sample.x))
    state = model.solution.state(t, x, True)[0]
    dw = Stream.start(0, 1, tf.range(len(x))).signs(equation.noise_dim, model.dtype)
    units = model.findings.scales.units(x)

    def variances(moved: State) -> Array:
        return np.square(equation.diffusion(moved, dw) / units, dtype=float)

    plain = variances(state)
    changes = [
        np.abs(variances(moved._replace(grad_u=state.grad_u + error)) - plain).sum()
        for error in _gradient_errors(model, state, spread, left)
        for moved in (_shifted(equation, state, size), _shifted(equation, state, -size))
    ]
    return size * float(np.mean(equation.envelope(x))) * max(changes) / (plain.sum() + 1e-300)


def _shifted(equation: PDEAdapter, state: State, shift: float) -> State:
    """Returns `state` with an error of the size `shift` in u, and in a system's other unknowns."""
    moved = state._replace(u=state.u + shift * equation.envelope(state.x))
    if state.all_u is None:
        return moved
    return moved._replace(all_u=state.all_u + shift * equation.term_state["unknown_sizes"])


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
    if left <= 0 or not (policies := model.equation.playing(Policy)):
        return 0.0
    t, x, weights = (part[: min(256, rows_in_memory(model, 64))] for part in sample[1:4])
    state = model.solution.state(tf.constant(t), tf.constant(x), True)[0]
    errors = _gradient_errors(model, state, spread, left)
    errors += [-error for error in errors]
    gaps = sum(policy.shortfall(model.solution, t, x, errors) for policy in policies)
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
    if not equation.gradient_steers:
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
