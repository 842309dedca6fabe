"""`Switching`: the unknowns are the values in some regimes, between which a path jumps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.basics import Array, Stream, Tensor, arguments
from keras_shotgun.error.crossings import AddsToError, Crossing
from keras_shotgun.paths.jump_chain import MOST_JUMPS, after_jumps
from keras_shotgun.paths.stepper import MovesPaths, Stepper
from keras_shotgun.pilot.checks import not_finite_message
from keras_shotgun.pilot.roles import Prepared
from keras_shotgun.problem import Field, PDEAdapter, State
from keras_shotgun.problem.coefficients import Coefficient, constant
from keras_shotgun.problem.term import Nonlocal, Term
from keras_shotgun.problem.unknowns import Unknowns, guessed_unknowns

# Apart from the streams of paths, shots and other terms.
_LABEL = -600


class RegimeChain(Nonlocal, Prepared, MovesPaths, AddsToError):
    """The effect of `Switching`: each unknown gains Σ_j rate_ij (u_j - u_i)."""

    order, allows_logarithm = 2, False

    def __init__(self, equation: PDEAdapter, terms: Mapping[str, Any]) -> None:
        super().__init__(equation, terms)
        if not equation.stated._unknown_names:
            raise ValueError(
                "`Switching` needs an unknown for each regime. Give the equation `unknowns=`."
            )

    @property
    def unknowns(self) -> Unknowns:
        assert self.equation.unknowns
        return self.equation.unknowns

    def _rates_of(self, place: str, t: Tensor, x: Tensor) -> Tensor:
        """Returns the rates from each point's regime to the others: (n, k)."""
        rates = self.equation.call(f"{place}.rates", t=t, x=x)
        return rates * (1 - self.unknowns.markers(x))

    def _rates(self, t: Tensor, x: Tensor) -> Tensor:
        return sum(tf.nn.relu(self._rates_of(place, t, x)) for place in self.terms)

    def event_rate(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.reduce_sum(self._rates(t, x), axis=1, keepdims=True)

    def prepare(self, starts: Array | None, draw: Any) -> dict[str, Any]:
        """Checks the rates before a faulty one can stall the pilot's paths."""
        x = tf.constant(
            self.equation.pde.x0[None] if starts is None else starts, self.equation.dtype
        )
        self.check(tf.zeros_like(x[:, :1]), x)
        return {}

    def check(self, t: Tensor, x: Tensor) -> None:
        names = self.unknowns.names
        regimes = [self.unknowns.numbered(x, np.full(len(x), k)) for k in range(len(names))]
        for place in self.terms:
            # One regime at a time, since a function of x gives k² rates for each point.
            rates = np.array([self._rates_of(place, t, marked) for marked in regimes])
            if not np.isfinite(rates).all():
                raise ValueError(not_finite_message(f"{place}.rates"))
            _refuse_negative(f"{place}.rates", rates.min(axis=1), names)
            if rates.sum(axis=2).mean(axis=1).min() * self.equation.horizon > MOST_JUMPS:
                raise ValueError(
                    f"`{place}.rates` make a path switch over {MOST_JUMPS} times, so the regimes "
                    "have one value. State one equation, with their mean coefficients."
                )

    def solution_variance(self, t: Tensor, x: Tensor, level: float, variance: Array) -> Array:
        """A regime takes on the values of those that it is likely to reach."""
        equation = self.equation
        chances = tf.minimum(self._rates(t, x) * (equation.horizon or np.inf), 1)
        others = guessed_unknowns(equation, t, x)["all_u"].numpy().astype(float)
        gaps = np.nan_to_num(chances) * (others - level)
        return np.maximum(variance, np.mean(gaps**2, axis=0).max())

    def network_calls(self, shots: int) -> int:
        return len(self.unknowns)

    def generator(
        self, field: Field, state: State, centre: Tensor, stream: Stream, count: int, precise: bool
    ) -> Tensor:
        changes = self.unknowns.values(field, state.t, state.x) - centre
        total = tf.reduce_sum(self._rates(state.t, state.x) * changes, axis=1)
        return tf.tile(total[None], (count, 1))

    def _switched(self, t: Tensor, x: Tensor, span: Tensor, stream: Stream) -> Tensor:
        return after_jumps(
            x,
            span,
            stream.fork(_LABEL),
            lambda x: self._rates(t, x),
            lambda x, regime, _: (self.unknowns.numbered(x, regime[:, 0]), True),
        )

    def after_step(
        self, stepper: Stepper, before: State, dt: Tensor, x: Tensor, stream: Stream
    ) -> Tensor:
        """Training paths draw their regimes evenly instead, so that a rare one is learned too."""
        return x if stepper.for_training else self._switched(before.t + dt / 2, x, dt, stream)

    def during_step(
        self, solution: Solution, before: State, dt: Tensor, step: Crossing, stream: Stream
    ) -> Crossing:
        return step._replace(x=self._switched(before.t + dt / 2, step.x, dt, stream))


class Switching(Term):
    """Adds Σ_j rates_ij (u_j - u_i) to the left side of the equation for each unknown u_i.

    Args:
        rates: From regime i to regime j, per unit of time: a (k, k) matrix, or a function that may
            name `t` and `x` and returns (n, k, k). The diagonal is ignored.

    Examples:
        >>> Switching([[-6, 6], [9, -9]]).rates
        array([[0., 6.],
               [9., 0.]])
    """

    _effect = RegimeChain

    def __init__(self, rates: Any) -> None:
        frame = rates if isinstance(rates, pd.DataFrame) else None
        if not callable(rates):
            rates = np.array(rates, object)
            if rates.ndim != 2 or len(rates) != rates.shape[1]:
                raise ValueError(
                    "`rates` must be a square matrix with a row for each regime, or a function; "
                    f"got shape {rates.shape}."
                )
            np.fill_diagonal(rates, 0.0)
            rates = arguments.finite_array("rates", rates.tolist()).astype(float)
            _refuse_negative("rates", rates, range(len(rates)))
        super().__init__(rates=rates)
        object.__setattr__(self, "_frame", None if frame is None else frame.copy())

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.rates if self._frame is None else self._frame,)

    def _refusals(self, horizon: float | None, unknowns: Sequence[int | str]) -> list[str]:
        """The matrix is read by position, so the labels of a DataFrame must not say otherwise."""
        if self._frame is None:
            return []
        rows, columns, names = list(self._frame.index), list(self._frame.columns), list(unknowns)
        pairs = (rows, names), (columns, names), (rows, columns)
        if not any(a != b and set(a) & set(b) for a, b in pairs):
            return []
        return [
            f"The `rates` of Switching have the rows {rows} and the columns {columns}, and the "
            f"`unknowns` are {names}. Put all in one order, as with `rates.loc[names, names]`."
        ]

    def _coefficients(self) -> list[Coefficient]:
        function = self.rates if callable(self.rates) else constant(self.rates)
        return [Coefficient("rates", function, ("t", "x"), "matrix")]


def _refuse_negative(label: str, rates: Array, names: Any) -> None:
    if rates.min() < 0:
        row, column = np.unravel_index(rates.argmin(), rates.shape)
        raise ValueError(
            f"`{label}` is negative from regime {names[row]!r} to {names[column]!r}: "
            f"{rates.min():.3g}. It counts switches per unit of time, so keep it at zero or above."
        )
