"""The level and the size of each unknown of a system."""

from dataclasses import replace

import numpy as np

from keras_shotgun.basics import Array
from keras_shotgun.findings import Findings
from keras_shotgun.paths.sample import Sample
from keras_shotgun.pilot.scales import solution_scales
from keras_shotgun.problem.unknowns import guessed_unknowns

# An unknown whose g is zero gets its size from one that feeds it, so a pass reaches one further.
_MOST_PASSES = 4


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
    sizes = np.where(is_known, sizes, sizes[is_known].min(initial=np.inf) if is_known.any() else 1)
    scales = replace(findings.scales, u_trend=np.zeros((1, 1)), u_scale=sizes.max(keepdims=True))
    numbers = {"unknown_sizes": sizes / sizes.max(), "unknown_trends": trends}
    return replace(findings, scales=scales).with_numbers(numbers)
