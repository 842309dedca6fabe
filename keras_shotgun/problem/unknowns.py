"""The unknowns of a system, which is solved as one equation with a marker for each in x."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor, arguments
from keras_shotgun.problem.state import Field, State, evaluate

if TYPE_CHECKING:
    from keras_shotgun.problem.adapter import PDEAdapter

# Every point reads every unknown, so the work of a fit grows like the square of their number.
MOST_UNKNOWNS = 64


def checked_names(unknowns: Any) -> tuple[int | str, ...]:
    """Returns the names that the user gave, or else numbers from 0; none for a scalar equation."""
    if unknowns is None:
        return ()
    names: tuple[int | str, ...]
    if isinstance(unknowns, numbers.Number):
        names = tuple(range(min(arguments.whole_number("unknowns", unknowns), MOST_UNKNOWNS + 1)))
    elif np.ndim(unknowns) == 1 and all(isinstance(name, str) for name in unknowns):
        names = tuple(map(str, unknowns))
    else:
        raise TypeError(
            f'`unknowns` must be a count, or a list of names such as ["calm", "crisis"]; '
            f"got {unknowns!r}."
        )
    if not 0 < len(names) <= MOST_UNKNOWNS:
        raise ValueError(
            f"`unknowns` must number from 1 to {MOST_UNKNOWNS}. State more as a coordinate of x."
        )
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"`unknowns` has {twice[0]!r} twice. Give each its own name.")
    return names


@dataclass(frozen=True)
class Unknowns:
    """From column `first` of x, one marker for each: 1 for the unknown that is meant, else 0."""

    names: tuple[int | str, ...]
    first: int

    def __len__(self) -> int:
        return len(self.names)

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + len(self))

    def markers(self, x: Tensor) -> Tensor:
        return tf.stop_gradient(x[:, self.columns])

    def marked(self, x: Tensor, markers: Tensor) -> Tensor:
        parts = x[:, : self.first], markers, x[:, self.columns.stop :]
        return tf.concat([part for part in parts if part.shape[1]], axis=1)

    def with_room(self, x: Tensor) -> Tensor:
        """Returns a user's points, and any parameters, with columns of zeros for the markers."""
        return tf.concat(
            [tf.pad(x[:, : self.first], [(0, 0), (0, len(self))]), x[:, self.first :]], 1
        )

    def numbered(self, x: Tensor, numbers: Tensor) -> Tensor:
        """Returns `x`, marked for the unknowns with these `numbers`, (n,)."""
        return self.marked(x, tf.one_hot(numbers, len(self), dtype=x.dtype))

    def each(self, x: Tensor) -> Tensor:
        """Returns a copy of the points for each unknown, stacked."""
        count = len(self)
        markers = tf.zeros_like(x[:, :1]) + np.eye(count, dtype="float32")[:, None]
        return self.marked(tf.tile(x, (count, 1)), tf.reshape(markers, (-1, count)))

    def side_by_side(self, stacked: Tensor) -> Tensor:
        """Returns (n, k m), from the (k n, m) values at `each`."""
        return tf.reshape(self.by_point(stacked), (-1, len(self) * stacked.shape[1]))

    def by_point(self, stacked: Tensor) -> Tensor:
        """Returns (n, k, ...), from the (k n, ...) values at `each`."""
        by_unknown = tf.reshape(stacked, (len(self), -1, *stacked.shape[1:]))
        return tf.transpose(by_unknown, (1, 0, *range(2, by_unknown.shape.rank)))

    def values(self, field: Field, t: Tensor, x: Tensor) -> Tensor:
        """Returns `field` for every unknown: (n, k)."""
        return self.side_by_side(field(tf.tile(t, (len(self), 1)), self.each(x)))

    def own(self, values: Tensor, x: Tensor) -> Tensor:
        """Returns the column of `values` (n, k) that each point is marked for: (n, 1)."""
        return tf.reduce_sum(self.markers(x) * values, axis=1, keepdims=True)

    def chosen(
        self, x: Tensor, factors: Tensor, sizes: Tensor, stream: Stream
    ) -> tuple[Tensor, Tensor]:
        """Returns x marked at random, and a weight w such that E[w e(x)] = Σ factors_j e_j(x).

        The chances follow the terms of that sum, if the e_j have about these `sizes`.
        """
        shares = tf.abs(factors) * sizes
        marked = self.numbered(x, stream.weighted_columns(shares)[:, 0])
        total = tf.reduce_sum(shares, axis=1, keepdims=True)
        return marked, total * self.own(tf.sign(factors) / sizes, marked)

    def read(self, field: Field, t: Tensor, x: Tensor, gradient: bool) -> dict[str, Tensor]:
        """Returns the `all_u` of `field`, and if asked its `all_grad_u`."""
        each = evaluate(field, tf.tile(t, (len(self), 1)), self.each(x), gradient)
        found = {"all_u": self.side_by_side(each.u)}
        if gradient:
            found["all_grad_u"] = self.side_by_side(each.grad_u[:, : self.first])
        return found


def with_unknowns(equation: PDEAdapter, field: Field, state: State) -> State:
    """Returns `state` with every unknown of `field`, if some coefficient reads them."""
    if not (equation.unknowns and equation.reads_unknowns):
        return state
    gradient = "all_grad_u" in equation.reads_unknowns and state.grad_u is not None
    return state._replace(**equation.unknowns.read(field, state.t, state.x, gradient))


def guessed_unknowns(
    equation: PDEAdapter, t: Tensor, x: Tensor, gradient: bool = False
) -> dict[str, Tensor]:
    """Returns them from the initial guess, plus any "unknown_shifts" that the pilot has made."""
    assert equation.unknowns
    t, x = (tf.convert_to_tensor(part, equation.dtype) for part in (t, x))
    found = equation.unknowns.read(equation.initial_guess, t, x, gradient)
    found["all_u"] += equation.term_state.get("unknown_shifts", 0.0)
    return {k: tf.where(tf.math.is_finite(part), part, 0) for k, part in found.items()}
