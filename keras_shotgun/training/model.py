"""`ShotgunModel`: Algorithm 2 of Xu and Zhang as a Keras model."""

from __future__ import annotations

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.basics.randomness import CHECK_STEP
from keras_shotgun.findings import TINY
from keras_shotgun.networks.walls import relevance
from keras_shotgun.pilot.survey import Requests
from keras_shotgun.problem import State
from keras_shotgun.sampling.sampler import Points
from keras_shotgun.sampling.shots import pair_products, squared_mean
from keras_shotgun.settings import ShotgunSettings
from keras_shotgun.training.conditions import condition_loss, solution_at, time_average
from keras_shotgun.training.decisions import calmed, date_loss, policy_losses, tamed
from keras_shotgun.training.emphasis import focused, response_time
from keras_shotgun.training.euler_values import propagated_values
from keras_shotgun.training.path_model import PathModel

_POLICY_WAITS = 100


@keras.saving.register_keras_serializable("keras_shotgun")
class ShotgunModel(PathModel):
    """The `keras.Model` under `ShotgunSolver`, for people who call `compile` and `fit` themselves.

    Making one checks the equation, studies it and builds the network. `model((t, x))` is u.

    Args:
        pde: The equation.
        starts: Start points, (n, dim), in place of the equation's `x0` and `spread`.
        **settings: Those of `ShotgunSolver`, less `verbose` and `warm_start`.
    """

    _settings_class = ShotgunSettings

    def _path_loss(self, stream: Stream, memory: Tensor) -> tuple[Tensor, Tensor]:
        """What `train_step` descends: coarse paths, shots, the residual, the conditions."""
        sampler, solution = self.sampler, self.solution
        points = sampler.with_remembered(self._points(stream.fork(0)), memory, stream.fork(1))
        state, centre, end = solution_at(solution, points, self._matches_gradient)
        residuals = self._residuals(points, state, centre, self._shots)
        squares = pair_products if self.settings.loss == "pairs" else squared_mean
        loss = self._average(squares(calmed(solution, state, residuals)), points, state)
        loss += self._conditions(points, end, stream)
        if solution.policy is not None:
            loss += self._policy_loss(points, state, residuals)
        return loss, sampler.next_memory(points, tamed(solution, state, residuals))

    def _policy_loss(self, points: Points, state: State, residuals: Tensor) -> Tensor:
        stream = points.stream.fork(7)
        losses = policy_losses(self.solution, state, residuals, stream, self._residual_unit)
        # Until u has taken shape, its Hamiltonian would lead the policy astray.
        has_shape = self.progress[0] >= min(_POLICY_WAITS, self.plan.steps // 10)
        return tf.cast(has_shape, self.dtype) * self._average(losses, points, state)

    def _validation_loss(self, stream: Stream) -> Tensor:
        """With four times the shots, no memory, and the residual's part kept above zero."""
        points = self._points(stream)
        state, centre, end = solution_at(self.solution, points, self._matches_gradient)
        residuals = self._residuals(points, state, centre, 4 * self.settings.shots)
        inside = self._average(pair_products(residuals), points, state)
        return tf.nn.relu(inside) + self._conditions(points, end, stream)

    def _conditions(self, points: Points, end: State | None, stream: Stream) -> Tensor:
        loss = condition_loss(self.solution, end, points)
        if len(self.equation.breaks):
            loss += date_loss(self.solution, self.sampler, stream.fork(7))
        return loss

    @property
    def _shots(self) -> int:
        return int(self.settings.shots * self.plan.shot_multiple)

    def _points(self, stream: Stream) -> Points:
        extra_ends = self.plan.boundary_layer and self.settings.time_weights
        count = self.plan.candidates
        if count == 1:
            return self.sampler.draw(stream, extra_ends)
        return focused(self.solution, self.sampler.draw(stream.tile(count), extra_ends), stream)

    def _residuals(self, points: Points, state: State, centre: Tensor, shots: int) -> Tensor:
        """Dimensionless residuals, (shots, n)."""
        equation, solution, settings = self.equation, self.solution, self.settings
        if settings.coefficient_values == "euler" and equation.needs_gradient:
            state = state._replace(u=propagated_values(equation, state, settings.path_steps))
        directions = solution.shots(state, points.stream, shots, settings.shot_distribution)
        residuals = solution.residuals(state, centre, directions, self.plan.shot_dt, points.stream)
        return residuals * self._residual_unit

    def _average(self, squares: Tensor, points: Points, state: State) -> Tensor:
        inputs = self.solution.inputs
        squares *= relevance(inputs, state.t, state.x)
        if points.weights is not None:
            squares *= points.weights
        if self.plan.local_weights:
            squares *= tf.square(response_time(inputs, state) / self.plan.time_scale)
        if self.settings.time_weights:
            return time_average(inputs, squares, state.t)
        return tf.reduce_mean(squares)

    def shot_noise(self) -> float:
        points = self.sampler.draw(Stream.start(0, CHECK_STEP, tf.range(min(self._chunk, 32))))
        state, centre, _ = solution_at(self.solution, points._replace(ends=None), False)
        residuals = self._residuals(points, state, centre, 8)
        noise = np.mean(np.var(residuals, axis=0)) / self._shots
        return float(noise / (abs(np.mean(pair_products(residuals))) + TINY))

    def _requests(self) -> Requests:
        settings, has_paths = self.settings, self.equation.has_paths
        if settings.coefficient_values == "euler" and (not has_paths or self.equation.pde._terms):
            raise ValueError(
                '`coefficient_values="euler"` needs paths that never stop. On a domain, or with '
                '`terms`, use "network".'
            )
        steering = settings.steering and has_paths and settings.coefficient_values == "network"
        return Requests(
            settings.shot_dt,
            settings.align_shots,
            steering,
            frames=settings.shot_distribution == "signs" and settings.shots % 2 == 0,
            focus=settings.time_weights
            and settings.scaling
            and settings.coefficient_values == "network",
        )

    def _rows_per_path(self) -> int:
        points = self.settings.path_steps + 1 + self.plan.steering
        deciding = 2 * (bool(len(self.equation.breaks)) + self.equation.controls_noise)
        calls = 2 + 7 * len(self.plan.jump_pools)
        return int(points * (calls * self._shots + 1 + self.plan.candidates + deciding) + 4)
