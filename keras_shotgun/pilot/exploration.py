"""Finds where paths go before a wall ends them, even if reaching it is a rare event.

This is the weighted ensemble of Huber and Kim (1996). Walkers are sorted into bins by how near they
are to a wall, and are split and merged so that each bin holds as many. So they cover the way over a
barrier as densely as the well, and their weights still give the true law. A walker that ends
starts again.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor, traced
from keras_shotgun.findings import TINY, PathBounds
from keras_shotgun.paths.sample import Sample
from keras_shotgun.paths.stepper import Stepper
from keras_shotgun.pilot import motion
from keras_shotgun.pilot.lifetime import discount_rates
from keras_shotgun.pilot.sample import first_points
from keras_shotgun.pilot.scales import crossing_time
from keras_shotgun.problem import PDEAdapter, State, gradient_of, surface
from keras_shotgun.problem.term import Wall

# Bins for each wall. With these, the chance of going on to the next is fair for barriers of 25 kT.
_BINS = 24
# The walkers in few dimensions, and their coordinates in many.
_WALKERS, _COORDINATES = 1536, 2**16
# Steps between two resamplings; and the fewest and the most resamplings.
_STEPS, _FEWEST_ROUNDS, _MOST_ROUNDS = 8, 400, 3000
# Rounds that follow each other are much alike, so no more than these are kept.
_KEPT_ROUNDS = 300
# A run lasts so many times as long as the first walker took to reach every wall.
_PATIENCE = 8
# In a step, the drift changes by at most this share, and the noise crosses this share of a bin.
_STIFFNESS, _SHARE_OF_BIN = 0.25, 0.5
# The points that are kept, in few dimensions, and their coordinates in many.
_POOL, _POOL_COORDINATES = 2**14, 2**20
# Training looks where this much more noise would lead, since a network is poorest at the edge.
_HEAT = 1.2
# To measure a lifetime to about 3 %, steps are so many times shorter, and a run so much longer.
_FINENESS = 2
# In units of a step's noise: a wall that is looked at only after each step acts as if it were so
# much farther away (Broadie, Glasserman and Kou, 1997).
_OVERSHOOT = 0.5826
# Walkers whose spread still grows by this factor late in a run will never settle.
_SPREADING = 1.3
# Beyond this, squares would overflow in float32.
_FARTHEST = 1e15
# Paths are long-lived if they last so many times as long as the noise takes to cross the region.
_LONG_LIFE = 10.0
# Up to so many sides each get their own bins. More share them, or the bins would be empty.
_FEW_SIDES = 4


class Run(NamedTuple):
    """The walkers (rounds, count, dim) of the later rounds, their weights, and the rate of ends."""

    x: Array
    weights: Array
    rate: float


def needs_exploring(equation: PDEAdapter, starts: Array | None) -> bool:
    """Returns whether only walls end the paths, and no finite domain says where those go."""
    if equation.domain:
        return not equation.domain.is_finite
    if equation.timed or not equation.playing(Wall):
        return False
    return not np.any(discount_rates(equation, first_points(equation, PathBounds(starts), 64)) > 0)


def explored(equation: PDEAdapter, starts: Array | None) -> PDEAdapter:
    """Returns the equation on the region that paths from the starts visit."""
    if equation.coupled:
        raise ValueError(
            "Where the paths go depends on u, so the solver cannot find the region by itself. Pass "
            "a finite `domain`."
        )
    run = _Ensemble(equation, starts, _HEAT).run()
    pool = _drawn(run.x, np.ones(run.weights.shape))
    return equation.calibrated({**equation.term_state, "explored": tf.constant(pool)})


def with_occupation(sample: Sample) -> Sample:
    """Adds what a simulation finds, if u is a sum over the long life of a path.

    That is the mean "lifetime" from the "lifetime_starts", the mean "lifetime_sum" of the source
    over it, and points that are "occupied" as the paths spend their time.
    """
    equation = sample.equation
    is_open = not equation.has_surface or "explored" in equation.term_state
    has_walls = equation.has_surface or equation.playing(Wall)
    is_steady = not (equation.timed or equation.has_paths or equation.coupled or equation.unknowns)
    is_sum = equation.has("source") and {*equation.names["source"]} <= {"x"}
    if (
        not (is_open and has_walls and is_steady and is_sum)
        or equation.has_decisions
        or equation.ranges
    ):
        return sample
    ensemble = _Ensemble(equation, sample.bounds.starts, 1.0, _FINENESS)
    x, weights, rate = ensemble.run()
    if not 0 < _LONG_LIFE * crossing_time(equation, sample) * rate < 1:
        return sample
    occupied = _drawn(x, weights)[::4]
    sums = -equation.source(State(0 * occupied[:, :1], occupied)).numpy().mean(axis=0) / rate
    found = {"occupied": occupied, "lifetime": np.array([1 / rate]), "lifetime_sum": sums}
    found["lifetime_starts"] = np.unique(ensemble.starts, axis=0)
    return replace(sample, equation=equation.calibrated({**equation.term_state, **found}))


def _drawn(x: Array, weights: Array) -> Array:
    count, x = min(_POOL, _POOL_COORDINATES // x.shape[2]), x.reshape(-1, x.shape[2])
    return np.random.default_rng(0).permutation(x[_evenly(weights.ravel(), count, 0.5)])


def _evenly(weights: Array, count: int, offset: float) -> Array:
    """Returns rows in proportion to their `weights`, by systematic resampling."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals, (np.arange(count) + offset) / count * totals[-1])


class _Ensemble:
    def __init__(
        self, equation: PDEAdapter, starts: Array | None, heat: float, fineness: int = 1
    ) -> None:
        self.fineness = fineness
        self.equation, self.rng = equation, np.random.default_rng(0)
        count, bounds = (
            int(np.clip(_COORDINATES // equation.dim, 256, _WALKERS)),
            PathBounds(starts),
        )
        stream = Stream.start(0, 0, tf.range(count))
        self.starts = Stepper(equation, bounds).start(stream).numpy()
        if equation.pde.domain and equation.pde.domain.is_finite:
            self.starts = first_points(equation, bounds, count)[:count]
        self.starts = self.starts[self._levels(tf.constant(self.starts)).numpy().min(axis=1) >= 0]
        if not len(self.starts):
            raise ValueError(
                "`x0` lies beyond a barrier or outside the `domain`. Start within them, or change "
                "the sign of `level`."
            )
        self.starts = np.resize(self.starts, (count, equation.dim))
        positive = motion.positive_coordinates(equation, self.starts, self.rng)
        bounds = PathBounds(starts, positive if positive.any() else None)
        self.stepper = Stepper(equation, bounds, rebounds=False, noise_factor=heat)
        self._advance, self._rates = traced(self._steps), traced(self._local_rates)

    def _levels(self, x: Tensor) -> Tensor:
        """Returns the distance to each wall in its own units: (n, walls)."""
        equation, t = self.equation, tf.zeros_like(x[:, :1])
        levels = [level for wall in equation.playing(Wall) for level in wall.levels(t, x)]
        if equation.domain and equation.has_surface:
            gaps = equation.domain.gaps(x)
            levels += tf.split(gaps, gaps.shape[1] if gaps.shape[1] <= _FEW_SIDES else 1, axis=1)
        return tf.stack([tf.reduce_min(level, axis=1) for level in levels], axis=1)

    def _steps(self, x: Tensor, dt: Tensor, number: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the walkers after a round, whether each has ended, and their levels."""
        equation, stepper, t = self.equation, self.stepper, tf.zeros_like(x[:, :1])
        stream = Stream.start(3, number, tf.range(x.shape[0]))

        def step(index: Tensor, x: Tensor, ended: Tensor) -> tuple[Tensor, ...]:
            own = stream.fork(index)
            state = State(t, x, control=equation.control(x, stream.fork(-2)))
            moved = stepper.step(state, t + dt, stepper.increment(own, t + dt))
            moved = stepper.after_step(state, t + dt, moved, own)
            farthest = self._towards_wall(state._replace(x=moved), dt)
            ends = ~equation.is_alive(t, farthest)
            if equation.domain and equation.has_surface:
                ends |= equation.is_outside(farthest) & surface.stops(equation, t, farthest)
                moved = equation.domain.confine(moved)
            return index + 1, tf.where(ended, x, moved), ended | ends

        _, x, ended = tf.while_loop(lambda index, *_: index < _STEPS, step, (0, x, t > 0))
        return x, ended[:, 0], self._levels(x)

    def _towards_wall(self, state: State, dt: Tensor) -> Tensor:
        """Returns the points, moved as far towards the nearest wall as paths get between steps."""
        slope = gradient_of(lambda x: tf.reduce_min(self._levels(x), 1, keepdims=True), state.x)[1]
        noise = self.equation.transposed_diffusion(state, slope)
        steepest = tf.math.divide_no_nan(noise, tf.norm(noise, axis=1, keepdims=True))
        return state.x - _OVERSHOOT * tf.sqrt(dt) * self.equation.diffusion(state, steepest)

    def _local_rates(self, x: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """Returns how fast the drift changes, and each level's variance in a unit of time."""
        equation, state = self.equation, State(tf.zeros_like(x[:, :1]), x)
        dw = Stream.start(4, 0, tf.range(x.shape[0])).normal(equation.noise_dim, equation.dtype)
        noise, drift = equation.diffusion(state, tf.sqrt(dt) * dw), equation.drift(state)
        variances = (
            tf.reduce_mean(tf.square(self._levels(x + noise) - self._levels(x)), axis=0) / dt
        )
        move, length = noise, tf.norm(noise, axis=1, keepdims=True) + TINY
        for _ in range(4):  # the power method, on differences of the drift
            change = equation.drift(state._replace(x=x + move)) - drift
            size = tf.norm(change, axis=1, keepdims=True)
            move = change * (length / (size + TINY))
        return size / length, variances

    def _step_length(self, x: Array, reaches: Array, dt: float) -> float:
        stiffness, variances = self._rates(tf.constant(x), tf.constant(dt, x.dtype))
        rate = np.nanquantile(stiffness, 0.9) / _STIFFNESS
        rate = max(rate, np.nanmax(variances / (_SHARE_OF_BIN * reaches / _BINS) ** 2) / _STEPS)
        return float(np.clip(1 / (self.fineness * rate + TINY), dt / 100, 100 * dt))

    def run(self) -> Run:
        """Moves and resamples the walkers, until well after the first has come near every wall."""
        equation, x = self.equation, self.starts
        weights, first_levels = np.full(len(x), 1 / len(x)), self._levels(tf.constant(x)).numpy()
        levels, reaches, dt = first_levels, first_levels.mean(axis=0) + TINY, 1e-4
        for _ in range(4):
            dt = self._step_length(x, reaches, dt)
        history: list[tuple[Array, Array, float, float]] = []
        last, reached = _MOST_ROUNDS, np.zeros(levels.shape[1], bool)
        while (number := len(history)) < last:
            if number % 16 == 0:
                # The bins of a wall reach as far from it as most of the weight lies.
                rows = _evenly(weights, len(x), 0.5)
                reaches = np.maximum(np.quantile(levels[rows], 0.9, axis=0), reaches / 2)
                dt = min(self._step_length(x, reaches, dt), (equation.horizon or np.inf) / 400)
            given = tf.constant(x), tf.constant(dt, x.dtype), tf.constant(number)
            x, ended, levels = (part.numpy() for part in self._advance(*given))
            if not np.abs(x).max() < _FARTHEST:
                raise ValueError(_NEVER_END)
            reached |= np.any(levels < reaches / _BINS, axis=0)
            if last == _MOST_ROUNDS and reached.all():
                last = int(
                    np.clip(_PATIENCE * number, self.fineness**2 * _FEWEST_ROUNDS, _MOST_ROUNDS - 1)
                )
            lost = weights @ ended
            if equation.timed:  # the walkers live for about the horizon
                ended = ended | (self.rng.random(len(x)) < _STEPS * dt / equation.horizon)
            x, levels = (
                np.where(ended[:, None], *pair)
                for pair in ((self.starts, x), (first_levels, levels))
            )
            rows, weights = self._resampled(levels / reaches, weights)
            x, levels = x[rows], levels[rows]
            history.append((x, weights, lost, _STEPS * dt))
        later = history[len(history) // 4 :]
        kept_x, kept_weights, _, _ = zip(*later[:: -(-len(later) // _KEPT_ROUNDS)], strict=True)
        losses = sum(lost for _, _, lost, _ in later)
        found = Run(np.array(kept_x), np.array(kept_weights), losses / sum(r[3] for r in later))
        if not (equation.timed or equation.playing(Wall) and reached.any() or losses):
            raise ValueError(_NEVER_END)
        if not equation.timed and equation.has("source") and _is_spreading(found):
            raise ValueError(_NEVER_END)
        return found

    def _resampled(self, shares: Array, weights: Array) -> tuple[Array, Array]:
        """Returns the rows that go on, and their weights. Each bin keeps its total."""
        bins = shares.argmin(axis=1) * (_BINS + 1) + (shares.min(axis=1).clip(0, 1) * _BINS).astype(
            int
        )
        order, totals = np.argsort(bins, kind="stable"), np.bincount(bins, weights)
        rows = order[_evenly(weights[order] / totals[bins[order]], len(bins), self.rng.random())]
        return rows, totals[bins[rows]] / np.bincount(bins[rows])[bins[rows]]


def _is_spreading(run: Run) -> bool:
    def spreads(x: Array, weights: Array) -> Array:
        return x.reshape(-1, x.shape[2])[_evenly(weights.ravel(), 4096, 0.5)].std(axis=0)

    parts = zip(*(np.array_split(part, 3)[::2] for part in run[:2]), strict=True)
    early, late = (spreads(*part) for part in parts)
    return bool(np.any(late > _SPREADING * early))


_NEVER_END = (
    "With `horizon=None` and no discount in `source`, every path must end at a wall, in a finite "
    "mean time. These paths wander off or never get there, so u may be infinite. Add a `Barrier` "
    "or a side that stops them, or pass a `horizon` or a finite `domain`."
)
