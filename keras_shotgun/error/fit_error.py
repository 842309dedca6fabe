"""The size of a solution's error over the trained region.

The product of the sums along two independent paths from a point is an unbiased estimate of the
squared error there.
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
from keras_shotgun.error.derivatives import linearised_residuals
from keras_shotgun.error.steps import MOST_STEPS, Steps
from keras_shotgun.error.walker import PathSums, Walker
from keras_shotgun.findings import TINY
from keras_shotgun.paths.sampler import Sampler
from keras_shotgun.paths.shots import frame_size
from keras_shotgun.problem import State

# No fit may leave 5 % of u's variation unexplained in silence, and the estimate has its own error.
WARNING_SHARE = 0.04
# Points for the norms of u, which they then give to a few per cent.
_CLOUD = 4096
# With fewer, the gap between the bounds on a stopping right would swamp the error.
_STEPS_WITH_OBSTACLE = 128
# A larger frame would take the work that the paths need.
_MOST_DIRECTIONS = 128
# As in `error_table`, each end of the horizon counts for one of a hundred times.
_END_SHARE = 0.01
# Where the discount is 0.002, a value that is still this share of its start has not faded.
_UNFADED = 0.5
# On an infinite horizon, u is wanted until the discount has fallen to this.
_FADED = 0.05
# Of its guessed size: an unknown that is smaller is zero, and judged by that guess.
_ZERO = 3e-3


class FitError(NamedTuple):
    """‖network - u‖ over ‖u‖, and over ‖u - its mean at each time‖: the worst unknown's."""

    relative: float
    unexplained: float
    unfaded: float = 0.0  # as in `PathSums`

    def doubt(self) -> str | None:
        if self.unfaded > _UNFADED:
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


class ErrorEstimator:
    """For one solution, at any stage of its training.

    `rows(calls)` is how many points fit in memory, if each calls the network `calls` times.
    """

    def __init__(self, solution: Solution, sampler: Sampler, rows: Callable[[int], int]) -> None:
        sampler = replace(sampler, for_training=False)
        self.solution, self.sampler, self.rows = solution, sampler, rows
        self.equation, self.plan = sampler.equation, sampler.plan
        steps = min(self.plan.substeps * sampler.steps, MOST_STEPS // 2)
        self.steps = max(8 * (1 + self.plan.boundary_layer), steps)
        if may_stop := bool(self.equation.playing(ExercisePenalty)):
            self.steps = max(self.steps, _STEPS_WITH_OBSTACLE)
        has_jumps = self.equation.dates_of or "knots" in sampler.findings.numbers
        grid = Steps(solution.inputs, self.steps, bool(may_stop or has_jumps))
        self._paths = functools.cache(lambda n: Walker(solution, sampler, n, grid))
        self._draw = sampler.draw if self.plan.substeps < 4 else traced(sampler.draw)

    def prepare(self) -> None:
        """Traces the paths that `measure` will most likely follow."""
        self._paths(min(frame_size(self.equation.noise_dim), 2)).prepare()

    @full_precision()
    def measure(self, work: float) -> FitError:
        """Returns the error, at the cost of about `work` gradients of the network."""
        (cloud, ends), unknowns = self._cloud(), self.equation.unknowns
        if not unknowns:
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
        return FitError(*np.max(found, axis=0).tolist())

    def _measure(self, cloud: Cloud, ends: Tensor, work: float) -> FitError:
        restored = self._restored
        state = self.solution.state(tf.constant(cloud.t), tf.constant(cloud.x), True)[0]
        with np.errstate(all="ignore"):
            values = restored(state.u, cloud.x)
            if not np.isfinite(values).all():
                return FitError(math.inf, math.inf)
            squares, unfaded = self._mean_square_error(cloud, state, work)
            variation = _variation(cloud, values, self.equation.timed)
            found = np.array([squares, cloud.weights @ values**2, variation])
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
        ratios = np.nan_to_num(ratios, nan=np.inf, posinf=np.inf)
        if unfaded > _UNFADED:  # the residual says nothing of the distance to the right root
            ratios = np.maximum(ratios, 1.0)
        return (
            FitError(float(ratios[0]), float(ratios[1]), unfaded) if squares else FitError(0.0, 0.0)
        )

    def _restored(self, u: Tensor, x: Tensor) -> Array:
        pde = self.equation.pde
        return np.ravel(pde._restored(u.numpy().astype(float)) * np.asarray(pde._factor(x)))

    def _cloud(self) -> tuple[Cloud, Tensor]:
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
            ends = ends[counts > 1e-4]
            if self.sampler.findings.bounds.self_scaled is not None:
                ends = ends[np.isfinite(equation.terminal(ends))[:, 0]]
        t, x, weights = t[alive], x[alive], weights[alive]
        return Cloud(t, x, weights / weights.sum()), ends

    def _discounted_cloud(self, count: int) -> Cloud:
        """Returns points of the solution's own paths, weighted by the discount until them."""
        x = self.sampler.stepper.start(Stream.start(0, CHECK_STEP, tf.range(count))).numpy()
        found = self._paths(min(frame_size(self.equation.noise_dim), 2)).follow(0 * x[:, :1], x, 0)
        weights = np.exp(-self.equation.discount * found.t[:, 0], dtype=float)
        kept = (weights >= _FADED) & self.sampler.is_alive(found.t, found.x)
        kept &= np.isfinite(found.x).all(axis=1)
        x, weights = np.vstack([x[:1], found.x[kept]]), np.append(1.0, weights[kept])
        return Cloud(0 * x[:, :1], x, weights / weights.sum())

    def _mean_square_error(self, cloud: Cloud, state: State, work: float) -> tuple[float, float]:
        """Returns it, and `PathSums.unfaded`."""
        equation, directions = self.equation, self._directions(cloud)
        # A path from a random time takes half the steps, and one in a domain a few dozen.
        steps = self.steps / 2 + 1 + 8 * self.plan.boundary_layer
        steps = 40 if Steps.are_needed(equation) else steps
        paths = max(int(work / ((directions + 3) * steps)), 64)
        repeats = max(round(paths**0.5 / 3), 4)
        starts = paths // repeats

        # Errors are largest where u is steep or changes fast, so such points are likelier.
        slope = np.ravel(equation.pde._restored_slope(state.u.numpy()) * np.ones_like(cloud.t))
        slope *= np.ravel(equation.pde._factor(cloud.x))
        units = self.sampler.findings.scales.units(state.x)
        steepness = np.nan_to_num(np.linalg.norm(state.grad_u * units, axis=1) * slope)
        chances = cloud.weights * (1 + steepness / (steepness @ cloud.weights + TINY))
        chances /= chances.sum()
        chosen = np.searchsorted(np.cumsum(chances), (np.arange(starts) + 0.5) / starts)
        weights = cloud.weights[chosen] / chances[chosen] / starts

        rows, follow = np.repeat(chosen, repeats), self._paths(directions).follow
        batches = np.array_split(rows, -(-len(rows) // self.rows(2 * directions + 2)))
        cap = self._largest_residual(cloud, directions)
        sums = [follow(cloud.t[i], cloud.x[i], n, cap=cap) for n, i in enumerate(batches)]
        errors = np.concatenate([*map(self._sums, sums)]).reshape(starts, repeats)
        errors *= slope[chosen, None]
        noise = errors.var(axis=1, ddof=1) / repeats
        # An error that the noise hides is reported as the least that would have shown.
        resolution = math.sqrt(2 * np.sum((weights * noise) ** 2))
        squares = np.maximum(weights @ (errors.mean(axis=1) ** 2 - noise), resolution)
        return float(squares), float(np.mean([part.unfaded for part in sums]))

    def _sums(self, paths: PathSums) -> Array:
        """Returns each path's error, halfway from the learned decisions' value to its bound."""
        sums = paths.errors.mean(axis=1) + paths.surplus / 2
        if not (policies := self.equation.playing(Policy)):
            return sums
        rows = slice(None, None, -(-len(sums) // min(256, self.rows(64))))
        gaps = [e.shortfall(self.solution, paths.t[rows], paths.x[rows]) for e in policies]
        return sums + np.mean(sum(gaps)) * paths.lifetime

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
