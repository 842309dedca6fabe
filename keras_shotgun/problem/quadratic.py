"""A first solution that is quadratic in x, with its feedback and the tube of its closed loop.

    v(t, x) = c(t) + q(t) . y + y . P(t) y / 2,   where y = x - centre(t).

The pilot finds it (`pilot/quadratic/`), and keeps each function of the time as a piecewise
polynomial. Saved solvers depend on every formula here.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import tensorflow as tf

from keras_shotgun.basics import Tensor

PREFIX = "quadratic_"


@dataclass(frozen=True)
class Quadratic:
    """Reads these `numbers`, whose names all begin with `PREFIX`.

    - "times": the ends of the pieces.
    - "gain": what multiplies the network beside v, in units of u's scale.
    - "layer": the time before the horizon within which P leaves the curvature of g.
    - "floor": only if v is the logarithm of a narrow peak: the least height of that peak.
    - Tables (pieces, powers, columns): "taylor" for c, q and the centre; "trace" for
      Tr(sigma sigma^T P) at the centre; "mean" and "rate" for the closed loop's mean and its
      fastest rate; and with a control, "control" for its value at the centre.
    - Matrices, each a table of weights and a "_basis" (inputs, weights, outputs): "curvature" for
      P; "noise" for sigma at the centre; "root" for a root of the closed loop's covariance; and
      with a control, "feedback" and "newton", the inverse of the Hamiltonian's Hessian in it.
    """

    numbers: Mapping[str, Tensor]

    @classmethod
    def within(cls, state: Mapping[str, Tensor]) -> Quadratic | None:
        own = {k.removeprefix(PREFIX): part for k, part in state.items() if k.startswith(PREFIX)}
        return cls(own) if own else None

    @property
    def is_peak(self) -> bool:
        """Whether exp(v), and not v itself, is close to u."""
        return "floor" in self.numbers

    def at(self, name: str, t: Tensor) -> Tensor:
        """Returns the columns of a table at the times `t`: (n, columns)."""
        times, t = self.numbers["times"], tf.convert_to_tensor(t)
        piece = tf.reduce_sum(tf.cast(t >= times[1:-1], "int32"), axis=1)
        start, end = (tf.gather(times, piece + side)[:, None] for side in (0, 1))
        # On an infinite horizon, paths may run on beyond the last piece.
        share = tf.minimum((t - start) / (end - start), 2)
        *lower, value = tf.unstack(tf.gather(self.numbers[name], piece), axis=1)
        for coefficient in reversed(lower):
            value = coefficient + share * value
        return value

    def times(self, name: str, t: Tensor, vectors: Tensor) -> Tensor:
        """Returns a matrix at each of the times `t`, times that row of `vectors`."""
        basis = self.numbers[f"{name}_basis"]
        inputs, count, outputs = basis.shape
        products = tf.reshape(vectors @ tf.reshape(basis, (inputs, -1)), (-1, count, outputs))
        return tf.reduce_sum(self.at(name, t)[..., None] * products, axis=1)

    def _about_centre(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns c, q and y."""
        level, slope, centre = tf.split(self.at("taylor", t), [1, x.shape[1], x.shape[1]], axis=1)
        return level, slope, x - centre

    def value(self, t: Tensor, x: Tensor, offset: Tensor = 0.0) -> Tensor:
        """Returns v less `offset`: (n, 1)."""
        level, slope, y = self._about_centre(t, x)
        change = y * (slope + self.times("curvature", t, y) / 2)
        return (level - offset) + tf.reduce_sum(change, axis=1, keepdims=True)

    def curvature(self, t: Tensor, dw: Tensor, noise: Tensor) -> Tensor:
        """Estimates 1/2 Tr(sigma sigma^T P) from a random `dw` and its `noise`, sigma dw: (n, 1).

        The same estimate at the centre is its control variate, so additive noise is exact.
        """
        usual = self.times("noise", t, dw)
        excess = (noise - usual) * self.times("curvature", t, noise + usual)
        return (self.at("trace", t) + tf.reduce_sum(excess, axis=1, keepdims=True)) / 2

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns the best control for v, to first order in y."""
        return self.at("control", t) + self.times("feedback", t, self._about_centre(t, x)[2])

    def bend(self, t: Tensor, span: Tensor, x: Tensor) -> Tensor:
        """Returns what an Euler step misses of the centre's move, to second order: like `x`.

        Paths add it, since a tube without noise is far thinner than their error would be.
        """
        start, middle, end = (x - self._about_centre(t + span * k / 2, x)[2] for k in range(3))
        return 2 * (start - 2 * middle + end)

    def tube(self, t: Tensor, normal: Tensor) -> Tensor:
        """Returns points of the linearised closed loop, from standard `normal` numbers."""
        return self.at("mean", t) + self.times("root", t, normal)

    def peak(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns exp(v), and the factor by which u's error may be larger there than far out."""
        height = tf.exp(self.value(t, x))
        return height, 1 + height / self.numbers["floor"]
