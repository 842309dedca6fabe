"""A solution exported by keras-shotgun. It needs NumPy, SciPy and the .npz file of the same name.

Call `predict(X, t)`, `predict_gradient(X, t)` and `predict_hessian(X, t)`, or with the terms for
them `predict_control` and `predict_exercise`. They take and return what the solver's methods do.
`value_and_gradient(X, t)` gives the first two in one pass.
"""

import json
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Array = np.ndarray
Function = Callable[[Array, Array, list[Array]], Sequence[Array]]
# Of the horizon. This slack forgives a time that was rounded to float32.
_ROUNDING_OF_TIME = 1e-6


class ExtrapolationWarning(UserWarning):
    """An answer was asked for where the solver was not trained."""


class Exported:
    """`functions` map times (n, 1), points with their parameters, and the constants to answers."""

    def __init__(
        self,
        module: str,
        digest: str,
        functions: dict[str, Function],
        check_names: Callable[[Any, Any, int], None],
    ) -> None:
        path = os.path.splitext(module)[0] + ".npz"
        with np.load(path, allow_pickle=False) as stored:
            if "digest" not in stored or str(stored["digest"]) != digest:
                raise ImportError(f"{path} is from another export. Copy the two files together.")
            self.facts = json.loads(str(stored["facts"]))
            self.x0 = stored["x0"]
            self.constants = [stored[f"arr_{k}"] for k in range(self.facts["constants"])]
        self.functions, self._check_names = functions, check_names

    def predict(self, X: Any = None, t: Any = None, *, parameters: Any = None) -> Array:
        """u at the points `X` (n, dim) and the time or times `t`."""
        return self._answer("u", 0, X, t, parameters)

    def predict_gradient(
        self, X: Any = None, t: Any = None, *, wrt: str = "x", parameters: Any = None
    ) -> Array:
        """grad u, or the derivative in "t" or in a parameter."""
        names = ["x", *self.facts["ranges"]]
        if wrt == "t" and "by_time" in self.functions:
            return self._answer("by_time", 0, X, t, parameters)
        if wrt not in names:
            names += ["t"] * ("by_time" in self.functions)
            raise ValueError(f"`wrt` must be one of {names}, got {wrt!r}.")
        if wrt == "x":
            self._warn_of_noiseless()
        return self._answer("gradient", names.index(wrt), X, t, parameters)

    def value_and_gradient(
        self, X: Any = None, t: Any = None, *, parameters: Any = None
    ) -> tuple[Array, Array]:
        """What `predict` and `predict_gradient` return, for less than the cost of the second."""
        self._warn_of_noiseless()
        t, x = self._query(X, t, parameters)
        name = "at_one_point" if len(x) == 1 else "value_and_gradient"
        u, gradient, outside, far = self._in_batches(name, t, x)
        self._check([u, self._trained(gradient)], outside, far, stacklevel=3)
        return u, gradient

    def predict_hessian(
        self, X: Any = None, t: Any = None, *, diagonal: bool = False, parameters: Any = None
    ) -> Array:
        """The second derivatives in x, (n, dim, dim), or their `diagonal`."""
        if "hessian" not in self.functions:
            raise ValueError("A function of this equation has no second derivative in NumPy.")
        self._warn_of_noiseless()
        (t, x), dim, rows = self._query(X, t, parameters), len(self.x0), []
        for axis in range(dim):
            marks = np.zeros((len(x), dim), x.dtype)
            marks[:, axis] = 1
            (row,) = self._in_batches("hessian", t, np.hstack([x, marks]))
            rows.append(row[..., axis] if diagonal else row)
        found = np.stack(rows, axis=-1)
        trained = self._trained(found if diagonal else self._trained(found).swapaxes(-1, -2))
        outside, far = self._in_batches("flags", t, x)
        self._check([trained], outside, far, stacklevel=3)
        return found

    def predict_control(self, X: Any = None, t: Any = None, *, parameters: Any = None) -> Array:
        """The best control."""
        return self._answer("control", 0, X, t, parameters)

    def predict_exercise(self, X: Any = None, t: Any = None, *, parameters: Any = None) -> Array:
        """Whether to stop now."""
        return self._answer("exercise", 0, X, t, parameters)

    def _answer(self, name: str, place: int, X: Any, t: Any, parameters: Any) -> Array:
        if name not in self.functions:
            raise ValueError(f"This equation has no term that gives `predict_{name}` an answer.")
        t, x = self._query(X, t, parameters)
        found = self._in_batches(name, t, x)[place]
        trained = self._trained(found) if (name, place) == ("gradient", 0) else found
        outside, far = self._in_batches("flags", t, x)
        self._check([trained], outside, far, stacklevel=4)
        return found

    def _in_batches(self, name: str, t: Array, x: Array) -> Sequence[Array]:
        function, batch = self.functions[name], self.facts["batch"]
        with np.errstate(all="ignore"):  # as in TensorFlow, a branch that is not taken may overflow
            if not len(x):  # some operations need a row
                t, row = self._query(None, None, {k: r[0] for k, r in self.facts["ranges"].items()})
                row = np.pad(row, [(0, 0), (0, x.shape[1] - row.shape[1])])
                return [part[:0] for part in function(t, row, self.constants)]
            starts = range(0, len(x), batch)
            parts = [function(t[k : k + batch], x[k : k + batch], self.constants) for k in starts]
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    def _trained(self, slopes: Array) -> Array:
        """Returns the derivatives along the coordinates that have moved, on the last axis."""
        noiseless = self.facts["noiseless"]
        return np.delete(slopes, noiseless, axis=-1) if noiseless else slopes

    def _warn_of_noiseless(self) -> None:
        if noiseless := self.facts["noiseless"]:
            message = f"Coordinates {noiseless[:10]} never moved, so their gradient is NaN."
            warnings.warn(message, ExtrapolationWarning, stacklevel=3)

    def _check(self, answers: list[Array], outside: Array, far: Array, stacklevel: int) -> None:
        for found in answers:
            faulty = ~np.isfinite(found)
            faulty[outside] = False
            if faulty.any():
                raise ValueError(
                    f"The solution is not finite at row {np.argwhere(faulty)[0, 0]} of `X`. The "
                    "point is outside the equation's states, or too large for the dtype."
                )
        if outside.any():
            message = (
                f"{outside.sum()} of {len(far)} points lie {self.facts['outside']}, so they have "
                f"no answer. The first is row {outside.argmax()}."
            )
            if answers[0].dtype == bool:  # which has no NaN
                raise ValueError(message)
            warnings.warn(message, ExtrapolationWarning, stacklevel=stacklevel)
        if count := np.count_nonzero(far & ~outside):
            message = f"{count} of {len(far)} points lie far from anywhere the solver was trained."
            warnings.warn(message, ExtrapolationWarning, stacklevel=stacklevel)

    @np.errstate(all="ignore")  # a point that is too large for the dtype is refused later
    def _query(self, X: Any, t: Any, parameters: Any) -> tuple[Array, Array]:
        """Checks a query.

        Returns the solver's times (n, 1), and the points with their parameters.
        """
        facts, x = self.facts, self._points(X)
        given = {} if parameters is None else dict(parameters)
        if given.keys() != facts["ranges"].keys():
            raise ValueError(
                f"`parameters` must have a value for each of {list(facts['ranges'])}, and no "
                f"others; got {list(given)}."
            )
        columns = {"t": facts["start"] if t is None else t} | {k: given[k] for k in facts["ranges"]}
        columns = {name: _column(name, values) for name, values in columns.items()}
        sizes = {len(x), *map(len, columns.values())} - {1}
        if len(sizes) > 1:
            raise ValueError(
                f"Each of {list(columns)} must be a number, or one for each of the points; got the "
                f"lengths {[*map(len, columns.values())]} for {len(x)} points."
            )
        t, horizon = columns["t"], facts["horizon"]
        if horizon and (outside := (t < 0) | (t > horizon * (1 + _ROUNDING_OF_TIME))).any():
            raise ValueError(f"`t` must lie in [0, {horizon:g}]; got {t[outside][0]:g}.")
        rows = np.empty((sizes.pop() if sizes else 1, x.shape[1] + len(given)), facts["dtype"])
        rows[:, : x.shape[1]] = x
        for place, name in enumerate(facts["ranges"], x.shape[1]):
            rows[:, place] = columns[name]
        times = np.empty((len(rows), 1), rows.dtype)
        times[:, 0] = np.abs(facts["start"] - np.minimum(t, horizon)) if horizon else 0
        return times, rows

    def _points(self, X: Any) -> Array:
        dim = len(self.x0)
        self._check_names(X, self.facts["columns"], dim)
        x = _finite("X", self.x0 if X is None else X)
        x = x.reshape(-1, dim) if x.shape == (dim,) or (dim == 1 and x.ndim < 2) else x
        if x.ndim != 2 or x.shape[1] != dim:
            raise ValueError(f"`X` must have shape (n, {dim}) or ({dim},); got {x.shape}.")
        return x


def _finite(name: str, values: Any) -> Array:
    if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
        raise ValueError(f"`{name}` has masked entries. Remove or fill them.")
    array = np.asarray(values)
    if array.dtype.kind not in "biufO":
        raise TypeError(f"`{name}` must hold real numbers, got {array.dtype}.")
    array = array if array.dtype.kind == "f" else array.astype(float)
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be finite, but holds NaN or infinity.")
    return array


def _column(name: str, values: Any) -> Array:
    array = _finite(name, values)
    if array.shape[1:] not in ((), (1,)):
        raise ValueError(f"`{name}` must be a number or a column, got shape {array.shape}.")
    return array.reshape(-1).astype(float)


# TensorFlow's operations that NumPy has no one call for.


def axes(values: Array) -> tuple[int, ...]:
    """Returns axes as the tuple that NumPy's reductions take."""
    return tuple(np.ravel(values).tolist())


def strides(begin: Array, end: Array, step: Array, *masks: int) -> tuple[Any, ...]:
    """The masks are those of open beginnings, open ends, the ellipsis, new axes and indices."""
    index: list[Any] = []
    for place, (low, high, stride) in enumerate(zip(begin, end, step, strict=True)):
        no_low, no_high, is_ellipsis, is_new, is_index = (mask >> place & 1 for mask in masks)
        span = slice(None if no_low else low, None if no_high else high, stride)
        index.append(... if is_ellipsis else None if is_new else low if is_index else span)
    return tuple(index)


def placed(shape: Array, index: tuple[Any, ...], values: Array) -> Array:
    """Returns zeros with `values` at `index`: the gradient of a strided slice."""
    whole = np.zeros(shape, values.dtype)
    whole[index] = values
    return whole


def block(values: Array, begin: Array, size: Array) -> Array:
    """Returns TensorFlow's `Slice`, in which a size of -1 means the rest."""
    return values[
        tuple(slice(b, None if n < 0 else b + n) for b, n in zip(begin, size, strict=True))
    ]


def pieces(values: Array, sizes: Array, axis: Array) -> list[Array]:
    """Returns TensorFlow's `SplitV`, in which a size of -1 means the rest."""
    sizes = np.where(sizes < 0, values.shape[axis] - sizes.sum() - 1, sizes)
    return np.split(values, np.cumsum(sizes)[:-1], int(axis))


def offsets(axis: Array, *shapes: Array) -> Array:
    """Returns where each array begins within a concatenation along `axis`."""
    sizes = np.array(shapes) * (np.arange(len(shapes[0])) == axis % len(shapes[0]))
    return np.cumsum(sizes, axis=0) - sizes


def broadcast_axes(first: Array, second: Array) -> list[Array]:
    """The axes over which the gradient of each operand is summed."""
    rank = max(len(first), len(second))
    return [
        np.array([k for k, size in enumerate([1] * (rank - len(s)) + s.tolist()) if size == 1], int)
        for s in (first, second)
    ]


def gathered(values: Array, indices: Array, axis: Array, batch_axes: int) -> Array:
    """Returns `np.take`, applied separately along the first `batch_axes` axes."""
    if not batch_axes:
        return np.take(values, indices, axis)
    inner = axis % values.ndim - 1
    pairs = zip(values, indices, strict=True)
    return np.stack([gathered(*pair, inner, batch_axes - 1) for pair in pairs])


def segment_sums(values: Array, segments: Array, count: Array) -> Array:
    """Returns the sum of the `values` in each of `count` numbered segments."""
    sums = np.zeros((count, *values.shape[segments.ndim :]), values.dtype)
    np.add.at(sums, segments, values)
    return sums


def stitched(*parts: Array) -> Array:
    """Returns TensorFlow's `DynamicStitch`, for lists of places followed by lists of values."""
    places, values = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    size = max(np.max(part, initial=-1) for part in places) + 1
    whole = np.zeros((size, *values[0].shape[places[0].ndim :]), values[0].dtype)
    for place, value in zip(places, values, strict=True):
        whole[place] = value
    return whole


def running(pair: Any, values: Array, axis: Any, exclusive: bool, reverse: bool) -> Array:
    """Returns the cumulative sums or products that the ufunc `pair` gives."""
    values = np.flip(values, axis) if reverse else values
    totals = pair.accumulate(values, int(axis), values.dtype)
    if exclusive:
        totals = np.roll(totals, 1, axis)
        np.moveaxis(totals, int(axis), 0)[0] = pair.identity
    return np.flip(totals, axis) if reverse else totals


def scattered(places: Array, values: Array, shape: Array) -> Array:
    """Returns zeros of a `shape`, with the `values` added at their `places`."""
    sums = np.zeros(shape, values.dtype)
    np.add.at(sums, tuple(np.moveaxis(places, -1, 0)), values)
    return sums


def left_over(values: Array, removed: Array) -> list[Array]:
    """Returns the `values` that are not among those `removed`, and their places."""
    places = np.flatnonzero(~np.isin(values, removed))
    return [values[places], places]


def largest(values: Array, count: Array) -> list[Array]:
    """Returns the `count` largest values of each row, and their places."""
    places = np.argsort(-values, kind="stable")[..., :count]
    return [np.take_along_axis(values, places, -1), places]


def one_hot(indices: Array, depth: Any, on: Array, off: Array, axis: int) -> Array:
    """Returns `on` at each of the `indices` along a new axis, and `off` elsewhere."""
    return np.moveaxis(np.where(indices[..., None] == np.arange(depth), on, off), -1, axis)


def ranks(knots: Array, values: Array, side: Any) -> Array:
    """Returns `np.searchsorted` for each row."""
    return np.stack([np.searchsorted(*row, side) for row in zip(knots, values, strict=True)])


def turned(matrix: Array, is_turned: bool) -> Array:
    """Returns the matrix, transposed if `is_turned`."""
    return np.swapaxes(matrix, -1, -2) if is_turned else matrix
