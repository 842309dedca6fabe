"""The level and the size of each unknown of a system."""

from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array
from keras_shotgun.findings import Findings
from keras_shotgun.paths.sample import Sample
from keras_shotgun.pilot.scales import solution_scales
from keras_shotgun.problem import State, gradient_of
from keras_shotgun.problem.unknowns import guessed_unknowns

# An unknown whose g is zero gets its size from one that feeds it, so a pass reaches one further.
_MOST_PASSES = 4
# The steps of the reaction alone, which resolve one that is ten times faster than the horizon.
_REACTION_STEPS = 48


def with_unknown_scales(findings: Findings, sample: Sample, time_scale: float) -> Findings:
    """Returns the findings with the numbers of `problem/coupling.py`."""
    equation, unknowns = sample.equation, sample.equation.unknowns
    assert unknowns

    def marked(x: Array, markers: Array) -> Array:
        x = x.copy()
        x[..., unknowns.columns] = markers
        return x

    samples = [
        replace(sample, paths=marked(sample.paths, row), edge=marked(sample.edge, row))
        for row in np.eye(len(unknowns))
    ]
    guesses = np.mean(guessed_unknowns(equation, sample.t, sample.x)["all_u"], axis=0)
    shifts, known = np.zeros_like(guesses), 0
    for _ in range(_MOST_PASSES):
        shifted = equation.calibrated({**equation.term_state, "unknown_shifts": shifts})
        found = [
            solution_scales(shifted, replace(s, equation=shifted), time_scale) for s in samples
        ]
        trends, sizes = (np.hstack(part) for part in zip(*found, strict=True))
        is_known = trends.any(axis=0) | (sizes != 1)  # else `solution_scales` had nothing to go by
        if is_known.all() or is_known.sum() == known:
            break
        # The mean of each polynomial over the horizon. It may be zero, so the spread is added.
        means = (1 / np.arange(1, len(trends) + 1)) @ trends
        means += np.copysign(sizes, means) * is_known
        shifts, known = (means - guesses).astype(guesses.dtype), is_known.sum()
    if equation.timed and not equation.has_paths and "all_u" in equation.names["source"]:
        trends, sizes = _with_reaction(sample, trends, sizes)
    sizes = np.where(is_known, sizes, sizes[is_known].min(initial=np.inf) if is_known.any() else 1)
    scales = replace(findings.scales, u_trend=np.zeros((1, 1)), u_scale=sizes.max(keepdims=True))
    numbers = {"unknown_sizes": sizes / sizes.max(), "unknown_trends": trends}
    return replace(findings, scales=scales).with_numbers(numbers)


def _with_reaction(sample: Sample, trends: Array, sizes: Array) -> tuple[Array, Array]:
    """Returns the trends and the sizes that the unknowns get by reacting with each other in place.

    Those given, of each unknown with the others held, stand if the reaction stays slight.
    """
    equation, unknowns = sample.equation, sample.equation.unknowns
    assert unknowns
    x, span = unknowns.each(tf.constant(sample.paths[-1, :64])), equation.horizon / _REACTION_STEPS
    u = equation.terminal(x)
    values = [unknowns.side_by_side(u)]
    for step in range(_REACTION_STEPS):
        all_u = tf.tile(values[-1], (len(unknowns), 1))
        state = State(0 * u + equation.horizon - (step + 0.5) * span, x, u, 0 * x, all_u=all_u)
        source, slope = gradient_of(lambda u, at=state: equation.source(at._replace(u=u)), u)  # type: ignore[misc]
        u -= source / (1 / span + tf.nn.relu(slope))  # implicit where the reaction damps
        values.append(unknowns.side_by_side(u))
    found = np.array(values, float)
    means = found.mean(axis=1)
    if not (np.isfinite(found).all() and np.any(np.ptp(means, axis=0) > found[0].std(axis=0))):
        return trends, sizes
    basis = np.vander(np.linspace(0, 1, len(means)), len(trends), increasing=True)
    trends = np.linalg.lstsq(basis, means, rcond=None)[0]
    spreads = np.sqrt(np.mean((found - (basis @ trends)[:, None]) ** 2, axis=(0, 1)))
    return trends, np.maximum(np.hypot(spreads, means.std(axis=0)), sizes / 10)
