"""`ShotgunModel`: Algorithm 2 of Xu and Zhang as a Keras model."""

from __future__ import annotations

import keras
import tensorflow as tf

from keras_shotgun import collocation, scouts
from keras_shotgun.arguments import Array, Tensor
from keras_shotgun.collocation import Points
from keras_shotgun.conditions import condition_loss, time_average
from keras_shotgun.path_model import PathModel
from keras_shotgun.pdes.equation import State
from keras_shotgun.pilot.survey import survey
from keras_shotgun.plan import Plan
from keras_shotgun.randomness import Stream
from keras_shotgun.residual import pair_products, squared_mean
from keras_shotgun.settings import ShotgunSettings


@keras.saving.register_keras_serializable("keras_shotgun")
class ShotgunModel(PathModel):
    """The `keras.Model` under `ShotgunSolver`, for people who call `compile` and `fit` themselves.

    `ShotgunModel(pde, starts=None, **settings)` checks the equation, runs the pilot and builds
    the network. The settings are `ShotgunSolver`'s. `model((t, x))` is u.
    """

    _settings_class = ShotgunSettings

    def _path_loss(self, stream: Stream, carried: Tensor) -> tuple[Tensor, Tensor]:
        """What `train_step` descends: coarse paths, shots, the residual, the conditions."""
        points = self._collocation_points(stream.fork(0))
        if carried is not None:
            steered = scouts.place(carried, points, stream.fork(1))
            points = points.joined(steered)

        state, centre, end = self._solution_at(points)
        residuals = self._residuals(points, state, centre, self.settings.shots)
        squares = pair_products if self.settings.loss == "pairs" else squared_mean
        loss = self._time_average(squares(residuals), state.t)
        loss += condition_loss(self.solution, end, points.edge)

        if carried is not None:
            here = state.map(lambda part: tf.stop_gradient(part[-carried.shape[0] :]))
            carried = scouts.advance(self.solution.features, self.dynamics, steered, here)
        return loss, carried

    def _validation_loss(self, stream: Stream) -> Tensor:
        """With four times the shots, no scouts, and the residual's part kept above zero."""
        points = self._collocation_points(stream)
        state, centre, end = self._solution_at(points)
        residuals = self._residuals(points, state, centre, 4 * self.settings.shots)
        inside = self._time_average(pair_products(residuals), state.t)
        return tf.nn.relu(inside) + condition_loss(self.solution, end, points.edge)

    def _collocation_points(self, stream: Stream) -> Points:
        steps = self.settings.path_steps
        if self.equation.domain is not None:
            return collocation.in_domain(self.equation, stream, steps)
        extra_ends = self.plan.boundary_layer and self.settings.time_weights
        return collocation.along_paths(self.dynamics, self.solution.call, stream, steps, extra_ends)

    def _solution_at(self, points: Points) -> tuple[State, Tensor, State | None]:
        """The state at the points, its varying part, and the state at the horizon if g is soft."""
        equation, plan, at = self.equation, self.plan, self.solution.state
        t = equation.room_for_shot(points.t, plan.shot_dt)
        if points.ends is None or plan.terminal_form == "hard":
            state, varying = at(t, points.x, equation.needs_gradient)
            return state, varying, None
        end_t = tf.zeros_like(points.ends[:, :1]) + equation.horizon
        match_gradient = self._matches_gradient
        if match_gradient != equation.needs_gradient:
            state, varying = at(t, points.x, equation.needs_gradient)
            return state, varying, at(end_t, points.ends, match_gradient)[0]
        # One call for both compiles faster.
        both, varying = at(
            tf.concat([t, end_t], 0), tf.concat([points.x, points.ends], 0), match_gradient
        )
        count = t.shape[0]
        state = both.map(lambda part: part[:count])
        return state, varying[:count], both.map(lambda part: part[count:])

    def _residuals(self, points: Points, state: State, centre: Tensor, shots: int) -> Tensor:
        """Dimensionless residuals, (shots, n)."""
        equation, solution, plan = self.equation, self.solution, self.plan
        if self.settings.coefficient_values == "euler" and equation.needs_gradient:
            state = state._replace(u=self._propagated_values(state))
        directions = solution.shots(state, points.stream, shots, self.settings.shot_distribution)
        residuals = solution.residuals(state, centre, directions, plan.shot_dt)
        return residuals * self._residual_unit

    def _propagated_values(self, state: State) -> Tensor:
        """Algorithm 2's Y: Euler steps of the backward equation from the network's first value."""
        nodes = state.map(
            lambda part: tf.reshape(
                tf.stop_gradient(part), (self.settings.path_steps + 1, -1, part.shape[1])
            )
        )

        def step(y: Tensor, leg: tuple[State, Tensor, Tensor]) -> Tensor:
            node, span, move = leg
            return y + self.equation.backward_change(node._replace(u=y), span, move)

        legs = nodes.map(lambda a: a[:-1]), nodes.t[1:] - nodes.t[:-1], nodes.x[1:] - nodes.x[:-1]
        values = tf.concat([nodes.u[:1], tf.scan(step, legs, nodes.u[0])], axis=0)
        return tf.stop_gradient(tf.reshape(values, (-1, 1)))

    def _time_average(self, squares: Tensor, t: Tensor) -> Tensor:
        if self.settings.time_weights:
            return time_average(self.solution.features, squares, t)
        return tf.reduce_mean(squares)

    def _survey(self, starts: Array | None) -> tuple[Plan, dict[str, Array]]:
        settings = self.settings
        plain = self.equation.domain is None and settings.coefficient_values == "network"
        if settings.coefficient_values == "euler" and self.equation.domain is not None:
            raise ValueError('`coefficient_values="euler"` needs paths. On a domain use "network".')
        steering = settings.steering and plain
        return survey(
            self.equation, settings, starts, settings.shot_dt, settings.align_shots, steering
        )

    def _carried_width(self) -> int:
        return 1 + 2 * self.equation.dim if self.plan.steering else 0

    def _rows_per_path(self) -> int:
        points = self.settings.path_steps + 1 + self.plan.steering
        return int(points * (2 * self.settings.shots + 2) + 4)
