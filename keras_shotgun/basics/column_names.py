"""The names of a table's columns, kept and compared as scikit-learn's `feature_names_in_`.

Each module for NumPy gets a copy of this file, so it imports nothing but the standard library.
"""

import re
from collections.abc import Sequence
from typing import Any

# More names would make a message hard to read.
_MOST_LISTED = 8


def names_of(table: Any) -> tuple[str, ...] | None:
    """Those of a DataFrame, or of a Series that holds one point. None unless all are strings."""
    labels = table.index if _is_series(table) else getattr(table, "columns", None)
    if labels is None or not all(isinstance(label, str) for label in labels):
        return None
    return tuple(map(str, labels))


def check_names(table: Any, fitted: Sequence[str] | None, dim: int) -> None:
    """Raises if reading `table` by position would mix up its named columns."""
    names = names_of(table)
    if names is None or (dim == 1 and _is_series(table)):  # that Series is a column
        return
    if fitted is None:
        matches = [re.fullmatch(r"x[ _]?(\d+)", name, re.IGNORECASE) for name in names]
        numbers = [int(match[1]) for match in matches if match]
        if len(numbers) == len(names) and numbers != sorted(numbers):
            raise ValueError(
                f"`X` is read by position, and its numbered columns are out of order: "
                f"{_listed(names)}. Sort them by number, or pass `X.to_numpy()` if that is meant."
            )
    elif names != tuple(fitted):
        cause = "are in another order" if sorted(names) == sorted(fitted) else "differ"
        raise ValueError(
            f"The feature names should match those that were passed during fit, but the columns "
            f"of `X` {cause}: {_listed(names)} for {_listed(fitted)}. Pass "
            "the columns of `feature_names_in_` in that order, or `X.to_numpy()` to read them by "
            "position."
        )


def _is_series(table: Any) -> bool:
    return hasattr(table, "iloc") and table.ndim == 1


def _listed(names: Sequence[str]) -> str:
    return ", ".join([*names[:_MOST_LISTED], *["..."] * (len(names) > _MOST_LISTED)])
