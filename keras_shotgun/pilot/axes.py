"""Chooses the axes along which shots are fired."""

import numpy as np
import tensorflow as tf
from scipy import linalg

from keras_shotgun.basics import Array
from keras_shotgun.basics.directions import leading_directions, unit_rows
from keras_shotgun.paths.sample import LEGS, Sample
from keras_shotgun.plan import Plan
from keras_shotgun.problem import evaluate, gradient_of
from keras_shotgun.problem.term import Wall

# Unit vectors with a larger product are parallel, but for rounding.
_PARALLEL = 0.9999
# If a smaller share of a wall is flat, no fixed axes suit the shots there.
_LEAST_FLAT_SHARE = 0.7
# Turning the axes at each point costs time, so it must divide the shots' noise by so much.
_GAIN_OF_TURNING = 4
# An axis with a smaller share of the gradient adds too little noise to matter.
_LEAST_SHARE = 1e-4


def least_noisy(plan: Plan, sample: Sample, *rotations: Array | None) -> Array | None:
    """Of some axes for the shots, those that leave the least noise in the residual of g."""
    noises = [sample.residuals_of_g(LEGS, plan.time_scale / 256, axes).std(0) for axes in rotations]
    return rotations[int(np.argmin(np.median(noises, axis=1)))]


def choose_rotation(plan: Plan, sample: Sample) -> Array | None:
    """Axes for the shots: those along which the noise moves g most, if they help."""
    equation = sample.equation
    if equation.playing(Wall):
        return _across_walls(sample)
    if plan.terminal not in ("smooth", "kinked"):
        return None
    state = evaluate(equation.initial_guess, *sample.late(), gradient=True)
    rotation = shot_rotation(equation.transposed_diffusion(state, state.grad_u).numpy())
    if rotation is None:
        return None
    rotation = rotation.astype(equation.dtype)
    # A kink shows only in the few long shots that cross it, which a median would ignore.
    share, typical = (1 / 256, np.median) if plan.terminal == "smooth" else (1 / 4, np.mean)
    plain, rotated = (
        typical(sample.residuals_of_g(LEGS, share * plan.time_scale, axes).std(axis=0))
        for axes in (None, rotation)
    )
    return rotation if rotated < plain else None


def _across_walls(sample: Sample) -> Array | None:
    """Returns a rotation to the walls' normals, across which u bends most, and then to grad g."""
    equation, (t, x) = sample.equation, sample.late()
    state = evaluate(equation.initial_guess, t, x, gradient=True)
    across = gradient_of(lambda x: equation.lowest_level(t, x), x)[1]
    rows = [
        weight * unit_rows(np.nan_to_num(equation.transposed_diffusion(state, slope)))
        for weight, slope in ((2, across), (1, state.grad_u))
    ]
    rotation = shot_rotation(np.vstack(rows))
    return None if rotation is None else rotation.astype(equation.dtype)


def follows_curved_walls(plan: Plan, sample: Sample) -> bool:
    """Whether u bends across a wall whose normal turns, so that no fixed axes suit the shots.

    Noise of that kind is skewed, and left alone it can make training diverge.
    """
    equation, domain = sample.equation, sample.equation.domain
    t, x = sample.time_at(LEGS), tf.constant(sample.paths[-1])
    normals = []
    if equation.playing(Wall):
        normals.append(gradient_of(lambda x: equation.lowest_level(t, x), x)[1])
    if domain and equation.has_surface and plan.terminal in ("none", "constant"):
        normals.append(domain.foot(x, tf.argmin(domain.gaps(x), 1, "int32"))[1])
    state = equation.path_state(equation.initial_guess, t, x)
    for normal in normals if equation.noise_dim > 2 else ():
        z = unit_rows(equation.transposed_diffusion(state, normal).numpy())
        # A flat wall has one normal, and each of very many lies along one noise.
        shared = (np.abs(z @ z.T) > _PARALLEL).sum(axis=1) > 1
        if np.mean(shared | (np.abs(z).max(axis=1) > _PARALLEL)) < _LEAST_FLAT_SHARE:
            return True
    return False


def needs_turning(plan: Plan, sample: Sample, rotation: Array | None) -> bool:
    """Whether axes that follow grad g from point to point take most of the noise out of a shot."""
    if plan.terminal != "smooth" or sample.equation.playing(Wall):
        return False
    dt = plan.time_scale / 256
    fixed = sample.residuals_of_g(LEGS, dt, rotation)
    turned = sample.residuals_of_g(LEGS, dt, turn=True)
    # Noise that is only rounding must not decide.
    size = np.abs(sample.equation.terminal(tf.constant(sample.paths[LEGS, :64]))).mean()
    rounding = np.finfo(fixed.dtype).eps * size / dt
    return bool(
        _GAIN_OF_TURNING * (np.median(turned.std(axis=0)) + rounding) < np.median(fixed.std(axis=0))
    )


def shot_rotation(z: Array) -> Array | None:
    """Factors (A, B) of a rotation I - A Bᵀ whose first axes are those that dominate `z`.

    A shot of ±1 measures the Hessian's diagonal exactly, so it is least noisy in a basis that
    diagonalises the Hessian. With no dominant axis the coordinates are the best guess.
    """
    count, width = z.shape
    if width == 1:
        return None
    shares, axes = leading_directions(z, min(width - 1, 24))
    rest = (1 - np.cumsum(shares)).clip(1e-12) / (width - 1 - np.arange(len(shares)))
    stands_out = (shares > 2 * (1 + np.sqrt(width / count)) ** 2 * rest) & (shares > _LEAST_SHARE)
    if not stands_out.any():
        return None
    rank = np.flatnonzero(stands_out)[-1] + 1
    (packed, factors), _ = linalg.qr(axes[:, :rank].astype(float), mode="raw")
    reflectors = np.tril(packed, -1) + np.eye(width, rank)
    left = np.zeros_like(reflectors)
    for k, (vector, factor) in enumerate(zip(reflectors.T, factors, strict=True)):
        left[:, k] = factor * (vector - left @ (reflectors.T @ vector))
    return np.stack([left, reflectors])
