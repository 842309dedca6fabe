"""The table that `estimate_gradient` returns: corrected derivatives, with their intervals."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from keras_shotgun.basics import Array
from keras_shotgun.evaluation import intervals
from keras_shotgun.evaluation.estimate import Corrector, Estimate
from keras_shotgun.evaluation.variations import Setting, Variation

# A derivative takes so many times the paths of a value by default.
_PATHS_OVER_VALUES = 3
# With fewer samples, their scatter would say little.
_FEWEST_SAMPLES = 8
# One batch in so many is walked again with steps that are twice as long.
_CHECKED_EVERY = 3
# In units of float32's or float64's precision: what a network's derivative loses to rounding.
_ROUNDING = 64
# As for a value, the 95 % half-width of about two standard errors may take half of the tolerance.
_TOLERANCE_OVER_ERROR = 4


def gradient_table(
    corrector: Corrector,
    variation: Variation,
    t: Array,
    x: Array,
    paths: int | None,
    tolerance: float | None,
    seed: int,
    verbose: bool,
) -> pd.DataFrame:
    """Returns each corrected derivative with its interval, and warns of those that are in doubt."""
    equation = corrector.model.equation
    usual = corrector.paths * _PATHS_OVER_VALUES
    paths, tolerance = intervals.checked_budget(corrector, len(x), usual, paths, tolerance, seed)
    batches = corrector.batches(paths)
    show = intervals.progress(len(x), batches, verbose)
    tables, doubts = [], collections.Counter[str]()
    for row in range(len(x)):
        sample = functools.partial(
            _sampled, (seed, row), batches, tolerance, functools.partial(show, row)
        )
        found, doubted = _at_point(corrector, variation, t[row], x[row], (seed, row), sample)
        doubts.update(doubted)
        columns = dict(zip(intervals.COLUMNS, [*found, not doubted], strict=True))
        tables.append(pd.DataFrame(_labels(corrector, variation, row) | columns))
    if not tables:
        return pd.DataFrame(columns=[*_labels(corrector, variation, 0), *intervals.COLUMNS])
    table = pd.concat(tables, ignore_index=True)
    intervals.warn_of(table, doubts, len(x), equation, tolerance)
    return table


def _at_point(
    corrector: Corrector,
    variation: Variation,
    t: Array,
    x: Array,
    key: tuple[int, int],
    sample: Callable[[Setting], tuple[Array, Array]],
) -> tuple[list[Array], tuple[str, ...]]:
    """Returns the numeric columns at `t` (1,) and `x` (dim,), and the reasons to doubt them."""
    model, equation = corrector.model, corrector.model.equation
    # The value's own checks say whether the linearised equation can be trusted here.
    network = corrector.network(t, x)
    value = corrector.correct(t, x, network, key, 2, corrector.batch, None, lambda _: None)
    t, x = t[None].astype(model.dtype), np.asarray(equation.wrap(x[None].astype(model.dtype)))
    unknown = np.full(len(variation.entries), np.nan)
    if equation.excludes(x)[0]:
        return [unknown] * 5, value.doubts
    setting = variation.at(t, x)
    if not np.isfinite(value.value):
        return [setting.network, *[unknown] * 4], value.doubts
    if not model.sampler.is_alive(t, x)[0]:  # beyond a barrier, the answer is the user's formula
        given = setting.of_answer()
        return [setting.network, given, 0 * given, given, given], ()
    found = _interval(corrector, variation, setting, value, x, *sample(setting))
    faulty = ("the equation gives NaN or infinity after a small change.",)
    doubts = value.doubts + setting.doubts + faulty * (not np.isfinite(found).all())
    return [setting.network, *found], doubts


def _labels(corrector: Corrector, variation: Variation, row: int) -> dict[str, Any]:
    equation = corrector.model.equation
    point, unknown = divmod(row, equation.rows_per_point)
    names = {"unknown": equation.unknowns.names[unknown]} if equation.unknowns else {}
    return {"point": point, **names, "entry": variation.entries}


def _sampled(
    key: tuple[int, int],
    batches: int,
    tolerance: float | None,
    tick: Callable[[int], None],
    setting: Setting,
) -> tuple[Array, Array]:
    """Returns the samples, and by how much longer steps change some of them."""
    samples, changes, number = np.empty((0, len(setting.base))), [], 0
    while number < batches or len(samples) < _FEWEST_SAMPLES:
        label = int(np.random.SeedSequence([*key, number, 1]).generate_state(1)[0] >> 1)
        samples = np.vstack([samples, latest := setting.samples(label, 1)])
        if number % _CHECKED_EVERY == 0:
            changes.append(latest - setting.samples(label, 2))
        number += 1
        tick(min(number, batches))
        is_enough = tolerance and len(samples) >= _FEWEST_SAMPLES
        if not np.isfinite(latest).all() or (
            is_enough and _TOLERANCE_OVER_ERROR * _error(samples).max() < tolerance
        ):
            break
    tick(batches)
    return samples, np.vstack(changes)


def _error(samples: Array) -> Array:
    """Returns the standard error of each column's mean."""
    return np.sqrt(samples.var(axis=0) / max(len(samples) - 1, 1))


def _interval(
    corrector: Corrector,
    variation: Variation,
    setting: Setting,
    value: Estimate,
    x: Array,
    samples: Array,
    changes: Array,
) -> Array:
    """Returns the rows `value`, `std_error`, `low` and `high`."""
    model, pde, steps = corrector.model, corrector.model.equation.pde, corrector.walker.steps
    correction, std_error = samples.mean(axis=0), _error(samples)
    found = setting.base + correction
    sampling = stats.t.ppf(0.975, max(len(samples) - 1, 1)) * std_error
    # A first-order bias is as large as the change that doubling the steps makes.
    bias = 1.5 * np.sqrt(np.maximum(changes.mean(axis=0) ** 2 - 4 * _error(changes) ** 2, 0))
    if not steps.in_lockstep:  # longer steps have another noise, which hides most of that change
        bias += np.abs(correction) / (2 * steps.count)
    # What the value's interval allows for nonlinearity and decisions may vary over one length.
    factor = float(np.squeeze(pde._factor(x)))
    size = abs(value.value) + float(np.mean(model.solution.scale_at(x)))
    rest = (
        2 * value.remainder
        + value.below
        + value.above
        + _ROUNDING * np.finfo(model.dtype).eps * size
    )
    rest *= abs(factor * pde._restored_slope(value.value))
    restored = factor * pde._restored(np.array([value.value, value.network]))
    shift = factor * pde._restored_slope(value.network) * (value.value - value.network)
    rest += abs(restored[0] - restored[1] - shift)  # the samples take a transform to be linear
    half_width = sampling + bias + rest / setting.lengths
    if not variation.is_learned and (value.remainder or model.equation.has_decisions):
        half_width += 2 * model.measured_error().gradient * np.abs(found)
    return np.array([found, std_error, found - half_width, found + half_width])
