"""`Barrier`: paths stop where a level reaches zero, and u has a given value there."""

from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.solution import BuiltIn, Solution
from keras_shotgun.ansatz.walls import layer_width, point_weights, product
from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.error.crossings import AddsToError, Crossing, bridge_depths
from keras_shotgun.findings import TINY, Findings
from keras_shotgun.paths.region import CrowdsPoints
from keras_shotgun.paths.sample import Sample
from keras_shotgun.paths.stepper import MovesPaths, Stepper
from keras_shotgun.pilot.roles import Calibrated, Prepared
from keras_shotgun.pilot.walls import noise_across
from keras_shotgun.plan import Plan
from keras_shotgun.problem import Field, State, gradient_of
from keras_shotgun.problem.coefficients import Coefficient, function_or_number
from keras_shotgun.problem.dates import checked_times
from keras_shotgun.problem.regularity import regularity, regularity_in_time
from keras_shotgun.problem.surface import project_to_zero
from keras_shotgun.problem.term import DatedJump, StoppingRight, Term, Wall
from keras_shotgun.training.blocks import AddsBlocks, Batch, Block, ScalesResiduals, wall_block

# Each facet is a factor of the hard form, and more than this would outweigh the network.
_MOST_FACETS = 512
# The logarithm of the odds spans many units, and a network's output about one.
_ODDS_GAIN = 4.0
# A chance is accurate relative to itself down to the first, and to its gap to one down to the
# second, beyond which float32 has too few digits.
_LEAST_CHANCE, _LEAST_GAP = 1e-12, 1e-3
# The share of training points next to the barriers, and the range of their depths. At a smaller
# depth, float32 would round the level away.
_SHARE_IN_LAYER, _DEPTHS = 0.2, (2e-3, 0.3)
# A level that is exactly zero at a larger share of the points has been clipped.
_TOO_MANY_ZEROS = 0.01
# Of a level's spread: no shot resolves a thinner layer.
_THINNEST_LAYER = 1e-3
# Stopping pays more than the rebate if it does so by this share of u's scale.
_NEGLIGIBLE_EXCESS = 1e-3
# At up to this share of the points, that may come from a failed projection onto the barrier.
_FEW_POINTS = 0.02
# Of a level's spread: facets that differ from it by less are the level, but for rounding.
_FACETS_GAP = 1e-3
# At a larger depth, Newton's method has failed to reach the barrier.
_ON_THE_BARRIER = 1e-3


class Absorption(
    Wall,
    Prepared,
    Calibrated,
    MovesPaths,
    CrowdsPoints,
    BuiltIn,
    ScalesResiduals,
    AddsBlocks,
    AddsToError,
):
    """u meets the barriers by construction (the hard form) if it can, and else through the loss."""

    order = 1

    def levels(self, t: Tensor, x: Tensor) -> list[Tensor]:
        return [self.equation.call(f"{place}.level", t=t, x=x) for place in self.terms]

    def depths(self, t: Tensor, x: Tensor) -> list[Tensor]:
        return [self._smooth_levels(self.state.get("facets"))(t, x) / self.state["level_scales"]]

    def _smooth_levels(self, facets: Tensor) -> Field:
        """Returns all the levels, or else `facets` (2 + dim, k): linear functions of (1, t, x)."""
        if facets is None:
            return lambda t, x: tf.concat(self.levels(t, x), axis=1)
        return lambda t, x: facets[0] + t * facets[1] + x @ facets[2:]

    def _rebates(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.concat([self.equation.call(f"{k}.value", t=t, x=x) for k in self.terms], axis=1)

    def _rebate(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns the value of the barrier whose level is lowest: (n, 1)."""
        if len(self.terms) == 1:
            return self._rebates(t, x)
        lowest = tf.stack([tf.reduce_min(level, axis=1) for level in self.levels(t, x)], axis=1)
        return tf.gather(self._rebates(t, x), tf.argmin(lowest, 1)[:, None], batch_dims=1)

    def value_at_touch(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns what u tends to on a barrier. Whoever may stop does so just before the touch."""
        return self.equation.constrained(t, x, self._rebate(t, x))

    def beyond_walls(self, t: Tensor, x: Tensor, u: Tensor, offset: Tensor) -> Tensor:
        return tf.where(self.equation.is_alive(t, x), u, self._rebate(t, x) - offset)

    def prepare(self, starts: Array | None, draw: Any) -> dict[str, Any]:
        equation = self.equation
        x = tf.constant(equation.pde.x0[None] if starts is None else starts, equation.dtype)
        dead = ~equation.is_alive(tf.zeros_like(x[:, :1]), x).numpy()[:, 0]
        if equation.has_paths and dead.any():
            which = "`x0`" if starts is None else f"Row {dead.argmax()} of `X`"
            raise ValueError(
                f"{which} lies on or beyond the barrier, where u is just its `value`. Start where "
                "`level` is positive, or change the sign of `level`."
            )
        return {}

    def check(self, t: Tensor, x: Tensor) -> None:
        equation, rows = self.equation, np.hstack([t, x])
        for place in self.terms:

            def lowest(rows: Tensor, name: str = f"{place}.level") -> Tensor:
                return tf.reduce_min(equation.call(name, t=rows[:, :1], x=rows[:, 1:]), 1, True)

            values = lowest(tf.constant(rows)).numpy()
            clipped = values.min() == 0 and np.mean(values == 0) > _TOO_MANY_ZEROS
            jumps = regularity(lowest, rows) == "discontinuous"
            if clipped or jumps or "x" not in equation.names[f"{place}.level"]:
                raise ValueError(
                    f"`{place}.level` must depend on x, be continuous in t and x, and turn negative"
                    " beyond the barrier: write `120 - x`, not `x < 120` or `relu(120 - x)`."
                )
        if not np.any(equation.is_alive(t, x)):
            raise ValueError(
                "The whole `domain` lies beyond the barrier. Change the sign of `level`."
            )

    def solution_variance(self, t: Tensor, x: Tensor, level: float, variance: Array) -> Array:
        # As for a domain's surface: u is near the given value in a small part of the region.
        return variance + 0.1 * np.mean((self._rebate(t, x).numpy().astype(float) - level) ** 2)

    def calibrate(self, plan: Plan, findings: Findings, sample: Sample) -> tuple[Plan, Findings]:
        """The hard form needs smooth values, and smooth levels or facets that the noise moves."""
        equation, scales = self.equation, findings.scales
        t, x = tf.constant(sample.t), tf.constant(sample.x)

        def is_smooth(function: Field) -> bool:
            return regularity_in_time(function, sample.t, sample.x) in ("smooth", "constant")

        smooth = is_smooth(self._smooth_levels(None))
        facets = self._facets(sample) if not smooth and len(self.terms) == 1 else None
        levels = self._smooth_levels(facets)
        moved = noise_across(levels, sample, scales) * plan.time_scale**0.5
        spread = np.std(levels(t, x), axis=0) + TINY
        noisy = moved > _THINNEST_LAYER * spread
        hard = (smooth or facets is not None) and noisy.all() and is_smooth(self._rebates)
        if hard and equation.playing(StoppingRight):
            # If stopping just before a touch pays more at over a few points, u has another limit.
            feet = project_to_zero(lambda x: equation.lowest_level(t, x), x, scales.units(x))
            excess = np.max(equation.obstacles(t, feet), axis=0) - self._rebate(t, feet)
            hard = np.mean(excess > _NEGLIGIBLE_EXCESS * scales.u_scale[0]) <= _FEW_POINTS
        plan = plan.with_term_options(barrier_form="hard" if hard else "soft")
        numbers = {"level_scales": np.where(noisy, moved, spread), "facets": facets}
        if (
            hard
            and plan.scaling
            and facets is None
            and (values := self._two_values(sample)) is not None
        ):
            plan, numbers["barrier_values"] = (
                plan.with_term_options(barrier_form="logistic"),
                values,
            )
            sizes = {"u_trend": np.full((1, 1), values.min()), "u_scale": np.ptp(values)[None] / 2}
            findings = replace(findings, scales=replace(scales, **sizes))
        return replace(plan, boundary_layer=equation.timed), findings.with_numbers(numbers)

    def _facets(self, sample: Sample) -> Array | None:
        """Returns a few linear functions whose least is the level, if there are such."""
        rows, lowest = np.hstack([sample.t, sample.x]), self.equation.lowest_level
        found = gradient_of(lambda rows: lowest(rows[:, :1], rows[:, 1:]), tf.constant(rows))
        level, slopes = (part.numpy().astype(float) for part in found)
        planes = np.hstack([level - np.sum(slopes * rows, 1, keepdims=True), slopes])
        # Where two facets tie, as they may at x0, the slope is their mean. Such points come first.
        later = planes[sample.paths.shape[1] :]
        facets = later[np.unique(later[:, 1:].round(9), axis=0, return_index=True)[1]].T
        if facets.shape[1] > min(_MOST_FACETS, len(later) // 4):  # a curved level has no repeats
            return None
        least = self._smooth_levels(facets)(sample.t, sample.x).min(axis=1, keepdims=True)
        agrees = np.abs(least - level).max() < _FACETS_GAP * level.std()
        return facets.astype(sample.x.dtype) if agrees else None

    def after_step(
        self, stepper: Stepper, before: State, dt: Tensor, x: Tensor, stream: Stream
    ) -> Tensor:
        """Mirrors a path along the noise that moves the level, which keeps the law of the rest."""
        if not stepper.rebounds:
            return x
        equation, t = self.equation, before.t + dt
        for _ in range(2):  # in a corner, one mirror leads beyond the other wall
            level, slope = gradient_of(lambda x: equation.lowest_level(t, x), x)
            z = equation.transposed_diffusion(before, slope)
            depth = tf.math.divide_no_nan(level, tf.reduce_sum(tf.square(z), 1, keepdims=True))
            mirrored = stepper.bounds.confine(x - 2 * equation.diffusion(before, depth * z))
            x = tf.where(level > 0, x, mirrored)
        return tf.where(equation.is_alive(t, x), x, before.x)

    def hard_form(self, inputs: Inputs, t: Tensor, x: Tensor, u: Tensor, offset: Tensor) -> Tensor:
        """value + Π erf(depth / width) (u - value). Saved solvers depend on this formula.

        It goes on smoothly beyond a barrier, so that no shot meets the kink that u has there.
        """
        if self.state["barrier_form"] == "logistic":
            return self._logistic_form(inputs, t, x, u)
        if self.state["barrier_form"] != "hard":
            return u
        (depths,), value = self.depths(t, x), self._rebates(t, x)
        if len(self.terms) > 1:  # each value counts alone on its own barrier
            sizes = [level.shape[1] for level in self.levels(t, x)]
            away = tf.concat([product(part) for part in tf.split(tf.math.erf(depths), sizes, 1)], 1)
            near = 1 / (tf.square(away) + 1e-8)
            value = tf.reduce_sum(near * value, 1, True) / tf.reduce_sum(near, 1, True)
        value -= offset
        return value + product(tf.math.erf(depths / layer_width(inputs, t))) * (u - value)

    def _two_values(self, sample: Sample) -> Array | None:
        """Returns each barrier's value, if u is a chance of ending at one of two values, rescaled.

        By the maximum principle, u then lies between them.
        """
        equation = self.equation
        is_steady = not (equation.timed or equation.has_paths or equation.has("source"))
        if not is_steady or equation.has_surface or len(equation.effects) > 1:
            return None
        values = self._rebates(tf.constant(sample.t), tf.constant(sample.x)).numpy()
        return values[0] if len(np.unique(values)) == 2 and np.all(values == values[0]) else None

    def _distances(self, t: Tensor, x: Tensor) -> list[Tensor]:
        """Returns factors that vanish on the barriers of the lower value, and on the others."""
        sizes, values = (
            [level.shape[1] for level in self.levels(t, x)],
            self.state["barrier_values"],
        )
        parts = tf.split(tf.math.erf(self.depths(t, x)[0] / 2**0.5), sizes, axis=1)
        factors, is_low = tf.concat([*map(product, parts)], axis=1), values == tf.reduce_min(values)
        return [product(tf.where(marks, factors, 1)) for marks in (is_low, ~is_low)]

    def _logistic_form(self, inputs: Inputs, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """u less the lower value, where the network gives the logarithm of the odds of the higher.

        So u stays between the two, and a small chance keeps its digits. Saved solvers depend on it.
        """
        logarithm = tf.clip_by_value(_ODDS_GAIN * u / inputs.scales.u_scale, -60, 60)
        from_low, from_high = self._distances(t, x)
        high, low = from_low * tf.exp(logarithm / 2), from_high * tf.exp(-logarithm / 2)
        # Only beyond a barrier, where a shot may land, does the second bound hold.
        total = tf.maximum(high + low, (tf.abs(high) + tf.abs(low)) / 2 + TINY)
        return 2 * inputs.scales.u_scale * high / total

    def residual_factor(self, inputs: Inputs, state: State) -> Tensor:
        """In the logistic form, returns what turns u's residual into that of the log odds."""
        if self.state["barrier_form"] != "logistic":
            return 1.0
        chance = (state.u - inputs.scales.u_trend[0]) / (2 * inputs.scales.u_scale)
        from_low, from_high = map(tf.abs, self._distances(state.t, state.x))
        small = from_low / (tf.abs(chance) + _LEAST_CHANCE)
        return (small * (from_high + _LEAST_GAP) / (tf.abs(1 - chance) + _LEAST_GAP))[:, 0] / 4

    def crowded(self, t: Tensor, x: Tensor, units: Tensor, stream: Stream) -> Tensor:
        """In the logistic form, moves some points to within a small depth of the nearest barrier.

        Any multiple of a chance, plus any constant, solves the equation too. It meets the barriers
        only through a thin layer, and without points in that layer it would have no loss.
        """
        if self.state.get("barrier_form") != "logistic":
            return x
        chance, exponent = tf.split(stream.uniform(2, x.dtype.name), 2, axis=1)
        wanted = _DEPTHS[0] * (_DEPTHS[1] / _DEPTHS[0]) ** exponent

        def excess(x: Tensor) -> Tensor:
            return tf.reduce_min(self.depths(t, x)[0], axis=1, keepdims=True) - wanted

        near = project_to_zero(excess, x, units)
        is_found = (tf.abs(excess(near)) < wanted / 2) & ~self.equation.is_outside(near)
        return tf.where(is_found & (chance < _SHARE_IN_LAYER), near, x)

    def blocks(self, batch: Batch) -> list[Block]:
        """The gap at the foot of each training point, as far as paths may get there."""
        if self.state["barrier_form"] != "soft":
            return []
        inputs, t, x = batch.solution.inputs, batch.points.t, batch.points.x

        def depth(x: Tensor) -> Tensor:
            return tf.reduce_min(self.depths(t, x)[0], axis=1, keepdims=True)

        feet = project_to_zero(depth, x, inputs.scales.units(x))
        found = tf.abs(depth(feet)) < _ON_THE_BARRIER
        feet = tf.where(found, feet, x)
        weights = (tf.cast(found, x.dtype) * tf.exp(-tf.square(depth(x))))[:, 0]
        weights *= point_weights(inputs, t, feet, on_wall=True)
        gaps = batch.solution.call(t, feet) - self.value_at_touch(t, feet)
        return [wall_block("barrier", inputs, gaps, weights)]

    def during_step(
        self, solution: Solution, before: State, dt: Tensor, step: Crossing, stream: Stream
    ) -> Crossing:
        """A path that touches a barrier stops, and adds the network's gap there."""
        equation = self.equation

        def levels(t: Tensor, x: Tensor) -> Tensor:
            return tf.concat(self.levels(t, equation.wrap(x)), axis=1)

        draws = stream.fork(3).fork(1)
        depth, _, t, at = bridge_depths(equation, levels, before, dt, step.free, draws)
        units = solution.inputs.scales.units(at)
        at = project_to_zero(lambda x: tf.reduce_min(levels(t, x), 1, True), at, units)
        gap = self.value_at_touch(t, equation.wrap(at)) - solution.call(t, at)
        touched = tf.reduce_any(depth > 0, axis=1, keepdims=True)
        return step._replace(stopped=step.stopped | touched, gain=tf.where(touched, gap, step.gain))


class KnockOut(DatedJump):
    """A barrier that is looked at on dates. Training paths ignore it, and so cover both sides."""

    def _lowest(self, place: str, t: Tensor, x: Tensor) -> Tensor:
        return tf.reduce_min(self.equation.call(f"{place}.level", t=t, x=x), 1, keepdims=True)

    def value_before(self, place: str, state: State) -> Tensor:
        rebate = self.equation.call(f"{place}.value", t=state.t, x=state.x)
        return tf.where(self._lowest(place, state.t, state.x) > 0, state.u, rebate)

    def check(self, t: Tensor, x: Tensor) -> None:
        for place in self.terms:
            if not np.any(self._lowest(place, t, x) > 0):
                raise ValueError(
                    f"`{place}.level` is not positive on any of the pilot's paths, so the first "
                    "date would end them all. Change its sign."
                )


class Barrier(Term):
    """The equation holds while level(t, x) > 0. Where it is not, u = value(t, x).

    Args:
        level: A function that may name `t` and `x`, and passes through zero with a slope. It
            returns (n,), or (n, k) for k levels that must all be positive.
        value: The rebate, paid at the touch: a number, or a function that may name `t` and `x`.
            Default: zero.
        times: The only dates on which it is looked at, with the horizon if that is one. None is
            at all times.
    """

    _effect = Absorption

    def __init__(self, level: Any, value: Any = None, times: Any = None) -> None:
        if not callable(level):
            raise TypeError(
                f"`level` must be a function that is positive where paths live, such as "
                f"`lambda x: 120 - x`; got {level!r}."
            )
        value = function_or_number("value", 0.0 if value is None else value)
        if times is not None:
            times = checked_times(times, " Leave it out to watch the barrier at all times.")
        super().__init__(level=level, value=value, times=times)
        if times is not None:
            object.__setattr__(self, "_effect", KnockOut)

    def _coefficients(self) -> list[Coefficient]:
        return [
            Coefficient("level", self.level, ("t", "x"), "columns"),
            Coefficient("value", self.value, ("t", "x"), "value"),
        ]
