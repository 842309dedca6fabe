"""A function of one number, from its values at some knots."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np
import pandas as pd
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor, arguments
from keras_shotgun.problem.curves.table import Table, horner, pieces, slopes

# A discount factor at time 0 may differ from one by so much, as after a spreadsheet's arithmetic.
_ROUNDING = 1e-9


@keras.saving.register_keras_serializable("keras_shotgun")
class Curve(Table):
    """`curve(t)` interpolates `values`, and is flat outside the knots. It has the shape of `t`.

    Args:
        knots: Numbers in any order, such as times in years; or a pandas Series, indexed by them.
        values: One for each knot.
        kind: "linear"; "previous", which holds each value from its knot to the next; "pchip",
            which is smooth and never overshoots; or "cubic", the natural spline.
        **kwargs: Arguments of a Keras layer, such as `name`.

    Examples:
        >>> Curve([1.0, 2.0], [0.02, 0.04])([0.0, 1.5]).numpy()
        array([0.02, 0.03])
    """

    def __init__(self, knots: Any, values: Any = None, kind: str = "linear", **kwargs: Any) -> None:
        knots, values = _pairs(knots, values, "values")
        super().__init__({"knots": knots}, values, kind, **kwargs)
        (self.knots,) = self.axes
        self._pieces = pieces(self.knots, self.values, slopes(self.knots, self.values, kind), kind)

    @classmethod
    def from_zero_rates(cls, times: Any, rates: Any = None) -> Curve:
        """The short rate, constant between the times, whose mean up to each is its zero rate.

        Args:
            times: Maturities; or a pandas Series of the rates, indexed by them.
            rates: Continuously compounded, with 0.05 for 5 %.

        Returns:
            A curve of the kind "previous".
        """
        times, rates = _by_maturity(times, rates, "rates")
        return cls._of_integrals(times, times * rates)

    @classmethod
    def from_discounts(cls, times: Any, factors: Any = None) -> Curve:
        """The short rate, constant between the times, that gives these discount factors.

        Args:
            times: Maturities; or a pandas Series of the factors, indexed by them.
            factors: Today's values of 1 at those times.

        Returns:
            A curve of the kind "previous".
        """
        times, factors = _by_maturity(times, factors, "factors")
        if factors.min() <= 0 or (times[0] == 0 and abs(factors[0] - 1) > _ROUNDING):
            raise ValueError("`factors` must be positive, and 1 at time 0: today's values of 1.")
        return cls._of_integrals(times, -np.log(factors))

    @classmethod
    def _of_integrals(cls, times: Array, integrals: Array) -> Curve:
        ends, integrals = np.append(0, times[times > 0]), np.append(0, integrals[times > 0])
        return cls(ends[:-1], np.diff(integrals) / np.diff(ends), "previous")

    def call(self, t: Any) -> Tensor:
        ((piece, distance),) = self._located(t)
        rows = self._pieces.astype(distance.dtype.name)
        return horner([tf.gather(row, piece) for row in rows], distance)

    def get_config(self) -> dict[str, Any]:
        return {"knots": self.knots.tolist(), "values": self.values.tolist(), "kind": self.kind}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.knots, self.values, self.kind)


def _pairs(knots: Any, values: Any, name: str) -> tuple[Any, Any]:
    if values is None and not isinstance(knots, pd.Series):
        raise TypeError(f"`{name}` is missing. Pass it, or one pandas Series with its index.")
    return (knots.index, knots) if values is None else (knots, values)


def _by_maturity(times: Any, values: Any, name: str) -> tuple[Array, Array]:
    times, values = _pairs(times, values, name)
    times, values = arguments.years("times", times), arguments.finite_array(name, values)
    if times.ndim != 1 or times.shape != values.shape:
        raise ValueError(f"`{name}` must list one number for each of the `times`.")
    if not times.size or times.min() < 0 or times.max() == 0 or len(np.unique(times)) < len(times):
        raise ValueError("`times` must be maturities from today: distinct, and not negative.")
    return np.sort(times), values[np.argsort(times)].astype(float)
