"""The pilot's points: a few hundred paths, or draws from the domain."""

from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream
from keras_shotgun.findings import PathBounds
from keras_shotgun.paths.sample import LEGS, Sample
from keras_shotgun.paths.stepper import Stepper
from keras_shotgun.paths.tube import tube_points, tube_times
from keras_shotgun.pilot import boundary_checks, checks, lifetime, motion
from keras_shotgun.problem import PDEAdapter

# If g is finite at the end of a smaller share of the paths, the equation itself is at fault.
_LEAST_SOUND = 0.9
# From so many dimensions on, only some of the points are checked, to save time.
_WIDE = 1000


def first_points(equation: PDEAdapter, bounds: PathBounds, count: int) -> Array:
    """The starts of `count` paths; on a domain, as many points for each of the pilot's times."""
    stream = Stream.start(0, 0, tf.range(count))
    if equation.domain is None:
        return Stepper(equation, bounds).start(stream).numpy()
    return equation.domain.inside(stream.tile(LEGS + 1), equation.dim, equation.dtype).numpy()


def _without_strays(equation: PDEAdapter, paths: Array) -> Array:
    """Repeats sound paths in place of the few that an Euler step has taken to where g is NaN."""
    sound = np.isfinite(equation.terminal(tf.constant(paths[-1])))[:, 0]
    if sound.all() or sound.mean() < _LEAST_SOUND:
        return paths
    return paths[:, np.resize(np.flatnonzero(sound), len(sound))]


def _in_tube(equation: PDEAdapter, bounds: PathBounds, stream: Stream) -> Array:
    """Returns points of a first solution's closed loop, in place of paths."""
    zeros = tf.zeros((len(stream.keys), 1), equation.dtype)
    times = enumerate(tube_times(equation, np.linspace(0, 1, LEGS + 1)))
    return np.array([tube_points(equation, bounds, zeros + t, stream.fork(k)) for k, t in times])


def draw_sample(equation: PDEAdapter, starts: Array | None, reach_zero: bool) -> Sample:
    """Checks the values on the way. The seed is fixed, so that all fits agree on a plan."""
    rng = np.random.default_rng(0)
    dtype = equation.dtype
    dim = equation.dim
    domain = equation.domain
    count = 2 * int(np.clip(2**18 // dim, 32, 256))
    stream = Stream.start(0, 0, tf.range(count))
    bounds = PathBounds(starts)
    normals = None
    if domain is None:
        first = first_points(equation, bounds, count)
        positive = motion.positive_coordinates(equation, first, rng)
        if equation.effects:
            lowest = motion.lowest_read(equation, np.where(positive, np.abs(first), first))
            positive &= ~(lowest < 0)
        if equation.discount:
            positive |= lifetime.ruinous_at_zero(equation, first)
        if positive.any():
            bounds = replace(bounds, positive=positive)
        if equation.discount:
            bounds = replace(bounds, floors=lifetime.floors(equation, first, positive))
        first = np.asarray(bounds.reflect(first))
        bounds = replace(bounds, self_scaled=motion.self_scaled_coordinates(equation, first))
        checks.check_linearity(
            equation, checks.plausible_arguments(equation, 0 * first[:, :1], first)
        )
        if reach_zero and positive.any():
            bounds = replace(bounds, zero_limits=motion.zero_limits(equation, positive, first))
        if equation.quadratic:
            substeps, paths, converged = 1, _in_tube(equation, bounds, stream), True
        else:
            if equation.discount:
                time = lifetime.path_time(Stepper(equation, bounds, rebounds=False), first)
                equation = equation.lasting(time, equation.discount)
            free = Stepper(equation, bounds, rebounds=False)
            substeps, paths, converged = motion.pilot_paths(free, first, LEGS, rng)
        if bounds.self_scaled is not None:
            paths = _without_strays(equation, paths)
        edge = paths[-1]
    else:
        substeps, converged = 1, True
        paths = first_points(equation, bounds, count).reshape(LEGS + 1, count, dim)
        edge = domain.surface(stream, dim, dtype).numpy() if domain.has_boundary else paths[0]
        normals = domain.normals(stream, dim, dtype).numpy() if equation.has_flux else None
    times = np.linspace(0, equation.horizon, LEGS + 1, dtype=dtype)
    sample = Sample(equation, times, paths, edge, bounds, substeps, converged, normals)
    for effect in equation.effects:
        effect.check(tf.constant(sample.t), tf.constant(sample.x))
    if equation.is_bounded and domain is None:
        grid = tf.constant(times[:, None, None] + 0 * first[:, :1])
        stepper = Stepper(equation, bounds, substeps)
        paths = stepper.simulate(equation.initial_guess, grid, stream, tf.constant(first)).numpy()
        sample = replace(sample, paths=paths, edge=paths[-1])
    rows = slice(None, None, 1 if equation.dim < _WIDE else LEGS + 1)
    checks.check_values(
        equation, sample.t[rows], sample.x[rows], np.resize(sample.edge, sample.x[rows].shape)
    )
    boundary_checks.check_surface(sample)
    boundary_checks.check_noise_at_constraints(sample)
    boundary_checks.check_periodic_data(sample)
    boundary_checks.check_constant_is_fixed(sample)
    return sample
