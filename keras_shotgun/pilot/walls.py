"""Measures the barriers, and finds whether g meets the conditions on a domain's surface."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.findings import TINY, Scales, Walls
from keras_shotgun.networks.walls import flat_levels
from keras_shotgun.plan import Plan
from keras_shotgun.problem import Field, barriers, evaluate, gradient_of, surface
from keras_shotgun.problem.regularity import regularity_in_time
from keras_shotgun.sampling.sample import LEGS, Sample

_MOST_FACETS = 512
# Of u's scale: a smaller mismatch between g and the conditions leaves no layer worth the name.
_COMPATIBLE = 0.02


def with_barriers(plan: Plan, sample: Sample, scales: Scales) -> tuple[Plan, Walls]:
    """The hard form needs smooth values, and smooth levels or flat facets, that the noise moves."""
    equation = sample.equation
    if not equation.barriers:
        return plan, Walls()

    def is_smooth(function: Field) -> bool:
        return regularity_in_time(function, sample.t, sample.x) in ("smooth", "constant")

    levels: Field = functools.partial(barriers.levels, equation)
    smooth, facets = is_smooth(levels), None
    if not smooth and len(equation.barriers) == 1 and (facets := _facets(sample)) is not None:
        smooth, levels = True, functools.partial(flat_levels, facets)
    moved = _noise_across(levels, sample, scales) * plan.time_scale**0.5
    spread = np.std(levels(tf.constant(sample.t), tf.constant(sample.x)), axis=0) + TINY
    noisy = moved > 1e-3 * spread
    hard = smooth and noisy.all() and is_smooth(functools.partial(barriers.values, equation))
    hard = hard and not _is_exercised_at_barrier(sample, scales)
    plan = replace(plan, barrier_form="hard" if hard else "soft", boundary_layer=equation.timed)
    return plan, Walls(np.where(noisy, moved, spread), facets)


def _is_exercised_at_barrier(sample: Sample, scales: Scales) -> bool:
    """Whether stopping just before a touch can pay more than the rebate."""
    equation, (t, x) = sample.equation, map(tf.constant, (sample.t, sample.x))
    if not equation.exercise:
        return False
    feet = barriers.onto_zero(lambda x: barriers.lowest_level(equation, t, x), x, scales.units(x))
    excess = equation.exercise_value(t, feet) - barriers.rebate(equation, t, feet)
    return bool(np.mean(excess > 1e-3 * scales.u_scale) > 0.02)


def gap_scales(plan: Plan, sample: Sample, scales: Scales) -> Array | None:
    """`Walls.gap_scales`."""
    equation, domain = sample.equation, sample.equation.domain
    if not (equation.timed and equation.has_surface and domain and domain.knows_its_extent):
        return None
    state = evaluate(equation.stand_in, sample.time_at(LEGS), tf.constant(sample.edge), True)
    gaps = np.nan_to_num(surface.value_gap(equation, state, sample.normals, scales.x_unit))
    if np.sqrt(np.mean(gaps**2)) < _COMPATIBLE * float(scales.u_scale[0]):
        return None
    moved = _noise_across(lambda t, x: domain.smooth_gaps(x), sample, scales)
    return np.where(moved > 0, moved * plan.time_scale**0.5, np.mean(scales.x_unit))


def _facets(sample: Sample) -> Array | None:
    """`Walls.facets`, if the lowest level is the least of a few linear functions."""
    rows = tf.constant(np.hstack([sample.t, sample.x]))
    level, slopes = (
        part.numpy().astype(float)
        for part in gradient_of(
            lambda rows: barriers.lowest_level(sample.equation, rows[:, :1], rows[:, 1:]), rows
        )
    )
    planes = np.hstack([level - np.sum(slopes * rows.numpy(), 1, keepdims=True), slopes])
    # Where two facets tie, as they may at x0, the slope is their mean. Such points come first.
    later = planes[sample.paths.shape[1] :]
    facets = later[np.unique(later[:, 1:].round(9), axis=0, return_index=True)[1]].T
    if facets.shape[1] > min(_MOST_FACETS, len(later) // 4):
        return None
    lowest = flat_levels(facets, sample.t, sample.x).min(axis=1, keepdims=True)
    return (
        facets.astype(sample.x.dtype) if np.abs(lowest - level).max() < 1e-3 * level.std() else None
    )


def _noise_across(levels: Field, sample: Sample, scales: Scales) -> Array:
    """|sigma^T grad level| for each column, where it is zero at the horizon."""
    equation, t, ends = sample.equation, sample.time_at(LEGS), sample.paths[-1]
    nearest = np.argsort(np.abs(levels(t, tf.constant(ends))), axis=0)[:8].T
    found = []
    for columns in np.array_split(np.arange(len(nearest)), -(-len(nearest) // 64)):
        x = tf.constant(ends[nearest[columns].ravel()])
        times, own = equation.final_times(x), np.repeat(columns, 8)[:, None]

        def level(x: Tensor, times: Tensor = times, own: Array = own) -> Tensor:
            return tf.gather(levels(times, x), own, batch_dims=1)

        x = barriers.onto_zero(level, x, scales.units(x))
        state = equation.path_state(equation.stand_in, times, x)
        z = equation.transposed_diffusion(state, gradient_of(level, x)[1])
        found.append(np.median(np.nan_to_num(np.linalg.norm(z, axis=1)).reshape(-1, 8), axis=1))
    return np.concatenate(found)
