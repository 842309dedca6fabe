"""`ShotgunModel`: Algorithm 2 of Xu and Zhang as a Keras model."""

from __future__ import annotations

import keras
import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.pilot.survey import Requests
from keras_shotgun.problem import State
from keras_shotgun.sampling.sampler import Points
from keras_shotgun.sampling.shots import pair_products, squared_mean
from keras_shotgun.settings import ShotgunSettings
from keras_shotgun.training.conditions import condition_loss, solution_at, time_average
from keras_shotgun.training.euler_values import propagated_values
from keras_shotgun.training.path_model import PathModel


@keras.saving.register_keras_serializable("keras_shotgun")
class ShotgunModel(PathModel):
    """The `keras.Model` under `ShotgunSolver`, for people who call `compile` and `fit` themselves.

    `ShotgunModel(pde, starts=None, **settings)` checks the equation, runs the pilot and builds
    the network. The settings are `ShotgunSolver`'s. `model((t, x))` is u.
    """

    _settings_class = ShotgunSettings

    def _path_loss(self, stream: Stream, memory: Tensor) -> tuple[Tensor, Tensor]:
        """What `train_step` descends: coarse paths, shots, the residual, the conditions."""
        sampler, solution = self.sampler, self.solution
        points = sampler.with_remembered(self._points(stream.fork(0)), memory, stream.fork(1))
        state, centre, end = solution_at(solution, points, self._matches_gradient)
        residuals = self._residuals(points, state, centre, self.settings.shots)
        squares = pair_products if self.settings.loss == "pairs" else squared_mean
        loss = self._time_average(squares(residuals), state.t)
        loss += condition_loss(solution, end, points.edge)
        return loss, sampler.next_memory(points, state)

    def _validation_loss(self, stream: Stream) -> Tensor:
        """With four times the shots, no memory, and the residual's part kept above zero."""
        points = self._points(stream)
        state, centre, end = solution_at(self.solution, points, self._matches_gradient)
        residuals = self._residuals(points, state, centre, 4 * self.settings.shots)
        inside = self._time_average(pair_products(residuals), state.t)
        return tf.nn.relu(inside) + condition_loss(self.solution, end, points.edge)

    def _points(self, stream: Stream) -> Points:
        return self.sampler.draw(stream, self.plan.boundary_layer and self.settings.time_weights)

    def _residuals(self, points: Points, state: State, centre: Tensor, shots: int) -> Tensor:
        """Dimensionless residuals, (shots, n)."""
        equation, solution, settings = self.equation, self.solution, self.settings
        if settings.coefficient_values == "euler" and equation.needs_gradient:
            state = state._replace(u=propagated_values(equation, state, settings.path_steps))
        directions = solution.shots(state, points.stream, shots, settings.shot_distribution)
        return (
            solution.residuals(state, centre, directions, self.plan.shot_dt) * self._residual_unit
        )

    def _time_average(self, squares: Tensor, t: Tensor) -> Tensor:
        if self.settings.time_weights:
            return time_average(self.solution.inputs, squares, t)
        return tf.reduce_mean(squares)

    def _requests(self) -> Requests:
        settings, has_paths = self.settings, self.equation.has_paths
        if settings.coefficient_values == "euler" and not has_paths:
            raise ValueError('`coefficient_values="euler"` needs paths. On a domain use "network".')
        steering = settings.steering and has_paths and settings.coefficient_values == "network"
        return Requests(settings.shot_dt, settings.align_shots, steering)

    def _rows_per_path(self) -> int:
        points = self.settings.path_steps + 1 + self.plan.steering
        return int(points * (2 * self.settings.shots + 2) + 4)
