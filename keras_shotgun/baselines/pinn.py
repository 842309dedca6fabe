"""A physics-informed neural network."""

from dataclasses import dataclass
from typing import Any

import keras
import tensorflow as tf

from keras_shotgun.base_solver import Solver
from keras_shotgun.baselines.base import BaselineModel
from keras_shotgun.basics import Stream, Tensor, arguments
from keras_shotgun.basics.tracing import allow_third_derivatives
from keras_shotgun.paths.sampler import Points
from keras_shotgun.problem import gradient_of, operator
from keras_shotgun.settings import Settings
from keras_shotgun.training.blocks import Block

# The box reaches so many standard deviations beyond the paths' mean.
_REACH = 3.0


@dataclass(kw_only=True, eq=False, repr=False)
class PINNSettings(Settings):
    """The settings of the physics-informed network."""

    paths: int | None = 16
    points: str = "paths"

    def _plain_values(self) -> dict[str, Any]:
        arguments.one_of("points", self.points, ("paths", "box"))
        return super()._plain_values()


@keras.saving.register_keras_serializable("keras_shotgun")
class PINNModel(BaselineModel):
    """Minimises the squared residual, with exact second derivatives."""

    _settings_class = PINNSettings
    _takes_domains = True

    def _blocks(self, stream: Stream) -> list[Block]:
        if self.settings.points == "box" and self.equation.has_paths:
            points = self._in_box(stream)
        else:
            points = self.sampler.one_each(stream, self.plan.boundary_layer)
        residuals = self._residuals(points.t, points.x) * self.solution.residual_unit
        return self._with_conditions(residuals[None], points)

    def _residuals(self, t: Tensor, x: Tensor) -> Tensor:
        allow_third_derivatives()
        equation, field, noises = self.equation, self.solution.varying, self.equation.noise_dim
        state = self.solution.state(t, x, True)[0]
        # Tr(sigma sigma^T Hess u) is the sum of the curvatures along the columns of sigma.
        each = state.tiled(noises)
        columns = equation.diffusion(each, tf.repeat(tf.eye(noises, dtype=x.dtype), x.shape[0], 0))

        def slope(distance: Tensor) -> Tensor:
            return gradient_of(lambda s: field(each.t, each.x + s * columns), distance)[1]

        curvatures = tf.reshape(gradient_of(slope, tf.zeros_like(each.t))[1], (noises, -1))
        generator = (
            gradient_of(lambda t: field(t, x), t)[1][:, 0] + tf.reduce_sum(curvatures, 0) / 2
        )
        generator += tf.reduce_sum(equation.drift(state) * state.grad_u, axis=1)
        return operator.residual(equation, state, generator[:, None])[:, 0]

    def _in_box(self, stream: Stream) -> Points:
        means, spreads = tf.unstack(self.findings.visited.region)
        low = tf.reduce_min(means - _REACH * spreads, axis=0)
        high = tf.reduce_max(means + _REACH * spreads, axis=0)
        x = low + (high - low) * stream.tile(2).uniform(self.equation.dim, self.dtype)
        if (logarithmic := self.findings.scales.logarithmic) is not None:
            x = tf.where(logarithmic > 0, tf.exp(x), x)
        inside, ends = tf.split(self.findings.bounds.reflect(x), 2)
        return Points(self.equation.horizon * stream.uniform(1, self.dtype), inside, stream, ends)

    def rows_per_path(self) -> int:
        return int(3 * self.equation.noise_dim + self.settings.path_steps + 8)


@dataclass(eq=False, repr=False)
class PINNSolver(Solver, PINNSettings):
    """One network, trained on the exact residual from automatic differentiation:

        (du/dt + drift . grad u + 1/2 Tr(sigma sigma^T Hess u) - source)²

    at `paths` points a step, plus the terminal and boundary mismatches. It is zero at the true
    solution. A point costs `noise_dim` second derivatives. Raissi, Perdikaris and Karniadakis,
    "Physics-informed neural networks" (2019).

    Args:
        points: "paths" takes one point from each coarse path; "box" draws them evenly from a box
            around the pilot paths. An equation with a `domain` always uses that.

    The other settings are `ShotgunSolver`'s, less those of shots.
    """

    _model_class = PINNModel
