"""Ridge regression for the profiles' weights, by preconditioned conjugate gradients.

A row of the matrix is a sum of outer products, (shapes of the taps) x (polynomials of time). Only
those factors are kept, so the matrix itself is never formed. Weights are (shapes, taps, times).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from keras_shotgun.basics import Array

# Up to so many weights are preconditioned all together, in about a second. More are so tap by tap.
_MOST_TOGETHER = 1200
# Taps that nearly depend on each other have needed so many.
_MOST_ITERATIONS = 150
# Curves that leave a larger share of the conditions would be a worse start than zero.
_MEETS_CONDITIONS = 0.01
# Five iterations that leave over this share of the loss gain less than other points would change.
_STALLED = 0.95
# A smaller share of the first loss is within the rounding of its own updates.
_ROUNDING = 1e-12


class Rows(NamedTuple):
    """The residuals Σ_f shapes_f w clock_f - target, for `factors` (n, shapes taps), (n, times)."""

    factors: list[tuple[Array, Array]]
    target: Array

    def times(self, weights: Array) -> Array:
        flat = weights.reshape(-1, weights.shape[2]).T
        return np.sum([flat @ shapes.T * clock.T for shapes, clock in self.factors], axis=(0, 1))

    def transposed_times(self, residuals: Array) -> Array:
        return np.transpose(sum((clock.T * residuals) @ shapes for shapes, clock in self.factors))


def squared_norm(batch: Sequence[Rows], weights: Array) -> float:
    """Returns the sum of the squared residuals of the rows, for these weights."""
    return float(sum(np.sum(np.square(rows.times(weights) - rows.target)) for rows in batch))


def trimmed_norm(batch: Sequence[Rows], weights: Array) -> float:
    """Returns `squared_norm` with the largest 0.5 % capped, since one point could outweigh all."""
    squares = [np.square(rows.times(weights) - rows.target) for rows in batch]
    total = sum(np.minimum(part, np.quantile(part, 0.995)).sum() for part in squares)
    return float(np.nan_to_num(total, nan=np.inf))


def own_curves_fit(batch: Sequence[Rows], shape: tuple[int, int, int]) -> Array:
    """Returns weights, constant in time, whose first shapes meet the conditions; or else zeros."""
    weights, taps = np.zeros(shape), shape[1]
    conditions = [rows for rows in batch if len(rows.factors) == 1]
    if sum(len(rows.target) for rows in conditions) >= 2 * taps:
        # The column after the own curves is the first tap's constant.
        matrix = np.vstack([rows.factors[0][0][:, : taps + 1] for rows in conditions])
        target = np.concatenate([rows.target for rows in conditions])
        found = np.linalg.lstsq(matrix.T @ matrix, matrix.T @ target, rcond=None)[0]
        if np.linalg.norm(matrix @ found - target) < _MEETS_CONDITIONS * np.linalg.norm(target):
            weights[0, :, 0], weights[1, 0, 0] = found[:-1], found[-1]
    return weights


class Preconditioner:
    """The inverse of the diagonal blocks of the normal matrix, with `ridge` on its diagonal."""

    def __init__(self, batch: Sequence[Rows], ridge: Array) -> None:
        self.groups = groups = 1 if ridge.size <= _MOST_TOGETHER else ridge.shape[1]
        size = ridge.size // groups
        self.roots = np.zeros((groups, size, size))
        for rows in batch:
            shapes, clocks = zip(*rows.factors, strict=True)
            parts = np.stack([part.reshape(len(part), -1, groups).T for part in shapes], axis=3)
            clock = np.stack(clocks, axis=1)
            for part, gram in zip(parts, self.roots, strict=True):
                block = (part.transpose(1, 0, 2) @ clock).reshape(len(clock), size)
                gram += block.T @ block
        for gram, diagonal in zip(self.roots, self._grouped(ridge), strict=True):
            # Columns that depend on each other are singular to about this share of the trace.
            gram[np.diag_indices(size)] += diagonal + 1e-14 * np.trace(gram)
            gram[:] = linalg.lapack.dtrtri(np.linalg.cholesky(gram), lower=True)[0]

    def _grouped(self, weights: Array) -> Array:
        parts = weights.reshape(-1, self.groups, weights.shape[2])
        return parts.transpose(1, 0, 2).reshape(self.groups, -1)

    def __call__(self, gradient: Array) -> Array:
        whitened = self.roots @ self._grouped(gradient)[..., None]
        parts = (whitened.transpose(0, 2, 1) @ self.roots).reshape(
            self.groups, -1, gradient.shape[2]
        )
        return parts.transpose(1, 0, 2).reshape(gradient.shape)


def solve(
    batch: Sequence[Rows], weights: Array, ridge: Array, precondition: Preconditioner, share: float
) -> tuple[Array, int]:
    """Returns the w that minimises |residuals|² + Σ ridge w², and the iterations from `weights`.

    It stops early once no more than a `share` of that sum is left.
    """

    def normal(weights: Array, targets: bool) -> Array:
        parts = (r.transposed_times(r.times(weights) - targets * r.target) for r in batch)
        return np.reshape(sum(parts), weights.shape) + ridge * weights

    losses = [squared_norm(batch, weights) + np.sum(ridge * weights**2)]
    gradient = normal(weights, True)
    direction = smoothed = precondition(gradient)
    while len(losses) <= _MOST_ITERATIONS and (overlap := np.vdot(gradient, smoothed)) > 0:
        image = normal(direction, False)
        length = overlap / np.vdot(direction, image)
        weights, gradient = weights - length * direction, gradient - length * image
        losses.append(losses[-1] - length * overlap)
        # What is left to gain is then less than other points would change, or than rounding.
        if (
            len(losses) > 5
            and losses[-1] > _STALLED * losses[-6]
            or losses[-1] < (share + _ROUNDING) * losses[0]
        ):
            break
        smoothed = precondition(gradient)
        direction = smoothed + np.vdot(gradient, smoothed) / overlap * direction
    return weights, len(losses) - 1
