"""`Integral`: the source gains a mean over other points y, at which it may read u."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.solution import BuiltIn, Solution
from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.error.crossings import AddsToError, Crossing
from keras_shotgun.findings import TINY, Findings
from keras_shotgun.paths.sample import Sample
from keras_shotgun.paths.stepper import MovesPaths, Stepper
from keras_shotgun.pilot.roles import Calibrated
from keras_shotgun.plan import Plan
from keras_shotgun.problem import Field, PDEAdapter, State, gradient_of
from keras_shotgun.problem.coefficients import Coefficient, checked_noise_dim, random_move
from keras_shotgun.problem.term import Nonlocal, Term

# For each shot, in antithetic pairs. They cost about as much as a `Jumps`.
_DRAWS = 6
# Gauss-Newton and the error need nearly no noise. A shifted lattice of so many points gives that,
# and the powers of this number spread them best. In more dimensions it gains too little.
_LATTICE_POINTS, _LATTICE_BASE, _MOST_DIMENSIONS_FOR_LATTICE = 32, 5, 8
# How often a training path moves to a y within the horizon, so that u is learned where it is read.
_VISITS = 1.0
# Under an envelope u is a ratio of densities, which varies by about this share of its size.
_VARIATION = 0.25
# Apart from the streams of paths, shots and other terms.
_LABEL = -100


class NonlocalSource(Nonlocal, Calibrated, MovesPaths, BuiltIn, AddsToError):
    """Its mean is drawn afresh for each shot, so products of shots stay unbiased."""

    def __init__(self, equation: PDEAdapter, terms: Mapping[str, Any]) -> None:
        super().__init__(equation, terms)
        if taken := sorted(equation.ranges.keys() & {"y", "u_y"}):
            raise ValueError(f"`parameters` has {taken[0]!r}, which an Integral needs. Rename it.")
        if equation.domain and not equation.domain.knows_its_extent:
            raise ValueError(
                "A `Sampled` domain cannot tell whether the points of an `Integral` lie in it. Use "
                "a `Box` or a `Ball`, with a `Barrier` for the shape."
            )

    def _moved(self, place: str, t: Tensor, x: Tensor, noise: Tensor) -> Tensor:
        return self.equation.wrap(self.equation.call(f"{place}.move", t=t, x=x, noise=noise))

    def _noise(self, stream: Stream) -> Tensor:
        return stream.normal(self.equation.term_noise_dim, self.equation.dtype)

    def _read(self, field: Field, t: Tensor, y: Tensor) -> Tensor:
        """Returns `field` at y: (n, 1), or in a system a column for each unknown."""
        unknowns = self.equation.unknowns
        return unknowns.values(field, t, y) if unknowns else field(t, y)

    def _integrand(self, place: str, state: State, y: Tensor, u_y: Tensor) -> Tensor:
        unknowns = self.equation.unknowns
        read = {"u_y": unknowns.own(u_y, y), "all_u_y": u_y} if unknowns else {"u_y": u_y}
        return self.equation.call(f"{place}.integrand", **state._asdict(), y=y, **read)

    def _kernel(self, place: str, state: State, y: Tensor, u_y: Tensor) -> Tensor:
        """Returns the residual's derivative in u(y)."""
        return -gradient_of(lambda u_y: self._integrand(place, state, y, u_y), u_y)[1]

    def destinations(self, t: Tensor, x: Tensor, noise: Tensor) -> list[Tensor]:
        return [self._moved(place, t, x, noise) for place in self.terms]

    def probe_arguments(self, given: Mapping[str, Tensor]) -> dict[str, Tensor]:
        y = self.destinations(given["t"], given["x"], given["noise"])[0]
        return {"y": y, "u_y": 0.9 * given["u"]}

    def solution_variance(self, t: Tensor, x: Tensor, level: float, variance: Array) -> Array:
        """If nothing else gives a steady u a size, it has that at which the integral vanishes."""
        if self.equation.timed or self.equation.unknowns or np.any(variance):
            return variance
        zeros, place = tf.zeros_like(t), next(iter(self.terms))
        at_zero, at_one = (
            np.mean(self._integrand(place, State(t, x, zeros + u), x, zeros + u), dtype=float)
            for u in (0, 1)
        )
        return variance + (0.0 if at_zero == at_one else (at_zero / (at_zero - at_one)) ** 2)

    def calibrate(self, plan: Plan, findings: Findings, sample: Sample) -> tuple[Plan, Findings]:
        """Gives u the envelope of y's density, if the integral converges only because u decays.

        An integral over all space divides by that density, which is tiny far out. There, the least
        error of a network that does not decay would outweigh the whole integral.
        """
        equation, (t, x) = self.equation, sample.late()
        if equation.has_decisions:
            doubt = "the bounds on a decision need not hold beside an `Integral`."
            plan = replace(plan, doubts=(*plan.doubts, doubt))
        noise = self._noise(Stream.start(0, _LABEL, tf.range(len(x))))
        place = next((k for k in self.terms if self._relies_on_decay(k, t, x, noise)), None)
        if place is None or equation.is_bounded:
            return plan, findings
        if equation.unknowns:
            raise ValueError(
                f"`{place}` is an Integral that converges only because u decays, which a system "
                "cannot have. State it on a `domain`, or without `unknowns`."
            )
        y = self._moved(place, t, x, noise).numpy().astype(float)
        drawn = (np.arange(equation.dim) < equation.stated.dim) & (np.ptp(y, axis=0) > 0)
        centre, rates = y.mean(axis=0), drawn / (2 * y.var(axis=0) + TINY)
        ratios = np.ravel(equation.initial_guess(t, y)) * np.exp((y - centre) ** 2 @ rates)
        size = _VARIATION * np.sqrt(np.mean(ratios**2))
        scales = replace(findings.scales, u_trend=np.zeros((1, 1)), u_scale=np.array([size]))
        numbers = {"envelope": np.stack([centre, rates]), "envelope_level": ratios.mean()[None]}
        return plan, replace(findings, scales=scales).with_numbers(numbers)

    def _relies_on_decay(self, place: str, t: Tensor, x: Tensor, noise: Tensor) -> bool:
        """Returns whether, far out, the kernel grows and g falls exponentially in |noise|²."""
        guess, width = self.equation.initial_guess, self.terms[place].noise_dim
        state, sizes = State(t, x, guess(t, x)), []
        for square in (width + 8, width + 32):  # between which the density falls by exp(-12)
            y = self._moved(place, t, x, square**0.5 * tf.math.l2_normalize(noise[:, :width], 1))
            u_y = self._read(guess, t, y)
            found = (
                np.abs([self._kernel(place, state, y, u_y), u_y])
                .astype(float)
                .sum(2, keepdims=True)
            )
            sizes.append(np.median(np.nan_to_num(found), axis=(1, 2)))
        # Half of that exponent is more than any likely power of y gives.
        (kernel, g), (far_kernel, far_g) = sizes
        return bool(far_kernel > np.exp(6) * kernel and far_g <= np.exp(-6) * g)

    def envelope(self, x: Tensor) -> Tensor:
        if "envelope" not in self.state:
            return 1.0
        centre, rates = tf.unstack(self.state["envelope"])
        least = float(np.finfo(self.equation.dtype).tiny) ** 0.4  # whose inverse square is finite
        return least + tf.exp(-tf.reduce_sum(rates * tf.square(x - centre), 1, keepdims=True))

    def hard_form(self, inputs: Inputs, t: Tensor, x: Tensor, u: Tensor, offset: Tensor) -> Tensor:
        """Saved solvers depend on this formula. With an envelope, `offset` is zero."""
        if "envelope" not in self.state:
            return u
        if inputs.plan.terminal_form == "hard":
            return inputs.terminal(x) + self.envelope(x) * (u - inputs.terminal(x))
        return self.envelope(x) * (u + self.state["envelope_level"])

    def network_calls(self, shots: int) -> int:
        return _DRAWS * len(self.terms) * shots * self.equation.rows_per_point

    def generator(
        self, field: Field, state: State, centre: Tensor, stream: Stream, count: int, precise: bool
    ) -> Tensor:
        on_lattice = precise and self.equation.dim <= _MOST_DIMENSIONS_FOR_LATTICE
        draws = _LATTICE_POINTS if on_lattice else _DRAWS
        each, total = state.tiled(draws * count), 0.0
        offset = tf.tile(tf.stop_gradient(state.u - centre), (draws * count, 1))
        if "envelope" in self.state:  # the offset is zero, and its rounding would swamp u's tails
            offset = 0.0
        for index, place in enumerate(self.terms):
            own = stream.fork(_LABEL - index)
            if on_lattice:
                noise = self._lattice(own.tile(count))
            else:
                noise = self._noise(own.tile(_DRAWS // 2 * count))
                noise = tf.concat([noise, -noise], axis=0)
            y = self._moved(place, each.t, each.x, noise)
            total -= self._integrand(place, each, y, offset + self._read(field, each.t, y))
        return tf.reduce_mean(tf.reshape(total, (draws, count, -1)), axis=0)

    def _lattice(self, stream: Stream) -> Tensor:
        """Returns stacked standard normal draws for each row, which fill their space evenly.

        They are Korobov's lattice, shifted at random and folded (Hickernell, 2002).
        """
        width, dtype = self.equation.term_noise_dim, self.equation.dtype
        strides = [pow(_LATTICE_BASE, column, _LATTICE_POINTS) for column in range(width)]
        nodes = np.outer(np.arange(_LATTICE_POINTS), strides) / _LATTICE_POINTS
        shifted = nodes[:, None].astype(dtype) + stream.uniform(width, dtype)
        folded = tf.abs(4 * (shifted - tf.floor(shifted)) - 2) - 1
        # The factor keeps the ends of the interval from giving an infinite draw.
        return tf.reshape(2**0.5 * tf.math.erfinv((1 - 1e-6) * folded), (-1, width))

    def after_step(
        self, stepper: Stepper, before: State, dt: Tensor, x: Tensor, stream: Stream
    ) -> Tensor:
        equation, t = self.equation, before.t + dt
        for index, place in enumerate(self.terms if stepper.for_training else ()):
            draws = stream.fork(2 * _LABEL - index)
            y = stepper.bounds.confine(self._moved(place, t, x, self._noise(draws.fork(0))))
            comes = draws.fork(1).uniform(1, equation.dtype) < _VISITS * dt / equation.horizon
            x = tf.where(comes & equation.is_alive(t, y), y, x)
        return x

    def during_step(
        self, solution: Solution, before: State, dt: Tensor, step: Crossing, stream: Stream
    ) -> Crossing:
        """The error at y adds dt kernel to that at x. A path goes there by chance, reweighted."""
        equation, t = self.equation, before.t + dt / 2
        for index, place in enumerate(self.terms):
            draws = stream.fork(3 * _LABEL - index)
            y = self._moved(place, t, before.x, self._noise(draws.fork(0)))
            u_y = solution.offset + self._read(solution.extended, t, y)
            gain = dt * self._kernel(place, before._replace(t=t), y, u_y)
            if equation.unknowns:
                sizes = self.state["unknown_sizes"]
                y, gain = equation.unknowns.chosen(y, gain, sizes, draws.fork(2))
            # The error at y is about as much smaller than at x as the envelope is.
            ratio = equation.envelope(y) / equation.envelope(step.x)
            odds = tf.abs(gain) * equation.envelope(y) / equation.envelope(before.x)
            goes = draws.fork(1).uniform(1, equation.dtype) * (1 + odds) < odds
            factor = (1 + odds) * tf.where(goes, tf.sign(gain) / ratio, 1)
            step = step._replace(
                x=tf.where(goes, y, step.x),
                stopped=step.stopped | goes & (equation.is_outside(y) | ~equation.is_alive(t, y)),
                factor=step.factor * factor,
            )
        return step


class Integral(Term):
    """Adds E[integrand(t, x, u, y, u_y)] to the source, where y = move(t, x, noise).

    In an `InitialValueProblem` it adds to the reaction.

    Args:
        integrand: Returns (n,) or (n, 1). It may name `t`, `x`, `u`, the other point `y`, (n, dim),
            and the solution there, `u_y`, (n, 1).
        move: Returns y, (n, dim): a function that may name `t`, `x` and `noise`.
        noise_dim: The width of `noise`, (n, noise_dim), which is standard normal.
    """

    _effect = NonlocalSource

    def __init__(self, integrand: Any, move: Any, noise_dim: int) -> None:
        if not callable(integrand):
            raise TypeError(
                f"`integrand` must be a function, such as `lambda u, u_y: u * u_y`; "
                f"got {integrand!r}."
            )
        noise_dim = checked_noise_dim(move, noise_dim)
        super().__init__(integrand=integrand, move=move, noise_dim=noise_dim)

    def _coefficients(self) -> list[Coefficient]:
        takes, aliases = ("t", "x", "u", "y", "u_y"), (("y", "x"), ("u_y", "u"))
        integrand = Coefficient("integrand", self.integrand, takes, "slope", aliases=aliases)
        return [random_move(self.move, self.noise_dim), integrand]
