"""A function of two numbers, from its values on a grid."""

from typing import Any

import keras
import numpy as np
import pandas as pd
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.legacy.formulas import uses_old_formulas
from keras_shotgun.problem.curves.table import Table, horner, pieces, slopes


@keras.saving.register_keras_serializable("keras_shotgun")
class Surface(Table):
    """`surface(t, s)` interpolates `values`, and is flat outside the grid. `t` and `s` broadcast.

    Args:
        rows: The knots of `t`, in any order; or a pandas DataFrame, with both kinds of knot.
        columns: The knots of `s`.
        values: A row for each of the `rows`, and a column for each of the `columns`.
        kind: As for `Curve`, along both.
        **kwargs: Arguments of a Keras layer, such as `name`.

    Examples:
        >>> float(Surface([0, 1], [90, 110], [[0.3, 0.2], [0.2, 0.3]])(0.5, 100))
        0.25
    """

    def __init__(
        self,
        rows: Any,
        columns: Any = None,
        values: Any = None,
        kind: str = "linear",
        **kwargs: Any,
    ) -> None:
        if isinstance(rows, pd.DataFrame) and columns is None and values is None:
            rows, columns, values = rows.index, rows.columns, rows
        if columns is None or values is None:
            raise TypeError("A Surface needs `rows`, `columns` and `values`, or one DataFrame.")
        super().__init__({"rows": rows, "columns": columns}, values, kind, **kwargs)
        self.rows, self.columns = self.axes
        by_row = slopes(self.rows, self.values, kind)
        across = slopes(self.columns, self.values.T, kind)
        # A twist would let "pchip" overshoot more.
        twist = slopes(self.columns, by_row.T, kind) * (kind == "cubic")
        values = pieces(self.columns, self.values.T, across, kind).T
        by_row = pieces(self.columns, by_row.T, twist, kind).T
        # (piece of the rows, piece of the columns, power of t, power of s)
        self._pieces = np.moveaxis(pieces(self.rows, values, by_row, kind), 0, 2)

    def call(self, t: Any, s: Any) -> Tensor:
        (row, down), (column, along) = self._located(t, s)
        cells = self._pieces.reshape(-1, *self._pieces.shape[2:]).astype(down.dtype.name)
        found = tf.gather(cells, cell := row * self._pieces.shape[1] + column)
        powers = [horner(tf.unstack(part, axis=-1), along) for part in tf.unstack(found, axis=-2)]
        value = horner(powers, down)
        if self.kind != "pchip" or uses_old_formulas():
            return value
        # Along its edges a cell does not overshoot, but inside it could.
        low, high = (tf.gather(end.astype(down.dtype.name), cell) for end in self._cell_ranges())
        return tf.minimum(tf.maximum(value, low), high)

    def _cell_ranges(self) -> tuple[Array, Array]:
        """Returns the least and the largest value at the corners of each cell, row by row."""
        window = [min(size, 2) for size in self.values.shape]
        corners = np.lib.stride_tricks.sliding_window_view(self.values, window)
        return corners.min(axis=(2, 3)).ravel(), corners.max(axis=(2, 3)).ravel()

    def get_config(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in ("rows", "columns", "values")}
        return arrays | {"kind": self.kind}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.rows, self.columns, self.values, self.kind)
