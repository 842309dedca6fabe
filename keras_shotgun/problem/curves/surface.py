"""A function of two numbers, from its values on a grid."""

from typing import Any

import keras
import numpy as np
import pandas as pd
import tensorflow as tf

from keras_shotgun.basics import Tensor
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
        # A twist would let "pchip" overshoot.
        twist = slopes(self.columns, by_row.T, kind) * (kind == "cubic")
        values = pieces(self.columns, self.values.T, across, kind).T
        by_row = pieces(self.columns, by_row.T, twist, kind).T
        # (piece of the rows, piece of the columns, power of t, power of s)
        self._pieces = np.moveaxis(pieces(self.rows, values, by_row, kind), 0, 2)

    def call(self, t: Any, s: Any) -> Tensor:
        (row, down), (column, along) = self._located(t, s)
        cells = self._pieces.reshape(-1, *self._pieces.shape[2:]).astype(down.dtype.name)
        found = tf.gather(cells, row * self._pieces.shape[1] + column)
        powers = [horner(tf.unstack(part, axis=-1), along) for part in tf.unstack(found, axis=-2)]
        return horner(powers, down)

    def get_config(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in ("rows", "columns", "values")}
        return arrays | {"kind": self.kind}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.rows, self.columns, self.values, self.kind)
