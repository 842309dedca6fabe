"""Second derivatives in x, from products of the Hessian with a bounded number of axes at a time."""

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.answers import hessian_rows, still_coordinates
from keras_shotgun.basics import Array, Tensor, full_precision, traced
from keras_shotgun.training.memory import rows_in_memory
from keras_shotgun.training.path_model import PathModel


class Hessian:
    """The second derivatives of a model's u in x, computed a few rows at a time."""

    def __init__(self, model: PathModel) -> None:
        self.model, self.dim = model, model.equation.stated.dim
        signature = [tf.TensorSpec((None, n), model.dtype) for n in (1, model.equation.dim)]
        self._rows = traced(
            self._along, input_signature=[*signature, tf.TensorSpec((None,), "int64")]
        )

    def _along(self, t: Tensor, x: Tensor, axes: Tensor) -> Tensor:
        """For each point, the row of its Hessian that `axes` names."""
        return hessian_rows(self.model.solution, t, x, tf.one_hot(axes, self.dim, dtype=x.dtype))

    def check_size(self, count: int) -> None:
        needed = count * self.dim**2 * np.dtype(self.model.dtype).itemsize
        if needed > (limit := self.model.settings.memory_limit):
            raise ValueError(
                f"The Hessians of {count} points in {self.dim} dimensions need "
                f"{needed / 2**20:,.1f} MiB, and `memory_limit` is {limit / 2**20:,.1f} MiB. Pass "
                "`diagonal=True`, or fewer points at a time."
            )

    def __call__(self, t: Array, x: Array, known: Array, diagonal: bool) -> Array:
        """Points that are not `known` get NaN, as do coordinates that no path moves along."""
        still = still_coordinates(self.model.solution)[: self.dim]
        dim, dtype, total = self.dim, self.model.dtype, len(x) * self.dim
        result = np.empty(total if diagonal else (total, dim), dtype)
        batch = min(rows_in_memory(self.model, 16), 2**14)
        for first in range(0, total, batch):
            points, axes = np.divmod(
                np.arange(first, min(first + batch, total), dtype=np.int64), dim
            )
            with full_precision():
                given = (tf.constant(part[points].astype(dtype)) for part in (t, x))
                rows = self._rows(*given, axes).numpy()
            rows = rows[np.arange(len(axes)), axes] if diagonal else rows
            faulty = ~np.isfinite(rows).reshape(len(points), -1).all(axis=1) & known[points]
            if faulty.any():
                row = points[faulty.argmax()] // self.model.equation.rows_per_point
                raise ValueError(
                    f"The Hessian is not finite at row {row} of `X`. The point is "
                    "on the edge of the equation's states, or too large for the dtype."
                )
            result[first : first + batch] = rows
        result = result.reshape((len(x), dim) if diagonal else (len(x), dim, dim))
        result[~known] = result[:, still] = result[..., still] = np.nan
        return result
