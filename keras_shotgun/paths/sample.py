"""The points from which the pilot studies an equation."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.findings import PathBounds
from keras_shotgun.paths.shots import draw_shots, shot_residuals, turn_shots
from keras_shotgun.problem import PDEAdapter, evaluate

LEGS = 6


@dataclass(frozen=True)
class Sample:
    """`paths` (LEGS + 1, count, dim) at even `times`; `edge` holds points of the boundary.

    `substeps` is how many Euler steps one of the LEGS needs.
    """

    equation: PDEAdapter
    times: Array
    paths: Array
    edge: Array
    bounds: PathBounds
    substeps: int
    converged: bool
    normals: Array | None = None  # at `edge`, if a flux needs them

    @property
    def t(self) -> Array:
        return np.repeat(self.times, self.paths.shape[1])[:, None]

    @property
    def x(self) -> Array:
        return self.paths.reshape(-1, self.paths.shape[2])

    def time_at(self, leg: int) -> Tensor:
        return tf.fill((self.paths.shape[1], 1), self.times[leg])

    def late(self) -> tuple[Tensor, Tensor]:
        """The last points, as many as are affordable."""
        count, dim = self.paths.shape[1:]
        rows = slice(-int(np.clip(2**18 // dim, count, LEGS * count)), None)
        return tf.constant(self.t[rows]), tf.constant(self.x[rows])

    def across_sides(self) -> tuple[Array, Array, Array]:
        """Times, and pairs of points that face each other across a periodic coordinate."""
        assert self.equation.sides
        which, *ends = self.equation.sides
        rows = np.linspace(0, len(self.x) - 1, max(256, len(which))).astype(int)
        low, high = self.x[rows], self.x[rows]
        for points, end in zip((low, high), ends, strict=True):
            points[np.arange(len(rows)), np.resize(which, len(rows))] = np.resize(end, len(rows))
        return self.t[rows], low, high

    def standardise(self, values: Tensor) -> tuple[Array, Array]:
        """A quadratic trend in the time left, and the spread about it, for each column."""
        values = np.reshape(values, (*self.paths.shape[:2], -1))
        basis = np.vander(np.linspace(1, 0, LEGS + 1), 3 if self.equation.timed else 1, True)
        trend = np.linalg.lstsq(basis, values.mean(axis=1, dtype=float), rcond=None)[0]
        squares = [
            np.mean((v - m) ** 2, axis=0) for v, m in zip(values, basis @ trend, strict=True)
        ]
        return trend, np.sqrt(np.mean(squares, axis=0))

    def residuals_of_g(self, leg: int, dt: float, axes: Tensor = None, turn: bool = False) -> Array:
        """Four shots at g from each of 64 points: shape (4, 64)."""
        equation, x = self.equation, tf.constant(self.paths[leg, :64])
        state = evaluate(equation.initial_guess, self.time_at(leg)[:64], x, equation.needs_gradient)
        shots = draw_shots(equation, Stream.start(0, 2, tf.range(64)), 4, "signs", axes)
        shots = turn_shots(equation, state, shots) if turn else shots

        def g(t: Tensor, x: Tensor) -> Tensor:
            return equation.terminal(self.bounds.reflect(x))

        return shot_residuals(equation, g, state.u, state, shots, dt).numpy()
