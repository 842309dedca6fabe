"""The trained function: a network between the pilot's scales."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.features import network_inputs
from keras_shotgun.ansatz.gated import GatedNetwork
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.kink import rounded_kink
from keras_shotgun.ansatz.plain import paper_network, private_copy
from keras_shotgun.ansatz.profiles import Profiles
from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.basics.weights import add_array
from keras_shotgun.findings import Findings
from keras_shotgun.legacy.profiles import RidgeProfiles
from keras_shotgun.paths.shots import (
    draw_shots,
    frames,
    rotate_shots,
    shot_generator,
    turn_shots,
)
from keras_shotgun.problem import Field, State, dates, evaluate, operator
from keras_shotgun.problem.term import Wall
from keras_shotgun.problem.unknowns import with_unknowns

# What builds each network that a plan can name, from (inputs, the user's network, seed, copies).
_NETWORKS: dict[str, Callable[..., keras.Layer]] = {
    "gated": lambda inputs, _, seed, copies: GatedNetwork(inputs, seed, copies),
    "profiles": lambda inputs, _, seed, copies: GatedNetwork(inputs, seed, copies),
    "paper": lambda inputs, _, seed, copies: paper_network(inputs.equation, seed),
    "user": lambda inputs, own, seed, copies: private_copy(own, inputs.equation, seed),
}


class LocalGenerator(NamedTuple):
    """Estimates of L u = du/dt + drift . grad u + 1/2 Tr(sigma sigma^T Hess u) at n points."""

    values: Tensor  # (count, n, 1)
    state: State
    centre: Tensor  # the varying part of u at the points
    shots: Tensor  # the directions along which the curvature was taken, stacked
    dt: Tensor  # the length of a shot
    is_exact: bool = False


class PilotNumbers(keras.layers.Layer):
    """The pilot's numbers as weights, so that every checkpoint carries them."""

    def __init__(self, findings: Findings, dtype: str) -> None:
        super().__init__(dtype=dtype, name="statistics")
        arrays = findings.arrays().items()
        self.findings = Findings.from_arrays(
            {name: add_array(self, name, np.asarray(a, dtype), False).value for name, a in arrays}
        )
        self.built = True


class Solution(keras.layers.Layer):
    """trend(t) + scale N(t, x), or in the hard terminal form g(x) + trend(t) + (T - t) scale N.

    N is the network. Where a part P of u is known, it is P + gain times the network: P is the
    profiles that least squares has found, or the quadratic first solution.
    This solves the equation that is trained, which may be a transform of the user's.
    """

    # True for a method that learns u at (0, x0) alone.
    start_only = False

    def __init__(self, inputs: Inputs, network: Any, seed: int, copies: int | None = None) -> None:
        super().__init__(dtype=inputs.equation.dtype, name="solution")
        self.statistics = PilotNumbers(inputs.findings, self.dtype)
        self.inputs = Inputs(inputs.equation, inputs.plan, self.statistics.findings)
        self.network = self._new_network(network, seed, copies)
        self.profiles: Any = None
        # P(t, x), and what multiplies the network beside it, or None to leave the network out.
        self.solved: tuple[Field, Tensor] | None = None
        if inputs.plan.profile_degrees:
            self.profiles = Profiles(self.inputs)
            object.__setattr__(self, "solved", (self.profiles.function, self.profiles.gain.value))
        elif inputs.plan.profiles:
            self.profiles = RidgeProfiles(self.inputs)
        elif (quadratic := self.inputs.equation.quadratic) and not quadratic.is_peak:
            own = functools.partial(_scaled_quadratic, self.inputs)
            object.__setattr__(self, "solved", (own, quadratic.numbers["gain"]))
        policies = self.inputs.equation.playing(Policy)
        layers = {k: layer for e in policies for k, layer in e.layers(self.inputs, seed).items()}
        self.term_layers = tuple(layers)  # their names
        for name, layer in layers.items():
            setattr(self, name, layer)
        self.built = True

    def _new_network(self, network: Any, seed: int, copies: int | None) -> Any:
        return _NETWORKS[self.inputs.plan.network](self.inputs, network, seed, copies)

    @property
    def offset(self) -> Tensor:
        return self.inputs.scales.u_trend[0]

    @property
    def scale(self) -> Tensor:
        return self.inputs.scales.u_scale

    def scale_at(self, x: Tensor) -> Tensor:
        """Returns the `scale` of each point's own unknown."""
        return self.scale * self.inputs.equation.unknown_size(x)

    @property
    def residual_unit(self) -> Tensor:
        """The factor that makes a residual dimensionless."""
        return self.inputs.plan.time_scale / self.scale if self.inputs.plan.scaling else 1.0

    def with_profiles(self, profiles: Field, gain: Tensor, inputs: Inputs) -> "Solution":
        """Returns a view of the same weights, with another P and another gain of the network."""
        view = object.__new__(type(self))
        state = {**vars(self), "solved": (profiles, gain), "inputs": inputs}
        object.__setattr__(view, "__dict__", state)
        return view

    def _network(self, t: Tensor, x: Tensor, kernels: Sequence[Tensor] = ()) -> Tensor:
        inputs = self.inputs
        x = inputs.relaxed(t, x)
        coordinates, others = network_inputs(inputs, t, x)
        if not inputs.plan.network_options:
            output = self.network(tf.concat([others, coordinates], axis=1), training=False)
            return tf.reshape(output, tf.shape(t))
        head = functools.partial(rounded_kink, inputs, t, x) if inputs.plan.hinges else None
        output = self.network.call(coordinates, others, kernels, head)
        if isinstance(self.profiles, RidgeProfiles):
            output += self.profiles.total(inputs, t, x, coordinates)
        return output

    def varying(self, t: Tensor, x: Tensor) -> Tensor:
        """The solution less its `offset`, which would cost digits in a second difference."""
        inputs, (profiles, gain) = self.inputs, self.solved or (None, None)
        output, x = profiles and profiles(t, x), inputs.equation.wrap(x)
        if profiles is None:
            output = self._network(t, x)
        elif gain is not None:
            output += gain * self._network(t, x)
        output *= self.scale * inputs.equation.growth(x)
        if (quadratic := inputs.equation.quadratic) and quadratic.is_peak:
            height, envelope = quadratic.peak(t, x)
            output = height + envelope * output
        if inputs.plan.terminal_form == "hard":
            left = inputs.remaining(t) * (1 if inputs.plan.scaling else inputs.plan.time_scale)
            output = inputs.terminal(x) + left * output
        if "period_u" in inputs.findings.numbers:
            level, size = tf.split(inputs.of_period("period_u", t), 2, axis=1)
            output = (level - self.offset) + size * output
        else:
            output += inputs.trend(inputs.scales.u_trend, t, constant=False)
        for effect in inputs.equation.playing(BuiltIn):
            output = effect.hard_form(inputs, t, x, output, self.offset)
        return output

    def call(self, t: Tensor, x: Tensor) -> Tensor:
        return self.offset + self.varying(t, x)

    def state(self, t: Tensor, x: Tensor, gradient: bool) -> tuple[State, Tensor]:
        """The solution at some points, and its `varying` part. The gradient brings the control."""
        state = evaluate(self.varying, t, x, gradient)
        return self.decided(state._replace(u=self.offset + state.u)), state.u

    def decided(self, state: State) -> State:
        """Returns `state` with a system's other unknowns, and if it has a gradient the control."""
        state = with_unknowns(self.inputs.equation, self.call, state)
        for policy in self.inputs.equation.playing(Policy) if state.grad_u is not None else ():
            state = policy.decide(self, state)
        return state

    def shots(
        self, state: State, stream: Stream, count: int, distribution: str = "signs"
    ) -> Tensor:
        """`count` directions for each point and its row of `stream`, along the pilot's axes."""
        if self.inputs.plan.framed_shots and count % 2 == 0:
            return self.aligned(state, frames(stream, count, 2, self.dtype))
        return self.aligned(state, draw_shots(self.inputs.equation, stream, count, distribution))

    def aligned(self, state: State, shots: Tensor) -> Tensor:
        inputs = self.inputs
        if inputs.plan.self_turned_shots:
            known = self.state(state.t, state.x, True)[0] if state.grad_u is None else state
            return turn_shots(inputs.equation, state, shots, tf.stop_gradient(known.grad_u))
        shots = rotate_shots(shots, inputs.findings.rotation)
        return turn_shots(inputs.equation, state, shots) if inputs.plan.turned_shots else shots

    def local_generator(
        self, state: State, centre: Tensor, shots: Tensor, dt: Tensor
    ) -> LocalGenerator:
        """Algorithm 1, at the points that `state` and `centre` came from."""
        equation, bounds = self.inputs.equation, self.inputs.findings.bounds
        field, at_points, known = self.varying, centre, 0.0
        if equation.quadratic and self.solved:  # its layer may be thinner than a shot is long
            field = self.with_profiles(lambda t, x: 0 * t, self.solved[1], self.inputs).varying
            at_points, each = (
                field(state.t, state.x),
                state.tiled(shots.shape[0] // state.x.shape[0]),
            )
            known = operator.quadratic_generator(equation, each, shots)
            known = tf.reshape(known, (-1, *centre.shape))
        values = shot_generator(equation, field, at_points, state, shots, dt, bounds.zero_limits)
        values += known
        if self.inputs.plan.framed_shots:  # they are not independent, but their mean has no noise
            values = tf.broadcast_to(tf.reduce_mean(values, axis=0), tf.shape(values))
        return LocalGenerator(values, state, centre, shots, dt)

    def residuals(self, local: LocalGenerator, stream: Stream | None = None) -> Tensor:
        """Returns L u + what the terms add - source: a row for each estimate of L u, (count, n).

        Terms that read u at other points need the points' `stream`, and are left out without it.
        """
        equation, (values, state, centre, shots, dt, is_exact) = self.inputs.equation, local
        residuals, of_terms = operator.residual(equation, state, values)[..., 0], 0.0
        if stream is not None and equation.is_nonlocal:
            count = 2 if is_exact else shots.shape[0] // state.x.shape[0]
            added = of_terms = equation.generator(
                self.extended, state, centre, stream, count, is_exact
            )
            if (
                is_exact
            ):  # the value and its slopes come from two draws, so their product is unbiased
                first, of_terms = tf.unstack(of_terms)
                added = first + tf.stop_gradient(of_terms - first)
            residuals += added
        for right in equation.playing(ExercisePenalty):
            residuals += right.penalty(self.inputs, state, shots, dt, of_terms)
        return residuals

    def date_gap(self, t: Tensor, x: Tensor, after: Tensor, before: Tensor) -> Tensor:
        """Returns what must vanish on a date, where the terms turn u `after` it into u `before`."""
        return self.call(t, x) - before

    @property
    def extended(self) -> Field:
        """`varying`, and beyond a wall what is given there."""
        return self.inputs.equation.extended(self.varying, self.offset)

    def answer(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns the solution, or what one gets by stopping where one may or must."""
        equation, x = self.inputs.equation, self.inputs.equation.wrap(x)

        def after(t: Tensor, x: Tensor) -> Tensor:
            later = equation.just_after(t)
            if not equation.has_events:
                return self.call(later, x)
            # The network at the horizon is u before any terms act there, and not after.
            u = equation.extended(self.call)(later, x)
            is_end = dates.is_on(np.array([equation.horizon]), equation.horizon, t)
            return tf.where(is_end, equation.call("terminal", x=x), u)

        u = dates.across(equation, t, x, functools.partial(after, t), others=after)
        for wall in equation.playing(Wall):
            u = wall.beyond_walls(t, x, u, 0.0)
        return u

    def reported(self, t: Tensor, x: Tensor) -> Tensor:
        """u as the user knows it, though at the solver's time."""
        pde = self.inputs.equation.pde
        return pde._restored(self.answer(t, x)) * pde._factor(x)

    def smooth(self, t: Tensor, x: Tensor) -> Tensor:
        """As `reported`, but without the kinks and the jumps that the terms add to the network."""
        pde = self.inputs.equation.pde
        return pde._restored(self.call(t, x)) * pde._factor(x)

    def outputs(self, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        """Returns what the terms answer besides u, by name."""
        effects, x = self.inputs.equation.playing(Reporting), self.inputs.equation.wrap(x)
        return {k: part for effect in effects for k, part in effect.outputs(self, t, x).items()}


def _scaled_quadratic(inputs: Inputs, t: Tensor, x: Tensor) -> Tensor:
    """Returns v in the network's units. Beside it, u's trend is a constant."""
    assert inputs.equation.quadratic
    return inputs.equation.quadratic.value(t, x, inputs.scales.u_trend[0]) / inputs.scales.u_scale


# The roles of terms that shape the solution, or read it.


@runtime_checkable
class BuiltIn(Protocol):
    """The role of a term whose condition u meets by construction."""

    def hard_form(self, inputs: Inputs, t: Tensor, x: Tensor, u: Tensor, offset: Tensor) -> Tensor:
        """Returns the trial function `u`, changed to meet its conditions by construction."""


@runtime_checkable
class Reporting(Protocol):
    """The role of a term that adds to the solver's answers, such as a control."""

    def outputs(self, solution: Solution, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        """Returns what users can ask for besides u, by name."""


@runtime_checkable
class ExercisePenalty(Protocol):
    """How a `StoppingRight` enters the residual and the error."""

    def penalty(
        self, inputs: Inputs, state: State, shots: Tensor, dt: Tensor, of_terms: Tensor
    ) -> Tensor:
        """Returns what it adds to the residual of `shots` in place of a constraint.

        `of_terms` holds the terms' `generator`, and the result has its shape, or else (n,).
        """

    def stopping_bounds(self, solution: Solution) -> Any:
        """Returns what follows the bounds on the best decisions along the error's paths."""


@runtime_checkable
class Policy(Protocol):
    """A control that is learned beside u."""

    def layers(self, inputs: Inputs, seed: int) -> dict[str, keras.Layer]:
        """Returns its trainable layers, by the solution's attribute that saves each."""

    def decide(self, solution: Solution, state: State) -> State:
        """Returns `state` with the control that has been learned."""

    def first_control(self, state: State, progress: Tensor) -> Tensor:
        """Returns the control for a fit's first steps, as their `progress` goes from 0 to 1."""

    def limit_outliers(
        self, solution: Solution, state: State, residuals: Tensor
    ) -> tuple[State, Tensor]:
        """Returns the state for steered paths to follow, and the residuals for the loss."""

    def check_fit(self, solution: Solution, t: Tensor, x: Tensor) -> None:
        """Raises if training has shown that the problem has no solution."""

    def shortfall(
        self, solution: Solution, t: Array, x: Array, gradient_errors: Sequence[Tensor] = ()
    ) -> Array:
        """Returns the rate at which the best control would change u from the learned one: (n,)."""
