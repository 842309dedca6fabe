"""Checks of plain arguments, shared by every public entry point."""

import datetime
import math
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

Array = np.ndarray
Tensor = Any  # TensorFlow ships no type information


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Returns the argument `name` as an int of at least `minimum`, or raises."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, got {value}.")
    return int(value)


def real_number(name: str, value: Any) -> float:
    """Returns the argument `name` as a finite float, or raises."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number, got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"`{name}` must be finite, got {value}.")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    """Returns the argument `name` as a float above zero, or raises."""
    if real_number(name, value) <= 0:
        raise ValueError(f"`{name}` must be greater than zero, got {value}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Returns the argument `name` as a bool, or raises."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, got {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Sequence[Any]) -> Any:
    """Returns the argument `name` if it is among the `choices`, or raises."""
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"`{name}` must be one of {list(choices)}, got {value!r}.")
    return value


def finite_array(name: str, value: Any) -> Array:
    """`value` as floats. A float32 array is kept as it is, since it may be huge."""
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked entries. Remove or fill them.")
    try:
        array = np.asarray(value)
        if array.dtype.kind in "cmM":
            raise TypeError(f"{array.dtype} is not a real type")
        if array.dtype != np.float32:
            array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must hold real numbers in a regular shape: {error}") from None
    if array.size and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        raise ValueError(
            f"`{name}` must be finite, but holds NaN or infinity at index {where}. "
            "Remove or fill that entry."
        )
    return array


def years(name: str, value: Any) -> Array:
    """`value` as finite float64 numbers, such as times."""
    refuse_calendar_dates(name, value)
    return finite_array(name, value).astype(float)


def refuse_calendar_dates(name: str, value: Any) -> None:
    """They do not say when today is, and NumPy would turn them into numbers in silence."""
    first = next(iter(np.ravel(np.asarray(value, object))), None)
    is_date = isinstance(first, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)
    is_date |= getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M")
    if is_date or (isinstance(first, str) and re.match(r"\d+[-/.]\w+[-/.]\d+", first)):
        raise TypeError(
            f"`{name}` holds calendar dates or spans, where numbers are expected. Count them in "
            "the units of `horizon` from the start, as in `(dates - today).days / 365`."
        )


def vector(name: str, value: Any, dim: int) -> Array:
    """A number or `dim` numbers, as shape (dim,)."""
    array = finite_array(name, value)
    if array.shape not in ((), (dim,)):
        raise ValueError(
            f"`{name}` must be one number or dim = {dim} numbers, got shape {array.shape}."
        )
    return np.broadcast_to(array, (dim,)).astype(np.float64)


def points(name: str, value: Any, dim: int) -> Array:
    """One point or a table of points, as shape (n, dim)."""
    array = finite_array(name, value)
    if array.shape == (dim,) or (dim == 1 and array.ndim < 2):
        array = array.reshape(-1, dim)
    if array.ndim != 2 or array.shape[1] != dim:
        raise ValueError(
            f"`{name}` must have shape (n, {dim}), one point a row, or ({dim},) for one "
            f"point; got shape {array.shape}."
        )
    return array
