"""`ShotgunModel`: Algorithm 2 of Xu and Zhang as a Keras model."""

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.basics.randomness import CHECK_STEP
from keras_shotgun.findings import TINY
from keras_shotgun.paths.sampler import Points
from keras_shotgun.paths.shots import pair_products, squared_mean
from keras_shotgun.pilot.survey import Requests
from keras_shotgun.problem import State
from keras_shotgun.settings import ShotgunSettings
from keras_shotgun.training.blocks import (
    Batch,
    Block,
    condition_blocks,
    date_blocks,
    solution_at,
    total_loss,
)
from keras_shotgun.training.euler_values import propagated_values
from keras_shotgun.training.path_model import PathModel
from keras_shotgun.training.weighting import interior_weights, resampled

# Over the time that paths run, which ends before their square has grown by exp(8).
_FIRST_DISCOUNT = 8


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

    def _blocks(self, stream: Stream, memory: Tensor) -> tuple[list[Block], Tensor]:
        # 1. Simulate coarse paths.
        points = self.sampler.with_memory(self._points(stream.fork(0)), memory, stream.fork(1))
        # 2. Estimate the residual at their points, by antithetic shots (Algorithm 1).
        batch, end = self._batch(stream, points, self._shots, self.progress[0])
        followed, residuals = batch.state, batch.residuals
        for effect in self.equation.effects:
            followed, residuals = effect.limit_outliers(self.solution, followed, residuals)
        # 3. The loss is its square, and that of the gaps to the conditions.
        square = pair_products if self.settings.loss == "pairs" else squared_mean
        interior = Block("interior", residuals, batch.weights, square)
        return [interior, *self._conditions(batch, end)], self.sampler.next_memory(points, followed)

    def _validation_loss(self, stream: Stream) -> Tensor:
        """With four times the shots, no memory, and the interior's part kept above zero."""
        batch, end = self._batch(stream, self._points(stream), 4 * self.settings.shots, None)
        interior = total_loss([Block("interior", batch.residuals, batch.weights, pair_products)])
        return tf.nn.relu(interior) + total_loss(self._conditions(batch, end))

    def _points(self, stream: Stream) -> Points:
        extra_ends = self.plan.boundary_layer and self.settings.time_weights
        count = self.plan.candidates
        if count == 1:
            return self.sampler.draw(stream, extra_ends)
        return resampled(self.solution, self.sampler.draw(stream.tile(count), extra_ends), stream)

    def _batch(
        self, stream: Stream, points: Points, shots: int, step: Tensor
    ) -> tuple[Batch, State | None]:
        """Returns the solution and its residuals at the points, and its state at the horizon."""
        state, centre, end = solution_at(self.solution, points, self._matches_gradient)
        progress = None if step is None else self._start_progress(step)
        for effect in self.equation.effects if progress is not None else ():
            state = state._replace(control=effect.first_control(state, progress))
        residuals = self._residuals(points, state, centre, shots)
        if self.equation.is_perpetual and progress is not None:
            residuals += self._further_discount(centre, progress)
        weights = interior_weights(self.solution.inputs, points, state, self.settings.time_weights)
        batch = Batch(self.solution, self.sampler, stream, points, state, residuals, weights, step)
        return batch, end

    def _start_progress(self, step: Tensor) -> Tensor:
        """Returns the share taken of the steps that choose the equation's root, or None."""
        steps = self.plan.start_steps or self.equation.is_perpetual * self.plan.steps / 2
        return tf.cast(step, self.dtype) / steps if steps else None

    def _further_discount(self, varying: Tensor, progress: Tensor) -> Tensor:
        """Returns what a higher discount rate, which falls to the true one, adds to the residual.

        At a high rate, a steady equation has one root near zero: the value of the problem. The
        first steps follow that root. The rate is the true one a little before they end.
        """
        left = tf.clip_by_value(1.1 - 1.2 * progress, 0, 1)
        rate = _FIRST_DISCOUNT / self.plan.time_scale * tf.square(left)
        return -rate * self.solution.residual_unit * (self.solution.offset + varying)[:, 0]

    def _residuals(self, points: Points, state: State, centre: Tensor, shots: int) -> Tensor:
        """Returns dimensionless residuals, (shots, n)."""
        equation, solution, settings = self.equation, self.solution, self.settings
        if settings.coefficient_values == "euler" and equation.needs_gradient:
            state = state._replace(u=propagated_values(equation, state, settings.path_steps))
        directions = solution.shots(state, points.stream, shots, settings.shot_distribution)
        residuals = solution.residuals(state, centre, directions, self.plan.shot_dt, points.stream)
        return residuals * solution.residual_unit

    def _conditions(self, batch: Batch, end: State | None) -> list[Block]:
        of_terms = [block for effect in self.equation.effects for block in effect.blocks(batch)]
        return condition_blocks(self.solution, end, batch.points) + date_blocks(batch) + of_terms

    @property
    def _shots(self) -> int:
        return int(self.settings.shots * self.plan.shot_multiple)

    def shot_noise(self) -> float:
        points = self.sampler.draw(Stream.start(0, CHECK_STEP, tf.range(min(self._chunk, 32))))
        state, centre, _ = solution_at(self.solution, points._replace(ends=None), False)
        residuals = self._residuals(points, state, centre, 8)
        noise = np.mean(np.var(residuals, axis=0)) / self._shots
        return float(noise / (abs(np.mean(pair_products(residuals))) + TINY))

    def _requests(self) -> Requests:
        settings, has_paths = self.settings, self.equation.has_paths
        uses_network = settings.coefficient_values == "network"
        if not uses_network and (not (has_paths and self.equation.timed) or self.equation.terms):
            raise ValueError(
                '`coefficient_values="euler"` needs paths that never stop. On a domain or an '
                'infinite horizon, or with `terms` or `unknowns`, use "network".'
            )
        return Requests(
            settings.shot_dt,
            settings.align_shots,
            settings.steering and has_paths and uses_network,
            shots=settings.shots,
            frames=settings.shot_distribution == "signs" and settings.shots % 2 == 0,
            adaptive=settings.time_weights and settings.scaling and uses_network,
        )

    def _rows_per_path(self) -> int:
        points = self.settings.path_steps + 1 + self.plan.steering
        calls = 2 * self._shots + 1 + self.plan.candidates + 2 * bool(len(self.equation.dates))
        calls += sum(effect.network_calls(self._shots) for effect in self.equation.effects)
        return int(points * calls + 4)  # and the ends of the path, with their gradients
