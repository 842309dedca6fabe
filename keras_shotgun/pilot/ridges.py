"""Decides whether the network needs profiles, and along which directions."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import linalg

from keras_shotgun.ansatz.features import summaries
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.findings import TINY, Ridges
from keras_shotgun.paths.sample import LEGS, Sample
from keras_shotgun.paths.shots import draw_shots, shot_residuals
from keras_shotgun.pilot import curvature
from keras_shotgun.pilot.kinks import find_kinks
from keras_shotgun.problem import evaluate, gradient_of

# Below this, the network proper sees every direction well enough.
_SMALLEST_DIM = 4
# Profiles that explain less of the curvature than this may add nothing but cost.
_NEARLY_ALL = 0.99


class Structure(NamedTuple):
    """What the curvature of g and of the source suggests. Any part may be missing."""

    profiles: int = 0
    ridges: Ridges = Ridges()
    sure: bool = True  # if not, the profiles wait until a fit has fallen short without them
    axes: Array | None = None  # the factors of a rotation for the shots
    subspace: Array | None = None  # a few directions in which alone the curvature varies


def find_structure(inputs: Inputs, sample: Sample) -> Structure:
    equation, plan, units = inputs.equation, inputs.plan, inputs.scales.x_unit.numpy()
    if equation.dim < _SMALLEST_DIM or plan.fast_coordinates or plan.terminal == "discontinuous":
        return Structure()
    if equation.sides:  # only profiles of the cosines and sines are periodic
        return Structure(equation.width, sure=False)
    if plan.terminal == "kinked":
        kinks = find_kinks(sample, units)
        if kinks and len(kinks[1]) > 2:
            return _along_kinks(inputs, sample, *kinks)
        return Structure(equation.dim * (plan.features == ("radius",)), sure=False)

    def cost(x: Tensor) -> Tensor:
        return inputs.running_cost(equation.final_times(x), x) * plan.time_scale

    x = sample.late()[1].numpy()[::-1] / units
    shapes = [f for f in (cost, inputs.terminal) if np.ptp(_slopes(f, units, x[:64]), axis=0).any()]
    if _features_suffice(inputs, sample, shapes[-1] if shapes else inputs.terminal):
        return Structure()
    slopes = [functools.partial(_slopes, shape, units) for shape in shapes]
    share = min((curvature.diagonal_share(slope, x[:64]) for slope in slopes), default=1.0)
    directions, found = None, Structure()
    if share < _NEARLY_ALL and equation.dim <= curvature.LARGEST_DIM:
        count = int(np.clip(2**22 // equation.dim**2, 64, 256))
        matrices = np.concatenate([curvature.hessians(slope, x[:count]) for slope in slopes])
        found = Structure(axes=_shot_axes(sample, matrices, units))
        # Axes that are square to each other in x need not be so in its units.
        square = curvature.common_axes(matrices / np.outer(units, units)) * units[:, None]
        square /= np.linalg.norm(square, axis=0)
        for search in (lambda _: square, curvature.rank_one_directions):
            tried = search(matrices) if share < _NEARLY_ALL else None
            if tried is not None and (along := curvature.share_along(matrices, tried)) > share:
                directions, share = tried, along
        subspace = curvature.varying_subspace(matrices) if share < _NEARLY_ALL else None
        if subspace is not None:
            return found._replace(subspace=subspace)
    found, flow = found._replace(sure=share >= _NEARLY_ALL), _flow(sample)
    if directions is None and flow is None:
        return found._replace(profiles=equation.dim * (share > 0.5))
    normals = (np.eye(equation.dim) if directions is None else directions) / units[:, None]
    normals = normals[None] if flow is None else flow @ normals
    left = 1 - sample.t / (equation.horizon or 1)
    trend, spread = sample.standardise(sum(left**k * (sample.x @ a) for k, a in enumerate(normals)))
    spread = np.maximum(spread, 1e-3)
    return found._replace(profiles=len(spread), ridges=Ridges(normals / spread, trend / spread))


def _slopes(function: Callable[[Tensor], Tensor], units: Array, x: Array) -> Array:
    found = gradient_of(function, tf.constant(x * units))[1].numpy()
    return np.nan_to_num(found, posinf=0, neginf=0) * units


def _features_suffice(inputs: Inputs, sample: Sample, shape: Callable[[Tensor], Tensor]) -> bool:
    """Whether a solution, as it leaves `shape`, changes only along the features' gradients."""
    equation, rows = inputs.equation, slice(32)
    t, x = sample.time_at(LEGS)[rows], tf.constant(sample.paths[-1, rows])
    stream, dt = Stream.start(0, 3, tf.range(len(x))), inputs.plan.time_scale / 256

    def g(t: Tensor, x: Tensor) -> Tensor:
        return shape(x)

    def residual(label: int, x: Tensor) -> Tensor:
        state = evaluate(g, t, x, True)
        shots = draw_shots(equation, stream.fork(label), 2, "signs")
        return tf.reduce_mean(shot_residuals(equation, g, state.u, state, shots, dt), axis=0)

    def feature(column: int, x: Tensor) -> Tensor:
        return summaries(inputs, t, x, inputs.coordinates(t, x))[:, column]

    def slopes(function: Callable[[int, Tensor], Tensor], count: int) -> Array:
        found = [
            gradient_of(functools.partial(function, k), x)[1] * inputs.scales.units(x)
            for k in range(count)
        ]
        return np.nan_to_num(np.stack(found, axis=2).astype(float), posinf=0, neginf=0)

    # Two independent estimates, whose product leaves out the shots' noise.
    changes = slopes(residual, 2)
    known = slopes(feature, inputs.findings.summaries.summary_scale.shape[0])
    rest = changes - known @ (np.linalg.pinv(known, rcond=1e-4) @ changes)
    missed = np.sqrt(max(np.mean(np.sum(rest[..., 0] * rest[..., 1], axis=1)), 0))
    return bool(missed * inputs.plan.time_scale < 0.05 * float(inputs.scales.u_scale[0]))


def _along_kinks(inputs: Inputs, sample: Sample, normals: Array, levels: Array) -> Structure:
    """Each kink's width is that of the noise across it, which follows the coordinates' units."""
    equation, scales = inputs.equation, inputs.scales
    normals, x = normals / scales.x_unit.numpy()[:, None], tf.constant(sample.paths[-1])
    state = equation.path_state(equation.initial_guess, sample.time_at(LEGS), x)
    draws = Stream.start(0, 3, tf.range(len(x)))
    moves = [
        equation.diffusion(state, draws.fork(k).signs(equation.noise_dim, x.dtype.name))
        for k in range(8)
    ]
    sizes = np.square(scales.units(x) * np.ones_like(x)) @ normals**2
    rates = np.mean([(move.numpy() @ normals) ** 2 / sizes for move in moves], axis=(0, 1))
    # Back in time, a kink moves against the mean drift.
    travel = equation.drift(state).numpy().mean(axis=0) @ normals * equation.horizon
    widths = normals**2 * np.maximum(rates * equation.horizon, 1e-4)
    return Structure(len(levels), Ridges(normals[None], np.stack([levels, -travel]), widths))


def _shot_axes(sample: Sample, matrices: Array, units: Array) -> Array:
    """The factors of a rotation that makes sigma^T Hess sigma diagonal, as far as one can."""
    equation = sample.equation
    identity = np.eye(equation.noise_dim, dtype=equation.dtype)
    x = tf.constant(np.tile(sample.paths[-1].mean(axis=0), (len(identity), 1)))
    state = equation.path_state(equation.initial_guess, equation.final_times(x), x)
    columns = equation.diffusion(state, tf.constant(identity)).numpy() / units
    axes = curvature.common_axes(columns @ matrices @ columns.T)
    return np.stack([identity - axes, identity]).astype(equation.dtype)


def _flow(sample: Sample) -> Array | None:
    """How a direction at the horizon turns back in time, as a cubic; None if it keeps its way."""
    equation = sample.equation
    if not (equation.has("drift") and equation.has_paths) or equation.dim > curvature.LARGEST_DIM:
        return None
    t, x = sample.late()
    drift = equation.drift(equation.path_state(equation.initial_guess, t, x)).numpy().astype(float)
    x = x.numpy().astype(float)
    x, drift, spread = x - x.mean(axis=0), drift - drift.mean(axis=0), x.std(axis=0) + TINY
    slope, *_ = np.linalg.lstsq(x, drift, rcond=1e-6)
    is_linear = np.sum((x @ slope - drift) ** 2) < 0.01 * np.sum(drift**2)
    turning = (slope - np.diag(np.diag(slope))) * spread[:, None] / spread * equation.horizon
    if not is_linear or np.sum(turning**2) < 1e-3 * equation.dim:
        return None
    left = np.linspace(0, 1, 9)
    flows = np.array([linalg.expm(slope * equation.horizon * share) for share in left])
    powers = np.vander(left, 4, True)[:, 1:]
    change = np.linalg.pinv(powers) @ (flows - flows[0]).reshape(len(left), -1)
    return np.concatenate([flows[:1], change.reshape(3, *slope.shape)])
