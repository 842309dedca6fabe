"""`Jumps`: the generator gains rate E[u(t, move) - u], and paths jump."""

import functools
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.error.crossings import AddsToError, Crossing
from keras_shotgun.findings import TINY, Findings, PathBounds
from keras_shotgun.paths.jump_chain import MOST_JUMPS, after_jumps
from keras_shotgun.paths.quadrature import QUICK_CALLS, normal_mean
from keras_shotgun.paths.sample import Sample
from keras_shotgun.paths.stepper import MovesPaths, Stepper
from keras_shotgun.pilot.checks import not_finite_message
from keras_shotgun.pilot.roles import Calibrated, Prepared
from keras_shotgun.plan import Plan
from keras_shotgun.problem import Field, State
from keras_shotgun.problem.coefficients import (
    Coefficient,
    checked_noise_dim,
    function_or_number,
    random_move,
)
from keras_shotgun.problem.term import Nonlocal, Term

# In training, about this share of the paths meets each rare term, so that u is learned where it
# lands. The boost is bounded, since a rate of next to zero means "not here".
_SEEN_SHARE, _LARGEST_BOOST = 0.3, 300.0
# Each pool costs a shot `QUICK_CALLS` calls of the network. Terms of like size can share one.
_MOST_POOLS = 3


class JumpProcess(Nonlocal, Prepared, Calibrated, MovesPaths, AddsToError):
    """The residual waits for no jump: it weighs what one would do by its rate."""

    order, allows_logarithm = 2, False

    def _rates(self, places: Sequence[str], t: Tensor, x: Tensor) -> Tensor:
        return tf.concat([self.equation.call(f"{k}.rate", t=t, x=x) for k in places], axis=1)

    def _landing(
        self, places: Sequence[str], pick: Tensor, t: Tensor, x: Tensor, noise: Tensor
    ) -> Tensor:
        """Returns, row by row, the point after a jump of the term at `places[pick]`."""
        landed, *others = (self.equation.call(f"{k}.move", t=t, x=x, noise=noise) for k in places)
        for index, moved in enumerate(others, start=1):
            landed = tf.where(pick == index, moved, landed)
        return self.equation.wrap(landed)

    def _trial_landings(self, t: Tensor, x: Tensor) -> list[Tensor]:
        noise = Stream.start(0, 8, tf.range(len(x))).normal(self.equation.term_noise_dim, x.dtype)
        return [self._landing([place], None, t, x, noise) for place in self.terms]

    def _is_lost(self, t: Tensor, x: Tensor) -> Tensor:
        return self.equation.is_outside(x) | ~self.equation.is_alive(t, x)

    def destinations(self, t: Tensor, x: Tensor, noise: Tensor) -> list[Tensor]:
        return [
            tf.where(self._rates([k], t, x) > 0, self._landing([k], None, t, x, noise), x)
            for k in self.terms
        ]

    def event_rate(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.reduce_sum(self._rates([*self.terms], t, x), axis=1, keepdims=True)

    def prepare(self, starts: Array | None, draw: Any) -> dict[str, Any]:
        equation = self.equation
        if equation.has_surface and not (equation.domain and equation.domain.knows_its_extent):
            raise ValueError(
                "A `Sampled` domain cannot tell whether `Jumps` leave it. Use a `Box` or a `Ball`, "
                "with a `Barrier` for the shape."
            )
        if equation.has_paths:  # before a faulty rate can stall the pilot's paths
            x = tf.constant(equation.pde.x0[None] if starts is None else starts, equation.dtype)
            self.check(tf.zeros_like(x[:, :1]), x)
        return {}

    def check(self, t: Tensor, x: Tensor) -> None:
        """Raises if the jumps are not finite, are too many, or land where u is unknown."""
        equation, alive = self.equation, self.equation.is_alive(t, x)[:, 0]
        t, x = t[alive], x[alive]
        for place, landed in zip(self.terms, self._trial_landings(t, x), strict=True):
            rate = self._rates([place], t, x).numpy()
            for name, values in (("rate", rate), ("move", landed)):
                if not np.isfinite(values).all():
                    raise ValueError(not_finite_message(f"{place}.{name}"))
            if rate.min() < 0:
                raise ValueError(
                    f"`{place}.rate` is negative on the pilot paths, down to {rate.min():.3g}. It "
                    "counts jumps per unit of time: keep it above zero, as with `ops.relu`."
                )
            if rate.mean() * equation.horizon > MOST_JUMPS:
                raise ValueError(
                    f"`{place}.rate` gives a path over {MOST_JUMPS} jumps. So many act like noise:"
                    " put their mean into `drift` and their variance into `diffusion`."
                )
            given = equation.applying(t, landed, lambda _, condition: float(condition._stops)) > 0
            if equation.conditions and np.any(equation.is_outside(landed) & ~given & (rate > 0)):
                raise ValueError(
                    f"`{place}.move` leaves the `domain` where `boundary` gives u no value. Keep "
                    "the jumps inside, or let a `Dirichlet` condition hold where they land."
                )

    def calibrate(self, plan: Plan, findings: Findings, sample: Sample) -> tuple[Plan, Findings]:
        """Sorts many terms by size, and cuts them into pools where the size grows by half."""
        pools, (t, x) = np.arange(len(self.terms))[:, None].tolist(), sample.late()
        if len(pools) > _MOST_POOLS:
            moves = [(landed - x) / findings.scales.x_unit for landed in self._trial_landings(t, x)]
            sizes = np.log([np.linalg.norm(move) + TINY for move in moves])
            order = np.argsort(sizes)
            gaps = np.diff(sizes[order])
            cuts = [k + 1 for k in np.argsort(gaps)[1 - _MOST_POOLS :] if gaps[k] > np.log(1.5)]
            pools = [sorted(part.tolist()) for part in np.split(order, sorted(cuts))]
        return plan.with_term_options(jump_pools=tuple(map(tuple, pools))), findings

    def _pools(self) -> list[list[str]]:
        places = [*self.terms]
        pools = self.state.get("jump_pools") or [[k] for k in range(len(places))]
        return [[places[k] for k in pool] for pool in pools]

    def network_calls(self, shots: int) -> int:
        return QUICK_CALLS * len(self._pools()) * shots

    def generator(
        self, field: Field, state: State, centre: Tensor, stream: Stream, count: int, precise: bool
    ) -> Tensor:
        """Each estimate draws one term from each pool, with chances like their rates."""
        t, x, centre = (tf.tile(part, (count, 1)) for part in (state.t, state.x, centre))

        def change(places: list[str], pick: Tensor, noise: Tensor, copies: int) -> Tensor:
            now, here, term, base = (tf.tile(part, (copies, 1)) for part in (t, x, pick, centre))
            return field(now, self._landing(places, term, now, here, noise)) - base

        total = 0.0
        for index, places in enumerate(self._pools()):
            draws, rates = stream.fork(-4 - index).tile(count), self._rates(places, t, x)
            width = max(self.terms[place].noise_dim for place in places)
            integrand = functools.partial(change, places, draws.fork(0).weighted_columns(rates))
            mean = normal_mean(integrand, width, draws, self.equation.dtype, precise)
            total += tf.reduce_sum(rates, 1, keepdims=True) * mean
        return tf.reshape(total, (count, -1))

    def after_step(
        self, stepper: Stepper, before: State, dt: Tensor, x: Tensor, stream: Stream
    ) -> Tensor:
        boosted, rebounds = stepper.for_training, stepper.rebounds
        return self.jump(stepper.bounds, before.t + dt / 2, x, dt, stream, boosted, rebounds)

    def during_step(
        self, solution: Solution, before: State, dt: Tensor, step: Crossing, stream: Stream
    ) -> Crossing:
        """Beyond a wall the residual took u as given, so a path that lands there adds no gap."""
        t = before.t + dt / 2
        x = self.jump(solution.inputs.findings.bounds, t, step.x, dt, stream, False, False)
        lost = self._is_lost(t, x) & tf.reduce_any(x != step.x, 1, True)
        return step._replace(x=x, stopped=step.stopped | lost)

    def jump(
        self,
        bounds: PathBounds,
        t: Tensor,
        x: Tensor,
        span: Tensor,
        stream: Stream,
        boosted: bool,
        never_lost: bool,
    ) -> Tensor:
        """Returns `x` after the jumps of the time `span`.

        A path that lands beyond a wall stays there, or if `never_lost` skips that jump.
        """
        equation, places, dtype = self.equation, [*self.terms], self.equation.dtype

        def rates_at(x: Tensor) -> Tensor:
            rates = tf.nn.relu(self._rates(places, t, x))
            if not boosted:
                return rates
            least = _SEEN_SHARE / (equation.horizon * len(places) ** 0.5)
            return tf.maximum(rates, tf.minimum(_LARGEST_BOOST * rates, least))

        def land(x: Tensor, pick: Tensor, draws: Stream) -> tuple[Tensor, Tensor]:
            landed = self._landing(places, pick, t, x, draws.normal(equation.term_noise_dim, dtype))
            lost = self._is_lost(t, landed)
            landed = tf.where(lost, x if never_lost else landed, bounds.confine(landed))
            return landed, ~lost | never_lost

        return after_jumps(x, span, stream.fork(-3), rates_at, land)


class Jumps(Term):
    """Adds rate(t, x) E[u(t, move(t, x, noise)) - u(t, x)] to the left side of the equation.

    No compensator is added: if you want one, put it in `drift`.

    Args:
        rate: Jumps per unit of time: a number, or a function that may name `t` and `x`.
        move: Where a jump from x lands, (n, dim): a function that may name `t`, `x` and `noise`.
        noise_dim: The width of `noise`, (n, noise_dim), which is standard normal.
    """

    _effect = JumpProcess

    def __init__(self, rate: Any, move: Any, noise_dim: int = 0) -> None:
        if isinstance(rate, numbers.Real) and rate < 0:
            raise ValueError(
                f"`rate` counts jumps per unit of time and cannot be negative: {rate}."
            )
        noise_dim = checked_noise_dim(move, noise_dim)
        super().__init__(rate=function_or_number("rate", rate), move=move, noise_dim=noise_dim)

    def _coefficients(self) -> list[Coefficient]:
        rate = Coefficient("rate", self.rate, ("t", "x"), "number")
        return [rate, random_move(self.move, self.noise_dim)]
