"""The solution at any number of points, in bounded memory."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz import answers
from keras_shotgun.basics import Array, Tensor, arguments, column_names, full_precision, traced
from keras_shotgun.basics.tracing import direct_call
from keras_shotgun.exceptions import START_ONLY, ExtrapolationWarning
from keras_shotgun.problem import PDE, PDEAdapter
from keras_shotgun.problem.dates import TIME_SLACK
from keras_shotgun.problem.parameters import checked_values
from keras_shotgun.training.memory import rows_in_memory
from keras_shotgun.training.path_model import PathModel


def query_points(model: PathModel, X: Any, t: Any, parameters: Any = None) -> tuple[Array, Array]:
    """Checks a query. Returns the solver's times (n, 1), and the points with their parameters.

    In a system, each point gives a row for each unknown, one after the other.
    """
    equation, values = model.equation, checked_values(model.equation.ranges, parameters)
    column_names.check_names(X, model.column_names, equation.stated.dim)
    x = arguments.points("X", equation.stated.x0 if X is None else X, equation.stated.dim)
    x, times = _one_each(x, "t", equation.users_time(0.0) if t is None else t)
    for name, given in values.items():
        x, column = _one_each(x, name, given)
        x = np.column_stack([x, np.broadcast_to(column, len(x)).astype(model.dtype)])
    outside = (times < 0) | (times > equation.horizon * (1 + TIME_SLACK))
    if equation.timed and outside.any():
        raise ValueError(
            f"`t` must lie in [0, {equation.horizon:g}], from the start to the horizon; "
            f"got {times[outside].flat[0]:g}."
        )
    if model.solution.start_only:
        check_at_start(equation.pde, times, x)
    times = equation.users_time(np.clip(times, 0, equation.horizon))
    times = np.broadcast_to(times.reshape(-1, 1), (len(x), 1))
    if unknowns := equation.unknowns:
        markers = np.tile(np.eye(len(unknowns), dtype=x.dtype), (len(x), 1))
        times, x = (np.repeat(part, len(unknowns), axis=0) for part in (times, x))
        x = np.hstack([x[:, : unknowns.first], markers, x[:, unknowns.first :]])
    return times, x


def by_point(equation: PDEAdapter, rows: Array) -> Array:
    """Returns the answers to `query_points`, with a second axis for a system's unknowns."""
    if not equation.unknowns:
        return rows
    return rows.reshape(-1, len(equation.unknowns), *rows.shape[1:])


def _one_each(x: Array, name: str, given: Any) -> tuple[Array, Array]:
    """`given` as one number, or one for each row of `x`. A single point is repeated to match."""
    column = arguments.finite_array(name, given)
    if column.ndim == 2 and column.shape[1] == 1:
        column = column[:, 0]
    if column.ndim == 1 and len(x) == 1:
        x = np.broadcast_to(x, (len(column), x.shape[1]))
    if column.shape not in ((), (1,), (len(x),)):
        raise ValueError(
            f"`{name}` must be a number or {len(x)} numbers, one for each point; "
            f"got shape {column.shape}."
        )
    return x, column


def check_at_start(pde: PDE, t: Array, x: Array) -> None:
    """`t` is the user's."""
    late = np.abs(pde._original._clock(t)) > TIME_SLACK * (pde.horizon or 0)
    if late.any() or not np.allclose(x, pde.x0, rtol=5e-7, atol=0):
        raise ValueError(START_ONLY)


class Predictor:
    """Traces once for any batch size. XLA would compile again for each."""

    def __init__(self, model: PathModel) -> None:
        self.model = model
        self._widths = {"u": 1, "grad_u": model.equation.dim, "by_time": 1}
        self._widths |= model.equation.output_widths
        self._batch = min(rows_in_memory(model, 8), 2**14)
        self._functions: dict[str, Callable[..., Any]] = {}

    def _function(self, name: str) -> Callable[[Tensor, Tensor], list[Tensor]]:
        """Gives the output, and which rows are outside the equation, not finite, and far."""
        model = self.model

        def answer(t: Tensor, x: Tensor) -> list[Tensor]:
            values = tf.cast(answers.output(model.solution, name, t, x), x.dtype)
            outside = model.equation.excludes(x)
            faulty = ~tf.reduce_all(tf.math.is_finite(values), axis=1) & ~outside
            far = model.sampler.is_untrained(t, x) & ~outside
            flags = tf.stack([outside, faulty, far])
            return [answers.where_known(model.solution, name, values, outside), flags]

        if name not in self._functions:
            concrete = traced(answer).get_concrete_function(
                *(tf.TensorSpec((None, n), model.dtype) for n in (1, model.equation.dim))
            )
            self._functions[name] = direct_call(concrete, concrete.captured_inputs)
        return self._functions[name]

    def __call__(self, t: Array, x: Array, name: str) -> Array:
        """One row of the output `name` for each point."""
        model, dtype, function = self.model, self.model.dtype, self._function(name)
        result, flags = np.empty((len(x), self._widths[name]), dtype), np.empty((3, len(x)), bool)
        for first in range(0, len(x), self._batch):
            rows = slice(first, first + self._batch)
            with full_precision(), np.errstate(over="ignore"):
                values, marks = function(*(tf.constant(a[rows].astype(dtype)) for a in (t, x)))
            result[rows], flags[:, rows] = values.numpy(), marks.numpy()
        each = model.equation.rows_per_point
        outside, faulty, far = np.asarray(flags.reshape(3, -1, each).any(axis=2))
        if faulty.any():
            raise ValueError(
                f"The solution is not finite at row {faulty.argmax()} of `X`. The point is outside "
                "the equation's states, or too large for the dtype."
            )
        if outside.any():
            warnings.warn(
                f"{outside.sum()} of {len(outside)} points lie {model.equation.outside_in_words}, "
                f"so they have no answer, and get NaN. The first is row {outside.argmax()}.",
                ExtrapolationWarning,
                stacklevel=4,
            )
        if far.any():
            warnings.warn(
                f"{far.sum()} of {len(far)} points lie far from anywhere the solver was trained, "
                f"so its answer there may be wrong. {model.sampler.cure_when_far}",
                ExtrapolationWarning,
                stacklevel=4,
            )
        return result
