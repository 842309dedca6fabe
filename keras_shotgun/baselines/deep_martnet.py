"""The deep martingale network."""

from dataclasses import dataclass
from typing import Any

import keras
import tensorflow as tf

from keras_shotgun.base_solver import Solver
from keras_shotgun.baselines.base import BaselineModel
from keras_shotgun.basics import Stream, Tensor, arguments
from keras_shotgun.paths.sampler import Points
from keras_shotgun.paths.shots import pair_products
from keras_shotgun.problem import operator
from keras_shotgun.settings import Settings
from keras_shotgun.training.blocks import Block, total_loss


@dataclass(kw_only=True, eq=False, repr=False)
class DeepMartNetSettings(Settings):
    """The settings of the martingale method."""

    paths: int | None = 32
    path_steps: int = 10
    branches: int = 8

    def _plain_values(self) -> dict[str, Any]:
        branches = arguments.whole_number("branches", self.branches, minimum=2)
        return {**super()._plain_values(), "branches": branches}


@keras.saving.register_keras_serializable("keras_shotgun")
class DeepMartNetModel(BaselineModel):
    """Makes the mean increment of u, less the source, vanish over branches from each point."""

    _settings_class = DeepMartNetSettings

    def _blocks(self, stream: Stream) -> list[Block]:
        points = self._coarse_points(stream)
        return self._with_conditions(self._increments(points), points, square=pair_products)

    def _validation_loss(self, stream: Stream) -> Tensor:
        inside, *conditions = self._blocks(stream)
        return tf.nn.relu(total_loss([inside])) + total_loss(conditions)

    def _increments(self, points: Points) -> Tensor:
        """Of the would-be martingale, for each unit of time: shape (branches, n)."""
        equation, solution, branches = self.equation, self.solution, self.settings.branches
        length = equation.horizon / self.settings.path_steps
        span = tf.minimum(length, equation.horizon - points.t)
        t, x, spans = (tf.tile(part, (branches, 1)) for part in (points.t, points.x, span))
        x = self.sampler.stepper.advance(solution.call, t, x, spans, points.stream.tile(branches))
        here, before = solution.state(points.t, points.x, equation.source_needs_gradient)
        there, after = solution.state(
            t + spans, tf.stop_gradient(x), equation.source_needs_gradient
        )
        ahead = tf.reshape(operator.residual(equation, there, after, spans / 2), (branches, -1, 1))
        increments = operator.residual(equation, here, ahead - before, span / 2)[..., 0]
        return increments * (self.solution.residual_unit / length)

    def rows_per_path(self) -> int:
        return int(2 * (self.settings.path_steps + 1) * (self.settings.branches + 1) + 6)


@dataclass(eq=False, repr=False)
class DeepMartNetSolver(Solver, DeepMartNetSettings):
    """One network, trained so that u(t, X) - ∫ source dt is a martingale.

    From each point of a coarse path, independent branches run for h = T / `path_steps`. The loss is

        (E[u(t + h, X_t+h) - u(t, x) - ∫ source dt | X_t = x] / h)²

    plus the terminal mismatch, with the trapezoid rule for the integral. The square is estimated
    without bias, by products of pairs of branches. At the true solution the sample mean falls like
    `branches`^-1/2. This part takes no gradient of u unless the equation names one. Cai, He and
    Margolis, "DeepMartNet" (2023); Cai, Fang and Zhou's "SOC-MartNet" (2024) conditions on x by
    an adversarial network instead of by branching.

    Args:
        branches: Trajectories from each point.

    The other settings are `ShotgunSolver`'s, less those of shots.
    """

    _model_class = DeepMartNetModel
