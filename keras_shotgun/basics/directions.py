"""The directions that dominate a set of vectors."""

import numpy as np
from scipy import linalg

from keras_shotgun.basics.arguments import Array


def leading_directions(rows: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of the mean of v vᵀ over unit rows v, and their eigenvectors."""
    unit = unit_rows(rows)
    wide = unit.shape[1] > len(unit)
    gram = (unit @ unit.T if wide else unit.T @ unit).astype(float)
    values, vectors = linalg.eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))
    if wide:
        vectors = np.linalg.qr(unit.T @ vectors[:, ::-1].astype(unit.dtype))[0][:, ::-1]
    return values[::-1].clip(0) / max(np.trace(gram), 1), vectors[:, ::-1]


def unit_rows(rows: Array) -> Array:
    """Returns the rows with a length of one, without overflow. A row of zeros stays so."""
    rows = np.nan_to_num(rows, posinf=0, neginf=0)
    rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), np.finfo(rows.dtype).tiny)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1)
