"""The layers that u has before a date, where a term or g has a step or a kink in x.

At a depth d from it, in units of the noise, and a time τ before the date, a step has spread to
erf(d / sqrt(2 τ)). Saved solvers depend on every formula and constant here.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Array, Tensor
from keras_shotgun.basics.expression import Expression
from keras_shotgun.problem.dates import SAME_TIME, next_date

# Of the horizon: the age of a layer on its date, which is a few roundings of the time.
_YOUNGEST = 4 * SAME_TIME


class Layer(NamedTuple):
    """The `depths` (n, k) for one term, the time `left` to its next date, and its period."""

    depths: Tensor
    steps: int  # so many of the depths come first; the others are those of kinks
    left: Tensor
    longest: float
    is_ahead: Tensor  # false after its last date


def dates_at(inputs: Inputs, place: str) -> Array:
    """Returns the dates of the term at `place`; for g, the horizon."""
    return inputs.equation.dates_of.get(place, np.array([inputs.equation.horizon]))


def date_layers(inputs: Inputs, t: Tensor, x: Tensor) -> Iterator[Layer]:
    """Yields the shapes into which the noise has spread each kink or step on a date."""
    horizon = inputs.equation.horizon
    for index, (place, text, steps) in enumerate(inputs.plan.date_steps):
        dates = dates_at(inputs, place)
        date = next_date(dates, horizon, t)
        left = tf.abs(date - t + _YOUNGEST * horizon) + SAME_TIME * horizon
        expression = Expression.unpacked(text, inputs.findings.numbers[f"date_steps_{index}"])
        clock = tf.concat([date, tf.sqrt(left)], axis=1)
        (depths,) = expression.run([len(expression.nodes) - 1], clock, x)
        longest = float(np.diff(dates, prepend=0).max()) or horizon
        yield Layer(depths, steps, left, longest, t <= dates[-1] + SAME_TIME * horizon)
