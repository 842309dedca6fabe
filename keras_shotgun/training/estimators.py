"""The estimates of the residual: by random antithetic shots, by exact derivatives, and by jets."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import tensorflow as tf

from keras_shotgun.ansatz.pooled.solution import PooledSolution
from keras_shotgun.ansatz.solution import LocalGenerator, Policy, Solution
from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.error.derivatives import exact_generator
from keras_shotgun.paths.sampler import Points, Sampler
from keras_shotgun.paths.shots import pair_products, squared_mean
from keras_shotgun.problem import State
from keras_shotgun.settings import ShotgunSettings
from keras_shotgun.training.blocks import Batch, Block, solution_at
from keras_shotgun.training.euler_values import propagated_values
from keras_shotgun.training.weighting import resampled

# Of the horizon: half the paths give each power of ten of the time left, down to this, its share.
_GRADED_TO = 1 / 256
# Of u's scale: a larger residual, as under a wild first policy, counts by its logarithm.
_WILD = 10.0


@dataclass(frozen=True)
class RandomShots:
    """Algorithm 1: `count` pairs of shots from each point, at a cost that ignores the dimension."""

    settings: ShotgunSettings
    count: int
    matches_gradient: bool
    for_training: bool = True

    def points(
        self, solution: Solution, sampler: Sampler, stream: Stream, memory: Tensor
    ) -> Points:
        candidates = sampler.plan.candidates
        own = stream.fork(0) if self.for_training else stream
        extra_ends = sampler.plan.boundary_layer and self.settings.time_weights
        if candidates == 1:
            points = sampler.draw(own, extra_ends)
        else:
            points = resampled(solution, sampler.draw(own.tile(candidates), extra_ends), own)
        if memory is not None:
            points = sampler.with_memory(points, memory, stream.fork(1))
        return sampler.with_dates(points, stream)

    def prepared(self, solution: Solution, t: Tensor, x: Tensor) -> Tensor:
        return x[:, :0]

    def local_generator(
        self, solution: Solution, points: Points, adjust: Callable[[State], State]
    ) -> tuple[LocalGenerator, State | None]:
        equation, settings = solution.inputs.equation, self.settings
        state, centre, end = solution_at(solution, points, self.matches_gradient)
        state = adjust(state)
        if settings.coefficient_values == "euler" and equation.needs_gradient:
            state = state._replace(u=propagated_values(equation, state, settings.path_steps))
        shots = solution.shots(state, points.stream, self.count, settings.shot_distribution)
        return solution.local_generator(state, centre, shots, solution.inputs.plan.shot_dt), end

    def interior_block(self, batch: Batch) -> tuple[Block, State]:
        followed, residuals, square = batch.state, batch.residuals, pair_products
        if self.for_training:  # validation takes the residuals as they are
            square = pair_products if self.settings.loss == "pairs" else squared_mean
            for policy in batch.solution.inputs.equation.playing(Policy):
                followed, residuals = policy.limit_outliers(batch.solution, followed, residuals)
        return Block("interior", residuals, batch.weights, square), followed


@dataclass(frozen=True)
class ExactDerivatives:
    """The limit of a whole frame of short shots: one second derivative along each noise."""

    def points(
        self, solution: Solution, sampler: Sampler, stream: Stream, memory: Tensor
    ) -> Points:
        """They resolve a thinner layer at the horizon than shots do, so half the paths go there."""
        equation, plan = sampler.equation, sampler.plan
        if plan.boundary_layer and not plan.transient:
            graded = replace(plan, transient=equation.horizon * _GRADED_TO)
            sampler = replace(sampler, plan=graded, graded_share=0.5)
        points = sampler.covering(stream, lambda t, x: solution.state(t, x, True)[0], 1)
        return sampler.with_dates(points, stream)

    def prepared(self, solution: Solution, t: Tensor, x: Tensor) -> Tensor:
        return x[:, :0]

    def local_generator(
        self, solution: Solution, points: Points, adjust: Callable[[State], State]
    ) -> tuple[LocalGenerator, State | None]:
        equation, end = solution.inputs.equation, None
        local = exact_generator(solution, _before_any_jump(solution, points.t), points.x)
        if points.ends is not None:
            end = solution.state(equation.final_times(points.ends), points.ends, False)[0]
        return local, end

    def interior_block(self, batch: Batch) -> tuple[Block, State]:
        weights = tf.convert_to_tensor(batch.weights, batch.residuals.dtype)
        weighted = batch.residuals * tf.sqrt(tf.stop_gradient(weights))
        return Block("interior", _WILD * tf.asinh(weighted / _WILD)), batch.state


@dataclass(frozen=True)
class FeatureShots(ExactDerivatives):
    """Antithetic shots that move only the pooled network's features, which have no weights.

    Itô's formula carries their jets through the network, so the residual has no noise.
    """

    def points(
        self, solution: Solution, sampler: Sampler, stream: Stream, memory: Tensor
    ) -> Points:
        return super().points(solution, replace(sampler, nears_centre=True), stream, memory)

    def prepared(self, solution: Solution, t: Tensor, x: Tensor) -> Tensor:
        assert isinstance(solution, PooledSolution)
        return solution.feature_jets(_before_any_jump(solution, t), x)

    def local_generator(
        self, solution: Solution, points: Points, adjust: Callable[[State], State]
    ) -> tuple[LocalGenerator, State | None]:
        assert isinstance(solution, PooledSolution)
        jets = self.prepared(solution, points.t, points.x) if points.jets is None else points.jets
        t = _before_any_jump(solution, points.t)
        return solution.generator_from_jets(t, points.x, jets), None


def _before_any_jump(solution: Solution, t: Tensor) -> Tensor:
    """Returns `t`, kept a few roundings before the horizon, a date or a curve's knot."""
    return solution.inputs.equation.shot_start(t, 1e-6 * solution.inputs.plan.time_scale)
