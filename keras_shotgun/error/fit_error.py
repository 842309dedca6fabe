"""The size of a solution's error over the trained region.

The product of the sums along two independent paths from a point is an unbiased estimate of the
squared error there. Each path has a twin with the same noise, which starts a short step away along
the noise. Their difference gives the error of the gradient in the same way.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import stats

from keras_shotgun.ansatz.solution import ExercisePenalty, Policy, Solution
from keras_shotgun.ansatz.walls import point_weights
from keras_shotgun.basics import Array, Stream, Tensor, full_precision, traced
from keras_shotgun.basics.randomness import CHECK_STEP
from keras_shotgun.error.at_rest import error_at_rest
from keras_shotgun.error.derivatives import linearised_residuals
from keras_shotgun.error.steps import MOST_STEPS, Steps
from keras_shotgun.error.walker import PathSums, Tracer, Walker, plain_tracer
from keras_shotgun.findings import TINY
from keras_shotgun.paths.sampler import Sampler
from keras_shotgun.paths.shots import frame_size
from keras_shotgun.problem import State, evaluate

# No fit may leave 5 % of u's variation unexplained in silence, and the estimate has its own error.
WARNING_SHARE = 0.04
# Up to this share, a warning that noise alone may have caused earns so many times the paths.
_CLOSE_CALL, _CLOSER_LOOK = 0.1, 6
# Points for the norms of u, which they then give to a few per cent.
_CLOUD = 4096
# With fewer, the gap between the bounds on a stopping right would swamp the error.
_STEPS_WITH_OBSTACLE = 128
# A larger frame would take the work that the paths need.
_MOST_DIRECTIONS = 128
# As in `error_table`, each end of the horizon counts for one of a hundred times.
_END_SHARE = 0.01
# Where the discount is 0.002, a value that is still this share of its start has not faded.
_MOST_FINAL_SHARE = 0.5
# On an infinite horizon, u is wanted until the discount has fallen to this.
_FADED = 0.05
# Of its guessed size: an unknown that is smaller is zero, and judged by that guess.
_ZERO = 3e-3
# Beyond this relative error, a gradient is of little use for hedging or steering.
_USELESS_GRADIENT = 0.25
# Of the noise over the time left: how far a twin starts from its path. A shorter step is noisier at
# jumps and walls, and a longer one smooths the error away.
_TWIN_STEP = 0.15
# Without noise, sums are smooth in their start, and a longer step would leave the trained paths.
_TWIN_STEP_WITHOUT_NOISE = 0.003
# No error is so rough that the gradient's is surely over so many times the unexplained share.
_ROUGHEST = 300
# With fewer sub-steps, drawing the points eagerly is quicker than tracing that.
_SUBSTEPS_TO_TRACE = 4
# A point with a smaller weight lies within the jump between g and a wall's value.
_LEAST_WEIGHT = 1e-4


class FitError(NamedTuple):
    """‖network - u‖ over ‖u‖, and over ‖u - its mean at each time‖: the worst unknown's.

    Attributes:
        final_share: As in `PathSums`.
        gradient: The relative error of sigma^T grad u.
        least_gradient: What remains of that beyond the noise of its measurement.
    """

    relative: float
    unexplained: float
    final_share: float = 0.0
    gradient: float = math.nan
    least_gradient: float = 0.0

    def gradient_doubt(self) -> str | None:
        if not self.least_gradient > _USELESS_GRADIENT:
            return None
        return f"its gradient is about {min(self.gradient, 1):.0%} off"

    def doubt(self) -> str | None:
        if self.final_share > _MOST_FINAL_SHARE:
            return (
                "u grows along its own paths as fast as the discount shrinks it, so the policy "
                "found is not stable, or the value is infinite"
            )
        if not math.isfinite(self.unexplained):
            return "its error cannot be measured, as its own paths reach NaN or infinity"
        if self.unexplained > WARNING_SHARE:
            share = f"{min(self.unexplained, 1):.0%}"
            return f"about {share} of how u varies with x is unexplained"
        return None


class Cloud(NamedTuple):
    """Points of the trained region, and their weights in a mean that is even in time."""

    t: Array
    x: Array
    weights: Array


class MeanSquare(NamedTuple):
    """An estimate of a mean of squares, and its standard deviation where the truth is zero."""

    found: float
    resolution: float

    @classmethod
    def of(cls, samples: Array, weights: Array) -> "MeanSquare":
        """For the means of the rows of `samples`, which have these `weights`."""
        noise = samples.var(axis=1, ddof=1) / samples.shape[1]
        found = weights @ (samples.mean(axis=1) ** 2 - noise)
        return cls(float(found), math.sqrt(2 * np.sum((weights * noise) ** 2)))

    @property
    def reported(self) -> float:
        """An error that the noise hides is reported as the least that would have shown."""
        return float(np.maximum(self.found, self.resolution))

    @property
    def least(self) -> float:
        return float(np.maximum(self.found - 2 * self.resolution, 0))


class ErrorEstimator:
    """For one solution, at any stage of its training.

    `rows(calls)` is how many points fit in memory, if each calls the network `calls` times.
    """

    def __init__(
        self,
        solution: Solution,
        sampler: Sampler,
        rows: Callable[[int], int],
        tracer: Tracer = plain_tracer,
    ) -> None:
        sampler = replace(sampler, for_training=False)
        self.solution, self.sampler, self.rows = solution, sampler, rows
        self.equation, self.plan = sampler.equation, sampler.plan
        steps = min(self.plan.substeps * sampler.steps, MOST_STEPS // 2)
        self.steps = max(8 * (1 + self.plan.boundary_layer), steps)
        if may_stop := bool(self.equation.playing(ExercisePenalty)):
            self.steps = max(self.steps, _STEPS_WITH_OBSTACLE)
        has_jumps = self.equation.dates_of or "knots" in sampler.findings.numbers
        grid = Steps(solution.inputs, self.steps, bool(may_stop or has_jumps))
        self._paths = functools.cache(lambda n: Walker(solution, sampler, n, grid, False, tracer))
        self._draw = (
            sampler.draw if self.plan.substeps < _SUBSTEPS_TO_TRACE else traced(sampler.draw)
        )

    def prepare(self) -> None:
        """Traces the paths that `measure` will most likely follow."""
        self._paths(min(frame_size(self.equation.noise_dim), 2)).prepare()

    @full_precision()
    def measure(self, work: float) -> FitError:
        """Returns the error, at the cost of about `work` gradients of the network."""
        cloud, ends = self._cloud()
        plain = self._worst_unknown(cloud, ends, work)
        if not (self.plan.steering and self.equation.timed):
            return plain
        # The best control leads where plain paths seldom go, and u is often far smaller there.
        steered = self._worst_unknown(self._steered_cloud(len(cloud.t) // 8), None, work / 2)
        # u may hardly vary along the closed loop, so the plain paths say what is unexplained.
        return _worst([plain, steered._replace(unexplained=0.0)])

    @full_precision()
    def measure_at(self, t: Array, x: Array, work: float) -> FitError:
        """Returns the error over these states, which all count alike."""
        return self._worst_unknown(Cloud(t, x, np.full(len(t), 1 / len(t))), None, work)

    def _worst_unknown(self, cloud: Cloud, ends: Tensor, work: float) -> FitError:
        if not (unknowns := self.equation.unknowns):
            return self._measure(cloud, ends, work)
        found = []
        for number in range(len(unknowns)):
            x, own_ends = (
                None if part is None else unknowns.numbered(part, np.full(len(part), number))
                for part in (cloud.x, ends)
            )
            found.append(
                self._measure(cloud._replace(x=np.asarray(x)), own_ends, work / len(unknowns))
            )
        return _worst(found)

    def _measure(self, cloud: Cloud, ends: Tensor, work: float, is_final: bool = False) -> FitError:
        """Returns ‖e‖ / ‖u‖ and ‖σᵀ∇e‖ / ‖σᵀ∇u‖ over the cloud, for the error e of one unknown."""
        restored = self._restored
        state = self.solution.state(tf.constant(cloud.t), tf.constant(cloud.x), True)[0]
        with np.errstate(all="ignore"):
            values = restored(state.u, cloud.x)
            if not np.isfinite(values).all():
                return FitError(math.inf, math.inf, gradient=math.inf)
            twins, lengths, noise = self._twins(state)
            of_u, of_gradient, final_share = self._mean_squares(cloud, state, twins, lengths, work)
            variation = _variation(cloud, values, self.equation.timed)
            found = np.array([of_u.reported, cloud.weights @ values**2, variation])
            if ends is not None and len(ends):
                v = self.solution.call(self.equation.final_times(ends), ends)
                g, v = (restored(u, ends) for u in (self.equation.terminal(ends), v))
                found += _END_SHARE * np.array([np.mean((g - v) ** 2), np.mean(g**2), np.var(g)])
            squares, size, variation = found
            squares += size * float(np.finfo(self.equation.dtype).eps) ** 2  # u's own rounding
            guess = float(np.max(self.solution.scale_at(cloud.x))) ** 2
            if self.equation.unknowns and size < _ZERO**2 * guess:
                size = variation = guess
            # A solution that hardly depends on x is judged by a hundredth of its size instead.
            ratios = np.sqrt(squares / np.array([size, max(variation, 1e-4 * size)]))
            along = noise * evaluate(self.solution.smooth, state.t, state.x, True).grad_u
            slope = cloud.weights @ np.nan_to_num(np.sum(along, axis=1, dtype=float)) ** 2
            slope = max(slope, 1e-4 * size / self.plan.time_scale) + TINY
            ratios = np.append(ratios, np.sqrt([of_gradient.reported, of_gradient.least] / slope))
        ratios = np.nan_to_num(ratios, nan=np.inf, posinf=np.inf)
        if (
            final_share > _MOST_FINAL_SHARE
        ):  # the residual says nothing of the distance to the right root
            ratios = np.maximum(ratios, 1.0)
        if not squares:
            return FitError(0.0, 0.0, gradient=0.0)
        relative, unexplained, gradient, least_gradient = ratios.tolist()
        may_be_noise = unexplained**2 * of_u.least < WARNING_SHARE**2 * of_u.reported
        if WARNING_SHARE < unexplained < _CLOSE_CALL and may_be_noise and not is_final:
            return self._measure(cloud, ends, _CLOSER_LOOK * work, is_final=True)
        least_gradient = min(least_gradient, _ROUGHEST * unexplained)
        return FitError(relative, unexplained, final_share, gradient, least_gradient)

    def _twins(self, state: State) -> tuple[Array, Array, Tensor]:
        """Returns each point moved along a random noise, the root of that time, and the noise.

        Where there is no noise at all, each coordinate's own unit over the horizon stands in.
        """
        equation, findings = self.equation, self.sampler.findings
        stream = Stream.start(2, CHECK_STEP, tf.range(len(state.x)))
        units = findings.scales.units(state.x)
        noise = equation.diffusion(state, stream.signs(equation.noise_dim, equation.dtype))
        step = _TWIN_STEP
        if not np.any(noise):
            is_stated = np.arange(equation.dim) < equation.stated.dim
            moves = is_stated & (np.asarray(findings.visited.noiseless) == 0)
            noise = stream.signs(equation.dim, equation.dtype) * units
            noise, step = noise * moves / self.plan.time_scale**0.5, _TWIN_STEP_WITHOUT_NOISE
        left = equation.period_end(state.t) - state.t if equation.timed else self.plan.time_scale
        # On a domain, the noise may cross all of it long before the horizon.
        crossing = 2 / (np.abs(noise / units).max(axis=1, keepdims=True) + TINY)
        lengths = step * np.minimum(np.sqrt(np.maximum(left, self.plan.shot_dt)), crossing)
        twins = state.x
        for side in (-1, 1):  # the last one that is within all walls is taken
            moved = equation.wrap(findings.bounds.reflect(state.x + side * lengths * noise))
            is_inside = equation.is_alive(state.t, moved) & ~equation.is_outside(moved)
            twins = tf.where(is_inside, moved, twins)
        return twins.numpy(), lengths[:, 0].astype(float), noise

    def _restored(self, u: Tensor, x: Tensor) -> Array:
        pde = self.equation.pde
        return np.ravel(pde._restored(u.numpy().astype(float)) * np.asarray(pde._factor(x)))

    def _cloud(self) -> tuple[Cloud, Tensor]:
        """Returns points of the trained region, and any points at the horizon."""
        equation, steps = self.equation, self.sampler.steps
        count = min(_CLOUD, self.rows(2), max(2**18 // equation.dim, 128))
        if equation.discount:
            return self._discounted_cloud(count // 8), None
        paths = max(count // (steps + 1), 8)
        points = self._draw(Stream.start(0, CHECK_STEP, tf.range(paths)))
        t, x = points.t.numpy(), points.x.numpy()
        weights = np.ones(len(t))
        if self.plan.transient:  # undoes `Sampler.graded`
            weights *= equation.horizon - t[:, 0] + self.plan.transient
        if equation.has_paths:  # each path's first point is at t = 0
            weights[:paths] = _END_SHARE * weights[paths:].sum() / paths
        alive, ends = self.sampler.is_alive(t, x), points.ends
        if ends is not None:
            # One point in the jump at a wall would count for far more than its share.
            horizon = equation.final_times(ends)
            counts = point_weights(self.solution.inputs, horizon, ends) + 0 * horizon[:, 0]
            ends = ends[counts > _LEAST_WEIGHT]
            if self.sampler.findings.bounds.self_scaled is not None:
                ends = ends[np.isfinite(equation.terminal(ends))[:, 0]]
        t, x, weights = t[alive], x[alive], weights[alive]
        return Cloud(t, x, weights / weights.sum()), ends

    def _own_paths(self, count: int) -> tuple[Array, PathSums]:
        """Returns some starts, and a point of the solution's own path from each."""
        x = self.sampler.stepper.start(Stream.start(0, CHECK_STEP, tf.range(count))).numpy()
        return x, self._paths(min(frame_size(self.equation.noise_dim), 2)).follow(
            0 * x[:, :1], x, 0
        )

    def _steered_cloud(self, count: int) -> Cloud:
        """Returns points of the closed loop."""
        x, found = self._own_paths(count)
        kept = self.sampler.is_alive(found.t, found.x) & np.isfinite(found.x).all(axis=1)
        t, x = np.vstack([0 * x[:1, :1], found.t[kept]]), np.vstack([x[:1], found.x[kept]])
        return Cloud(t, x, np.full(len(t), 1 / len(t)))

    def _discounted_cloud(self, count: int) -> Cloud:
        """Returns points of the solution's own paths, weighted by the discount until them."""
        x, found = self._own_paths(count)
        weights = np.exp(-self.equation.discount * found.t[:, 0], dtype=float)
        kept = (weights >= _FADED) & self.sampler.is_alive(found.t, found.x)
        kept &= np.isfinite(found.x).all(axis=1)
        x, weights = np.vstack([x[:1], found.x[kept]]), np.append(1.0, weights[kept])
        return Cloud(0 * x[:, :1], x, weights / weights.sum())

    def _mean_squares(
        self, cloud: Cloud, state: State, twins: Array, lengths: Array, work: float
    ) -> tuple[MeanSquare, MeanSquare, float]:
        """Returns those of the errors of u and of its slope to the `twins`, and `final_share`."""
        if self.equation.is_at_rest:
            of_u, of_gradient = error_at_rest(self.solution, cloud.x[: self.rows(64)][:1024])
            return MeanSquare(of_u**2, 0.0), MeanSquare(of_gradient**2, 0.0), 0.0
        equation, directions = self.equation, self._directions(cloud)
        # A path from a random time takes half the steps, and one in a domain a few dozen.
        steps = self.steps / 2 + 1 + 8 * self.plan.boundary_layer
        steps = 40 if Steps.are_needed(equation) else steps
        paths = max(int(work / ((directions + 3) * steps)), 64)
        repeats = max(round(paths**0.5 / 3), 4)
        starts = paths // repeats

        # Errors are largest where u is steep or changes fast, so such points are likelier.
        slope = self._restoring_slope(state.u, cloud.x)
        units = self.sampler.findings.scales.units(state.x)
        steepness = np.nan_to_num(np.linalg.norm(state.grad_u * units, axis=1) * slope)
        chances = cloud.weights * (1 + steepness / (steepness @ cloud.weights + TINY))
        chances /= chances.sum()
        chosen = np.searchsorted(np.cumsum(chances), (np.arange(starts) + 0.5) / starts)
        weights = cloud.weights[chosen] / chances[chosen] / starts

        rows, follow = np.repeat(chosen, repeats), self._paths(directions).follow
        batches = np.array_split(rows, -(-2 * len(rows) // self.rows(2 * directions + 2)))
        cap = self._largest_residual(cloud, directions)
        sums = [
            follow(
                np.tile(cloud.t[i], (2, 1)),
                np.vstack([cloud.x[i], twins[i]]),
                n,
                cap=cap,
                twins=len(i),
            )
            for n, i in enumerate(batches)
        ]
        found = np.hstack([self._sums(part).reshape(2, -1) for part in sums])
        errors, of_twins = found.reshape(2, starts, repeats)
        errors *= slope[chosen, None]
        t, x = tf.constant(cloud.t[chosen]), tf.constant(twins[chosen])
        of_twins *= self._restoring_slope(self.solution.call(t, x), x)[:, None]
        slopes = (of_twins - errors) / lengths[chosen, None]
        final_share = float(np.mean([part.final_share for part in sums]))
        return MeanSquare.of(errors, weights), MeanSquare.of(slopes, weights), final_share

    def _restoring_slope(self, u: Tensor, x: Tensor) -> Array:
        """Returns what turns a small error of the trained function into one of the user's u."""
        pde = self.equation.pde
        return np.ravel(pde._restored_slope(u.numpy()) * np.ones(u.shape) * pde._factor(x))

    def _sums(self, paths: PathSums) -> Array:
        """Returns each path's error, halfway from the learned decisions' value to its bound."""
        sums = paths.errors.mean(axis=1) + paths.surplus / 2
        if not (policies := self.equation.playing(Policy)):
            return sums
        rows = slice(None, None, -(-len(sums) // min(256, self.rows(64))))
        gaps = [e.shortfall(self.solution, paths.t[rows], paths.x[rows]) for e in policies]
        # Each gap counts with its path's discount, or remote times would outweigh the rest.
        return sums + np.mean(paths.weight[rows] * sum(gaps)) * paths.lifetime

    def _largest_residual(self, cloud: Cloud, directions: int) -> float:
        """Returns a cap for residuals, since paths may slip through a sampled surface."""
        if self.equation.domain is None or not self.equation.domain.roughness:
            return math.inf
        residuals = self._residuals(cloud, 512, directions)
        return float(np.abs(residuals.mean(axis=0)).max())

    def _residuals(self, cloud: Cloud, count: int, directions: int) -> Array:
        rows = np.linspace(0, len(cloud.t) - 1, min(count, self.rows(2 * directions))).astype(int)
        t, x = tf.constant(cloud.t[rows]), tf.constant(cloud.x[rows])
        stream = Stream.start(1, CHECK_STEP, tf.constant(rows))
        return (
            linearised_residuals(self.solution, t, x, stream, directions)[1].numpy().astype(float)
        )

    def _directions(self, cloud: Cloud) -> int:
        """Two, or enough to take the noise out of the curvature if that is worth its cost."""
        most = min(frame_size(self.equation.noise_dim), _MOST_DIRECTIONS)
        if most <= 2 or self.plan.is_pooled:  # whose residuals have no noise
            return min(most, 2)
        residuals = self._residuals(cloud, 32, most)
        costs = {
            n: (n + 3) * np.mean(residuals.reshape(-1, n, residuals.shape[2]).mean(1) ** 2)
            for n in (2, most)
        }
        return min(costs, key=costs.__getitem__)


def _worst(errors: list[FitError]) -> FitError:
    return FitError(*np.max(errors, axis=0).tolist())


def _variation(cloud: Cloud, values: Array, timed: bool) -> float:
    """The variance of `values` about a smooth function of the time."""
    if not timed:
        return float(cloud.weights @ (values - cloud.weights @ values) ** 2)
    ranks = stats.rankdata(cloud.t[:, 0]) / len(values)
    basis = np.polynomial.legendre.legvander(2 * ranks - 1, 2)
    basis = np.hstack(
        [basis, np.polynomial.legendre.legvander(cloud.t[:, 0] / (cloud.t.max() or 1), 4)]
    )
    root = np.sqrt(cloud.weights)
    trend = basis @ np.linalg.lstsq(basis * root[:, None], values * root, rcond=None)[0]
    return float(cloud.weights @ (values - trend) ** 2)
