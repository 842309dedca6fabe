"""Pilot paths: which coordinates stay positive, and how fine the steps must be."""

from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor, notices, traced
from keras_shotgun.paths.stepper import Stepper
from keras_shotgun.pilot.checks import not_finite_message
from keras_shotgun.problem import PDEAdapter, State

# Beyond this, simulating the paths would take most of a training step.
_MOST_SUBSTEPS = 512
# Halving the step may move a path by this share of the paths' spread. Paths only say where to
# train, so their error does not enter the solution.
_TOLERANCE = 0.2
# Quantiles agree sooner than paths do, so their gaps count for more.
_BY_LAW = 1.5
# When x shrinks sixteenfold, proportional noise does too, and a square root's only fourfold.
_PROPORTIONAL_FALL = 12
# Tracing repays its cost only over more sub-steps than these.
_SUBSTEPS_TO_TRACE = 4
# Paths that have grown by this factor have exploded, so no coefficient is to blame for a NaN.
_EXPLOSION = 1e6
# Beyond this, the next step would overflow in float32.
_NEAR_OVERFLOW = 1e30


def positive_coordinates(equation: PDEAdapter, starts: Array, rng: np.random.Generator) -> Array:
    """Coordinates whose noise dies at zero while their drift does not push through."""
    rows = 32
    x = np.resize(np.abs(starts), (rows, equation.dim))
    dw = rng.standard_normal((rows, equation.noise_dim)).astype(x.dtype)
    t = tf.constant(rng.uniform(0, equation.horizon, (rows, 1)), x.dtype)
    lifted = np.where(x == 0, 1, x)
    # Different rows zero different coordinates, since one may switch off another's noise.
    zeroed = np.less(rng.random(x.shape), 0.5)
    zeroed[0] = True
    free = equation.path_state(equation.initial_guess, t, tf.constant(lifted))
    pinned = free._replace(x=tf.constant(np.where(zeroed, 0, lifted)))
    noisy = np.any(equation.diffusion(free, tf.constant(dw)).numpy() != 0, axis=0)
    # NaN, as from x log x at zero, counts as neither moving nor pushing.
    moves = np.abs(equation.diffusion(pinned, tf.constant(dw)).numpy()) > 0
    pushes = equation.drift(pinned).numpy() < 0
    return noisy & ~np.any(zeroed & (moves | pushes), axis=0) & (starts.mean(axis=0) >= 0)


def self_scaled_coordinates(equation: PDEAdapter, starts: Array) -> Array | None:
    """Returns `PathBounds.self_scaled`."""
    if not {"x", "control"} <= {*equation.users.names["diffusion"]} or equation.coupled:
        return None
    rng = np.random.default_rng(0)
    x = np.resize(starts, (32, equation.dim))
    changed, dw = (
        np.less(rng.random(x.shape), 0.5),
        rng.standard_normal((32, equation.noise_dim), x.dtype),
    )
    changed[:, equation.stated.dim :] = False  # parameters never move
    first, second = (
        equation.diffusion(State(tf.zeros_like(y[:, :1]), y), tf.constant(dw)).numpy()
        for y in map(tf.constant, (x, np.where(changed, 1.1 * x + 0.01, x)))
    )
    marks = np.all((first != second) == changed, axis=0) & changed.any(axis=0)
    return marks.astype(x.dtype) if marks.any() else None


def lowest_read(equation: PDEAdapter, x: Array) -> Array:
    """Returns the least of each coordinate at which a term reads u, from `x` or from near zero."""
    x = tf.constant(np.vstack([np.resize(x, (256, x.shape[1]))] * 2))
    shrunk = (tf.range(len(x))[:, None] >= 256) & (np.arange(equation.dim) < equation.stated.dim)
    x, t = tf.where(shrunk, x / 1000, x), 0 * x[:, :1] + equation.horizon / 2
    noise = Stream.start(0, 8, tf.range(len(x))).normal(equation.term_noise_dim, equation.dtype)
    reached = [y for effect in equation.effects for y in effect.destinations(t, x, noise)]
    return np.vstack([1 + 0 * x, *reached]).min(axis=0)


def noise_is_proportional(equation: PDEAdapter, positive: Array, t: Tensor, x: Array) -> Array:
    """Which positive coordinates have a noise that dies at zero as fast as they do."""
    state = equation.path_state(equation.initial_guess, t, tf.constant(x))
    dw = Stream.start(0, 0, tf.range(len(x))).normal(equation.noise_dim, equation.dtype)
    sizes = [
        np.abs(equation.diffusion(state._replace(x=state.x * factor), dw)).mean(axis=0)
        for factor in (np.where(positive, shrink, 1.0) for shrink in (1.0, 1 / 16))
    ]
    return positive & (sizes[0] >= _PROPORTIONAL_FALL * sizes[1])


def zero_limits(equation: PDEAdapter, positive: Array, starts: Array) -> Array | None:
    """Returns `PathBounds.zero_limits`. Noise that dies more slowly than x lets x touch zero."""
    lifted = np.where(starts == 0, 1, starts).astype(starts.dtype)
    touches = positive & ~noise_is_proportional(
        equation, positive, tf.zeros_like(lifted[:, :1]), lifted
    )
    if not touches.any():
        return None
    rows = [np.where(touches, 1, 0.75 * positive), 1e-7 * touches * lifted.mean(axis=0)]
    return np.array(rows, starts.dtype)


def pilot_paths(
    stepper: Stepper, starts: Array, legs: int, rng: np.random.Generator
) -> tuple[int, Array, bool]:
    """The sub-steps that a leg needs, paths (legs + 1, paths, dim), and whether they converged."""
    count = 1
    while True:
        paths, gap = _paired_paths(replace(stepper, substeps=count), starts, legs, rng)
        if gap < _TOLERANCE or count >= _MOST_SUBSTEPS:
            break
        count *= 2
    if not np.isfinite(gap):
        raise ValueError(
            f"The pilot paths reach infinity even with {count} sub-steps a step, so `drift` or "
            "`diffusion` explodes or is very stiff. Check their signs, shorten `horizon`, "
            "or give the equation an exact `transition`."
        )
    if gap >= _TOLERANCE:
        notices.warn(
            f"Paths have not converged with {count} sub-steps a step, so training may look at "
            "the wrong states. Raise `substeps`, or give the equation an exact `transition`."
        )
    return count, paths, gap < _TOLERANCE


def _paired_paths(
    stepper: Stepper, starts: Array, legs: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Paths with half steps, and their distance from those with whole steps and the same noise."""
    equation, dtype = stepper.equation, starts.dtype
    count = len(starts)
    half = equation.horizon / (2 * legs * stepper.substeps)

    def state_at(time: Tensor, x: Tensor) -> State:
        return equation.path_state(equation.initial_guess, tf.fill((count, 1), time), x)

    def move(time: Tensor, x: Tensor, dt: Tensor, dw: Tensor, control: Tensor) -> Tensor:
        state = state_at(time, x)._replace(control=control)
        return stepper.floored(stepper.step(state, tf.fill((count, 1), dt), dw))

    mover = traced(move) if stepper.substeps > _SUBSTEPS_TO_TRACE else move

    def step(time: float, x: Array, dt: float, dw: Array) -> Array:
        moved = mover(
            np.array(time, dtype), tf.constant(x), np.array(dt, dtype), tf.constant(dw), control
        ).numpy()
        if np.isnan(moved).any() and np.abs(x).max() < _EXPLOSION * (1 + np.abs(starts).max()):
            _name_faulty_coefficient(
                equation, state_at(np.array(time, dtype), tf.constant(x)), tf.constant(dw)
            )
        return moved

    fine = coarse = starts
    paths = np.empty((legs + 1, *starts.shape), dtype)
    paths[0], distance = starts, np.zeros(equation.dim)
    for index in range(legs * stepper.substeps):
        if index % stepper.substeps == 0:
            control = equation.control(
                starts, Stream.start(1, index // stepper.substeps, tf.range(count))
            )
        noise = rng.standard_normal((2, count // 2, equation.noise_dim), dtype) * half**0.5
        first, second = np.concatenate([noise, -noise], axis=1)
        time = 2 * index * half
        fine = step(time + half, step(time, fine, half, first), half, second)
        coarse = step(time, coarse, 2 * half, first + second)
        if equation.is_nonlocal or len(equation.moving_dates):
            stream, ones = Stream.start(2, index, tf.range(count)), tf.ones((count, 1), dtype)
            fine, coarse = (
                stepper.after_step(State(time * ones, x), 2 * half * ones, x, stream).numpy()
                for x in map(tf.constant, (fine, coarse))
            )
        if not np.abs([fine, coarse]).max() < _NEAR_OVERFLOW:
            return paths, np.inf
        if (index + 1) % stepper.substeps == 0:
            paths[(index + 1) // stepper.substeps] = fine
            gaps = fine - coarse
            if stepper.bounds.zero_limits is not None:
                # At zero, paths with the same noise part for good: only their laws can agree.
                gaps = _BY_LAW * (np.sort(fine, axis=0) - np.sort(coarse, axis=0))
            distance += np.abs(gaps).mean(axis=0, dtype=float) / legs
    spread = np.mean([np.abs(x - x.mean(0)).mean(0, dtype=float) for x in paths[1:]], axis=0)
    # A coordinate without noise is measured by how far it travels.
    spread += 0.05 * np.ptp(paths.mean(axis=1, dtype=float), axis=0)
    spread += 1e-5 * np.abs(paths[-1]).mean(axis=0, dtype=float) + 1e-300
    return paths, float(np.max(distance / spread))


def _name_faulty_coefficient(equation: PDEAdapter, state: State, dw: Tensor) -> None:
    if equation.has("transition"):
        name = "transition"
    elif np.isnan(equation.drift(state)).any():
        name = "drift"
    elif np.isnan(equation.diffusion(state, dw)).any():
        name = "diffusion"
    else:
        return
    raise ValueError(not_finite_message(name))
