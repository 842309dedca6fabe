"""The residual blocks of a model, linearised in the weights of its profiles.

Each residual reads P at a point only through its value and its derivatives there. A tape gives its
slopes in those, whatever the terms and conditions, and the chain rule those in the weights. Where a
term reads u at other points, that part is held at the current weights.
"""

import functools
from dataclasses import replace
from typing import Any

import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.profiles import Basis, root_time_left
from keras_shotgun.ansatz.solution import ExercisePenalty, Solution
from keras_shotgun.basics import Stream, Tensor, traced
from keras_shotgun.basics.tracing import unless_unsupported
from keras_shotgun.error import tap_motion
from keras_shotgun.error.derivatives import Jet, linearised_residuals
from keras_shotgun.error.tap_motion import Motion, wide
from keras_shotgun.paths.sampler import Points
from keras_shotgun.paths.shots import frame_size
from keras_shotgun.problem import Field, State
from keras_shotgun.training.blocks import Batch, Block, condition_blocks, term_blocks
from keras_shotgun.training.interfaces import TrainedModel
from keras_shotgun.training.least_squares import Rows
from keras_shotgun.training.weighting import interior_weights

# A larger frame for the network's curvature would cost more than its noise does.
_MOST_DIRECTIONS = 32
# Up to so many shots would not repay compiling them with XLA.
_SHOTS_TO_COMPILE = 4


class Linearisation:
    """For profiles beside a model's network times `gain`, or beside no network if that is None."""

    def __init__(self, model: TrainedModel, inputs: Inputs, gain: Tensor) -> None:
        self.solution, self.inputs, self.gain = model.solution, inputs, gain
        equation, plan = inputs.equation, inputs.plan
        # With nothing curved but P, one shot gives the rest exactly.
        is_flat = gain is None and not equation.effects and plan.terminal_form == "soft"
        self.directions = 1 if is_flat else min(frame_size(equation.noise_dim), _MOST_DIRECTIONS)
        if plan.kinked_taps and not plan.transient:
            # Just before the horizon a kink is narrow, and few points would fall within it.
            plan = replace(plan, transient=equation.horizon / 32)
        self.sampler = replace(model.sampler, equation=equation, plan=plan)
        self._draw = functools.cache(lambda shape: traced(self._points))
        self._shapes = functools.cache(
            lambda *kind: traced(functools.partial(self._factors, kind[:2]), reduce_retracing=True)
        )
        by_noise = functools.partial(tap_motion.by_noise, Basis(inputs, 0, 1), count=plan.tap_shots)
        self._by_noise = traced(by_noise)
        if model.allows_xla and plan.tap_shots > _SHOTS_TO_COMPILE:
            self._by_noise = unless_unsupported(traced(by_noise, jit_compile=True), self._by_noise)

    def _profiles(self, weights: Tensor) -> Field:
        return functools.partial(Basis.of(self.inputs, weights).total, weights)

    def _with(self, profiles: Field) -> Solution:
        return self.solution.with_profiles(profiles, self.gain, self.inputs)

    def _points(self, weights: Tensor, stream: Stream, noise: Tensor) -> Points:
        solution = self._with(self._profiles(weights))
        sampler = replace(self.sampler, field=solution.call, noise_factor=noise)
        # The gap to g is cheap, and with one end a path it would be the last thing to be learned.
        return sampler.covering(stream, lambda t, x: solution.state(t, x, True)[0], 4)

    def rows(self, weights: Tensor, stream: Stream, share: float, noise: float) -> list[Rows]:
        """Returns the blocks on one path for each row of `stream`, which are a `share` of all.

        The paths have `noise` times the equation's noise.
        """
        equation, self._basis = self.inputs.equation, Basis.of(self.inputs, weights)
        weights = tf.constant(weights, equation.dtype)
        # Paths that do not read u are traced once for all degrees.
        reads_u = equation.coupled or self.inputs.plan.steering
        read = weights if reads_u else weights[:4, :, :1]
        points = self._draw(tuple(read.shape))(read, stream, tf.constant(noise, equation.dtype))
        profiles = self._profiles(weights)
        interior, state = self._interior(profiles, points, share)
        return [interior, *self._conditions(profiles, points, state, share)]

    def _interior(self, profiles: Field, points: Points, share: float) -> tuple[Rows, State]:
        solution, inputs, stream = self._with(profiles), self.inputs, points.stream
        t = inputs.equation.shot_start(points.t, 1e-5 * inputs.plan.time_scale)
        jet = Jet.of(profiles, t, points.x)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(jet[2:])
            state, residuals, *_ = linearised_residuals(
                solution, t, points.x, stream, self.directions, jet=jet
            )
            residual = tf.reduce_mean(residuals, axis=(0, 1))
            for right in inputs.equation.playing(ExercisePenalty):
                of_terms, centre, field = 0.0, state.u - solution.offset, solution.extended
                if inputs.equation.is_nonlocal:
                    of_terms = inputs.equation.generator(field, state, centre, stream, 1, False)[0]
                shots = solution.shots(state, stream, 2)
                residual += right.penalty(inputs, state, shots, inputs.plan.shot_dt, of_terms)
        slopes = tape.gradient(residual, jet[2:], unconnected_gradients="zero")
        weights = interior_weights(inputs, points, state, True) * solution.residual_unit**2
        return self._rows(residual, weights * share, [(jet, slopes)], state, stream), state

    def _conditions(
        self, profiles: Field, points: Points, state: State, share: float
    ) -> list[Rows]:
        """Returns the rows of the gaps to g and to the conditions, and of the terms' own blocks."""
        jets, equation = [], self.inputs.equation
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:

            def recorded(t: Tensor, x: Tensor) -> Tensor:
                with tape.stop_recording():
                    jets.append(jet := Jet.of(profiles, *map(tf.identity, (t, x))))
                tape.watch(jet[2:])
                return jet.tangent(t, x)

            solution, end = self._with(recorded), None
            if points.ends is not None and self.inputs.plan.terminal_form == "soft":
                end = solution.state(equation.final_times(points.ends), points.ends, False)[0]
            batch = Batch(solution, self.sampler, points, state, None, None, None)
            blocks: list[Block] = condition_blocks(solution, end, points)
            blocks += term_blocks(batch)
        found = []
        for block in blocks:
            slopes = [tape.gradient(block.residuals, jet[2:]) for jet in jets]
            read = [
                (
                    jet,
                    [
                        tf.zeros_like(p) if s is None else s
                        for s, p in zip(parts, jet[2:], strict=True)
                    ],
                )
                for jet, parts in zip(jets, slopes, strict=True)
                if any(part is not None for part in parts)
            ]
            found.append(self._rows(block.residuals[0], block.weights * share, read))
        return found

    def _rows(
        self,
        residual: Tensor,
        weights: Tensor,
        read: list[tuple[Jet, Any]],
        state: State | None = None,
        stream: Stream | None = None,
    ) -> Rows:
        """`read` holds the jets that the residual read, with its slopes in their parts."""
        root = tf.sqrt(wide(weights + tf.zeros_like(residual)) / len(residual))[:, None]
        factors, target = [], -wide(residual)[:, None]
        for jet, slopes in read:
            slopes = [wide(part) for part in slopes]
            for slope, part in zip(slopes, jet[2:], strict=True):
                target += tf.reduce_sum(slope * wide(part), axis=1, keepdims=True)
            level, by_time, direction = (root * slope for slope in slopes)
            basis, t, x = self._basis, wide(jet.t), wide(jet.x)
            motion = Motion(tap_motion.along(basis, t, x, by_time, direction))
            if state is not None:  # P's curvature enters with the same factor as its change in time
                means, *squares = (by_time * part for part in self._by_noise(state, stream))
                motion = Motion(motion.means + means, *squares)
            slopes = [level, None if state is None else by_time]
            factors += self._shapes(*basis[1:], state is None)(
                t, basis.variables(t, x), slopes, motion
            )
        return Rows([(a.numpy(), b.numpy()) for a, b in factors], (root * target).numpy()[:, 0])

    def _factors(
        self, degrees: tuple[int, int], t: Tensor, columns: Tensor, slopes: Any, motion: Motion
    ) -> list[tuple[Tensor, Tensor]]:
        """Returns those of `Rows`, for the residual's `slopes` in P and in dP/dt."""
        basis, (level, by_time) = Basis(self.inputs, *degrees), slopes
        factors = [
            (tf.concat(tap_motion.applied(basis, columns, level, motion), 1), basis.clock(t))
        ]
        if by_time is not None and basis.times > 1:
            p, own, m = basis.split(columns, 1.0)
            shapes = tf.concat([own, *(m * curve for curve in basis.curves(p))], axis=1)
            step = 1e-5 * self.inputs.plan.time_scale * root_time_left(self.inputs, t) ** 2
            rates = (basis.clock(t + step) - basis.clock(t - step)) / (2 * step)
            factors.append((shapes, by_time * rates))
        return factors
