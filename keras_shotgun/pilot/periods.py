"""Scales for each period between dates, where the terms multiply u by large factors on those."""

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.findings import TINY, Findings
from keras_shotgun.paths.sample import Sample
from keras_shotgun.paths.stepper import Stepper
from keras_shotgun.problem import dates, gradient_of

# If the dates together change u's size by less than this factor, one scale serves all periods.
_CONTRAST = 4.0
# With more dates, each changes u little, and the usual smooth trends follow that.
_MOST_DATES = 32


def with_period_scales(findings: Findings, sample: Sample) -> Findings:
    """Adds "period_x" (periods, 2, dim) and "period_u" (periods, 2): a mean and a spread for each.

    Those of u are for its pathwise value, and its spread is a share of u's scale.
    """
    equation = sample.equation
    if not (equation.has_events and equation.has_paths and 0 < len(equation.dates) <= _MOST_DATES):
        return findings
    guess = equation.terminal(tf.constant(sample.paths[-1]))
    slopes = np.abs([_before(sample, date, sample.paths[-1], guess)[1] for date in equation.dates])
    # A date that ends some paths, as a call does, does not rescale the others.
    factors = np.where(slopes.min(axis=(1, 2)) > 0, slopes.mean(axis=(1, 2)), 1)
    if equation.unknowns or not np.ptp(np.cumsum(np.log([1, *factors]))) > np.log(_CONTRAST):
        return findings

    edges, count = np.array([0, *equation.dates, equation.horizon]), sample.paths.shape[1]
    times = np.append(np.column_stack([edges[:-1], (edges[:-1] + edges[1:]) / 2]), edges[-1])
    grid = tf.constant(times[:, None, None] + np.zeros((count, 1)), equation.dtype)
    stepper = Stepper(equation, sample.bounds, sample.substeps)
    paths = stepper.simulate(equation.initial_guess, grid, Stream.start(0, 1, tf.range(count)))
    values = [equation.terminal(paths[-1])]
    for date, x in zip(equation.dates[::-1], paths[-3:0:-2], strict=True):
        values.insert(0, _before(sample, date, x, values[0])[0])
    u = np.array(values, float)[..., 0]
    x = np.asarray(findings.scales.warp(paths[1:]), float).reshape(len(u), -1, equation.dim)
    spreads = np.maximum(x.std(axis=1), findings.scales.x_scale / 100)
    sizes = np.maximum(u.std(axis=1), np.abs(u).mean(axis=1) / 100) + TINY
    numbers = {
        "period_x": np.stack([x.mean(axis=1), spreads], axis=1),
        "period_u": np.column_stack([u.mean(axis=1), sizes / findings.scales.u_scale]),
    }
    return findings.with_numbers(numbers)


def _before(sample: Sample, date: float, x: Array, after: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the pathwise value before a date, and its slope in the value `after` it."""
    x = tf.convert_to_tensor(x)

    def before(u: Tensor) -> Tensor:
        return dates.across(sample.equation, 0 * u + date, x, lambda _: u, lambda _, x, u: u)

    return gradient_of(before, after)
