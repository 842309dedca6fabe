"""How fast the noise crosses walls, and whether g meets the conditions on a domain's surface."""

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.findings import Scales
from keras_shotgun.paths.sample import LEGS, Sample
from keras_shotgun.plan import Plan
from keras_shotgun.problem import Field, evaluate, gradient_of, surface

# Of u's scale: a smaller mismatch between g and the conditions leaves no layer worth the name.
_COMPATIBLE = 0.02


def gap_scales(plan: Plan, sample: Sample, scales: Scales) -> Array | None:
    """Returns `Findings.gap_scales`."""
    equation, domain = sample.equation, sample.equation.domain
    if not (equation.timed and equation.has_surface and domain and domain.knows_its_extent):
        return None
    state = evaluate(equation.initial_guess, sample.time_at(LEGS), tf.constant(sample.edge), True)
    gaps = np.nan_to_num(surface.value_gap(equation, state, sample.normals, scales.x_unit))
    if np.sqrt(np.mean(gaps**2)) < _COMPATIBLE * float(scales.u_scale[0]):
        return None
    moved = noise_across(lambda t, x: domain.smooth_gaps(x), sample, scales)
    return np.where(moved > 0, moved * plan.time_scale**0.5, np.mean(scales.x_unit))


def noise_across(levels: Field, sample: Sample, scales: Scales) -> Array:
    """|sigma^T grad level| for each column, where it is zero at the horizon."""
    equation, t, ends = sample.equation, sample.time_at(LEGS), sample.paths[-1]
    nearest = np.argsort(np.abs(levels(t, tf.constant(ends))), axis=0)[:8].T
    found = []
    for columns in np.array_split(np.arange(len(nearest)), -(-len(nearest) // 64)):
        x = tf.constant(ends[nearest[columns].ravel()])
        times, own = equation.final_times(x), np.repeat(columns, 8)[:, None]

        def level(x: Tensor, times: Tensor = times, own: Array = own) -> Tensor:
            return tf.gather(levels(times, x), own, batch_dims=1)

        x = surface.project_to_zero(level, x, scales.units(x))
        state = equation.path_state(equation.initial_guess, times, x)
        z = equation.transposed_diffusion(state, gradient_of(level, x)[1])
        found.append(np.median(np.nan_to_num(np.linalg.norm(z, axis=1)).reshape(-1, 8), axis=1))
    return np.concatenate(found)
