"""`ShotgunModel`: Algorithm 2 of Xu and Zhang as a Keras model."""

import functools
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.solution import Policy
from keras_shotgun.basics import Stream, Tensor, traced
from keras_shotgun.basics.randomness import CHECK_STEP
from keras_shotgun.findings import TINY
from keras_shotgun.paths.sampler import Points
from keras_shotgun.paths.shots import pair_products
from keras_shotgun.pilot.survey import Requests
from keras_shotgun.problem import State
from keras_shotgun.settings import ShotgunSettings
from keras_shotgun.training.blocks import (
    Batch,
    Block,
    ScalesResiduals,
    condition_blocks,
    date_blocks,
    lifetime_blocks,
    mass_blocks,
    term_blocks,
    total_loss,
)
from keras_shotgun.training.estimators import ExactDerivatives, FeatureShots, RandomShots
from keras_shotgun.training.gauss_newton import GaussNewton
from keras_shotgun.training.interfaces import Descent, Estimator, Objective
from keras_shotgun.training.path_model import VALIDATION_SEED, PathModel
from keras_shotgun.training.weighting import interior_weights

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
    _has_stepped: bool | None = None

    def train_step(self, data: Any) -> dict[str, Tensor]:
        """One step of Algorithm 2, on paths that the model draws itself. It ignores `data`.

        SOAP and any Keras optimizer run it within one XLA program. Gauss-Newton runs it from
        Python, since it solves its equations and tries its step between calls of the objective.
        """
        self._has_stepped = True
        estimator: Estimator = self._without_noise() if self.is_second_order else self._shots()
        descent: Descent = self.gauss_newton if self.is_second_order else self.gradient_descent
        return {"loss": descent.step(self._objective(estimator))}

    def _objective(self, estimator: Estimator) -> Objective:
        return Objective(
            functools.partial(self.path_points, estimator),
            functools.partial(self.loss_blocks, estimator),
            functools.partial(estimator.prepared, self.solution),
        )

    def path_points(self, estimator: Estimator, stream: Stream, memory: Tensor) -> Points:
        """Step 1: simulates a coarse path for each row of `stream`, and returns their points."""
        return estimator.points(self.solution, self.sampler, stream, memory)

    def loss_blocks(
        self, estimator: Estimator, points: Points, step: Tensor
    ) -> tuple[list[Block], Tensor]:
        """Steps 2 to 4: returns the blocks of the loss, and the steered paths' next memory."""
        solution, progress = self.solution, self._start_progress(step)
        # 2. Estimate L u at each point, by antithetic shots (Algorithm 1) or their exact limit.
        first_control = functools.partial(self._with_first_control, progress)
        local, end = estimator.local_generator(solution, points, first_control)
        # 3. The residual is that, with what the terms add, less the source.
        residuals = solution.residuals(local, points.stream) * solution.residual_unit
        if self.equation.region.has_false_roots and progress is not None:
            residuals += self._further_discount(local.centre, progress)
        for term in self.equation.playing(ScalesResiduals):
            residuals *= term.residual_factor(solution.inputs, local.state)
        # 4. The loss is its square, and the squares of the gaps to g and to the conditions.
        weights = interior_weights(solution.inputs, points, local.state, self.settings.time_weights)
        batch = Batch(
            solution, self.sampler, points, local.state, residuals, weights, step, local.is_exact
        )
        interior, followed = estimator.interior_block(batch)
        blocks = [interior, *condition_blocks(solution, end, points), *date_blocks(batch)]
        blocks += [*term_blocks(batch), *lifetime_blocks(batch), *mass_blocks(batch)]
        return blocks, None if step is None else self.sampler.next_memory(points, followed)

    def _shots(self, count: int | None = None) -> RandomShots:
        """Returns the shots of training, or so many for a check."""
        usual = int(self.settings.shots * self.plan.shot_multiple)
        return RandomShots(self.settings, count or usual, self._matches_gradient, count is None)

    def _without_noise(self) -> Estimator:
        """Returns the estimate that Gauss-Newton needs."""
        return FeatureShots() if self.plan.is_pooled else ExactDerivatives()

    # The first steps, which choose the equation's root.

    def _start_progress(self, step: Tensor) -> Tensor:
        """Returns the share that has been taken of those steps, or None if there are none."""
        usual = self.plan.steps / 2 if self.equation.region.has_false_roots else 0
        steps = self.plan.start_steps or usual
        return tf.cast(step, self.dtype) / steps if steps and step is not None else None

    def _with_first_control(self, progress: Tensor, state: State) -> State:
        for policy in self.equation.playing(Policy) if progress is not None else ():
            state = state._replace(control=policy.first_control(state, progress))
        return state

    def _further_discount(self, varying: Tensor, progress: Tensor) -> Tensor:
        """Returns what a higher discount rate, which falls to the true one, adds to the residual.

        At a high rate, a steady equation has one root near zero: the value of the problem. The
        first steps follow that root. The rate is the true one a little before they end.
        """
        left = tf.clip_by_value(1.1 - 1.2 * progress, 0, 1)
        rate = _FIRST_DISCOUNT / self.plan.time_scale * tf.square(left)
        return -rate * self.solution.residual_unit * (self.solution.offset + varying)[:, 0]

    # Validation.

    def _validation_loss(self, stream: Stream) -> Tensor:
        """With four times the shots, no memory, and the interior's part kept above zero."""
        shots = self._shots(4 * self.settings.shots)
        interior, *others = self.loss_blocks(shots, self.path_points(shots, stream, None), None)[0]
        return tf.nn.relu(total_loss([interior])) + total_loss(others)

    def validation_loss(self, test_step: Any) -> float:
        """Shots would hide what Gauss-Newton leaves, so a fit that uses it never takes them."""
        if self.record.exact_validation and not self._overrides("test_step"):
            objective = self._objective(self._without_noise())
            return self.gauss_newton.validation_loss(objective, VALIDATION_SEED)
        return super().validation_loss(test_step)

    def shot_noise(self) -> float:
        points = self.sampler.draw(Stream.start(0, CHECK_STEP, tf.range(min(self.chunk, 32))))
        local = self._shots(8).local_generator(
            self.solution, points._replace(ends=None), lambda s: s
        )
        residuals = self.solution.residuals(local[0], points.stream) * self.solution.residual_unit
        noise = np.mean(np.var(residuals, axis=0)) / self._shots().count
        return float(noise / (abs(np.mean(pair_products(residuals))) + TINY))

    # Gauss-Newton.

    @property
    def gauss_newton(self) -> GaussNewton:
        return self._for_this_shape("gauss_newton", lambda: GaussNewton(self))

    @property
    def may_use_gauss_newton(self) -> bool:
        """Whether the user has left the choice of the optimizer to the fit."""
        is_free = self.settings.optimizer == "auto" and not self._has_own_optimizer
        is_plain = self.plan.network_options and not self.run_eagerly
        return bool(is_free and is_plain and self._requests().adaptive and self._reaches_own_step())

    def _reaches_own_step(self) -> bool:
        """A user's `train_step` may extend this class's, or replace it. One trace shows which."""
        if self._has_stepped is None and self.compiled and self._overrides("train_step"):
            self._has_stepped = False
            traced(lambda: self.train_step(None)).get_concrete_function()
        return self._has_stepped is not False

    def _overrides(self, name: str) -> bool:
        return name in vars(self) or getattr(type(self), name) is not getattr(ShotgunModel, name)

    def has_derivatives_for_gauss_newton(self) -> bool:
        return self.gauss_newton.can_differentiate(self._objective(self._without_noise()))

    # What the pilot and the memory's budget need to know.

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

    def rows_per_path(self) -> int:
        points, shots = self.settings.path_steps + 1 + self.plan.steering, self._shots().count
        calls = 2 * shots + 1 + self.plan.candidates + 2 * bool(len(self.equation.dates))
        calls += sum(effect.network_calls(shots) for effect in self.equation.effects)
        return int(points * calls + 4)  # and the ends of the path, with their gradients
