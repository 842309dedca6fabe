"""Finds the directions a_k of smooth functions that are sums Σ φ_k(a_k . x), from their Hessians.

Those are sums of the matrices a_k a_kᵀ, which are the only ones of rank one in their span
(Fornasier, Vybíral and Daubechies, 2021).
"""

from collections.abc import Callable

import numpy as np

from keras_shotgun.basics import Array
from keras_shotgun.findings import TINY

# Whole Hessians are formed up to here. Above it, only the coordinates can be directions.
LARGEST_DIM = 256
Slopes = Callable[[Array], Array]


def diagonal_share(slopes: Slopes, x: Array) -> float:
    """How much of the Hessians lies on their diagonals, from two probes at each point."""
    signs = np.random.default_rng(0).choice([-1, 1], (2, *x.shape)).astype(x.dtype)
    first, second = (s * (slopes(x + 0.05 * s) - slopes(x - 0.05 * s)) for s in signs)
    return float(np.sum(first * second) / (np.sum(first**2 + second**2) / 2 + TINY))


def hessians(slopes: Slopes, x: Array) -> Array:
    """One for each row of `x`, scaled together to a mean square of one."""
    steps = 0.02 * np.eye(x.shape[1], dtype=x.dtype)
    found = []
    for part in np.array_split(x, -(-x.size // 4096)):
        ahead, behind = (slopes((part[:, None] + s).reshape(-1, len(s))) for s in (steps, -steps))
        found.append((ahead - behind).reshape(len(part), *steps.shape))
    symmetric = np.concatenate(found)
    symmetric += symmetric.transpose(0, 2, 1).copy()
    return symmetric / np.sqrt(np.sum(symmetric**2) / len(x) + TINY)


def common_axes(matrices: Array) -> Array:
    """Orthonormal columns that diagonalise the `matrices`, if any do."""
    weights = 1 + np.random.default_rng(0).standard_normal(len(matrices))
    return np.linalg.eigh(np.tensordot(weights.astype(matrices.dtype), matrices, 1).astype(float))[
        1
    ]


def share_along(matrices: Array, directions: Array) -> float:
    """How much of the `matrices` is a sum of the squares a aᵀ of the unit `directions`."""
    few = matrices[:: -(-len(matrices) // 32)]
    overlaps = np.sum((few @ directions.astype(few.dtype)) * directions, axis=1)
    weights = np.linalg.lstsq((directions.T @ directions) ** 2, overlaps.T, rcond=1e-6)[0]
    return float(np.sum(weights.T * overlaps) / np.sum(few**2))


def rank_one_directions(matrices: Array) -> Array | None:
    """By the power method, projected on the span. None if the span is too large to be known."""
    count, dim, _ = matrices.shape
    rows = matrices.reshape(count, -1)
    values, vectors = np.linalg.eigh((rows @ rows.T).astype(float))
    spanned = values > 3e-6 * values[-1]
    rank = int(spanned.sum())
    if rank > 0.8 * min(count, dim * (dim + 1) // 2) or rank * dim > 2**14:
        return None
    basis = (vectors[:, spanned] / np.sqrt(values[spanned])).T.astype(rows.dtype) @ rows
    basis, rng = basis.reshape(rank * dim, dim), np.random.default_rng(0)
    found = np.zeros((0, dim), rows.dtype)
    for _ in range(6):
        trials = rng.standard_normal((2 * rank + 8, dim), rows.dtype)
        for _ in range(40):
            trials /= np.linalg.norm(trials, axis=1, keepdims=True) + TINY
            images = (trials @ basis.T).reshape(-1, rank, dim)
            parts = (images @ trials[..., None]).transpose(0, 2, 1)
            trials = (parts @ images)[:, 0] + 0.1 * trials
        trials /= np.linalg.norm(trials, axis=1, keepdims=True) + TINY
        closeness = np.sum(parts[:, 0] ** 2, axis=1)
        best = np.argsort(-closeness)[: np.sum(closeness > 0.995)]
        found = np.vstack([found, trials[best]])
        if len(found):
            found = found[np.unique((np.abs(found @ found.T) > 0.98).argmax(axis=1))]
        if not 0 < len(found) < rank:
            break
    return found.T.astype(float) if len(found) else None


def varying_subspace(matrices: Array, most: int = 32) -> Array | None:
    """A few orthonormal directions outside which the `matrices` are all alike, or None."""
    changes = (matrices - matrices.mean(axis=0)).reshape(-1, matrices.shape[2])
    values, vectors = np.linalg.eigh((changes.T @ changes).astype(float))
    rank = int(np.sum(np.cumsum(values) > 1e-3 * values.sum()))
    return vectors[:, ::-1][:, :rank] if 0 < rank <= min(most, len(values) // 2) else None
