"""The trained function: a network between the pilot's scales."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.basics.weights import add_array
from keras_shotgun.findings import Findings
from keras_shotgun.networks.features import network_inputs
from keras_shotgun.networks.gated import GatedNetwork
from keras_shotgun.networks.inputs import Inputs
from keras_shotgun.networks.kink import rounded_kink
from keras_shotgun.networks.plain import paper_network, private_copy
from keras_shotgun.networks.policy import Policy, granted
from keras_shotgun.networks.profiles import Profiles
from keras_shotgun.networks.walls import held_to_barriers
from keras_shotgun.problem import State, barriers, evaluate, exercise, jumps
from keras_shotgun.sampling.jump_term import JumpTerm
from keras_shotgun.sampling.penalty import penalised
from keras_shotgun.sampling.shots import (
    draw_shots,
    frames,
    rotate_shots,
    shot_residuals,
    turn_shots,
)

# What builds each network that a plan can name, from (inputs, the user's network, seed, copies).
_NETWORKS: dict[str, Callable[..., keras.Layer]] = {
    "gated": lambda inputs, _, seed, copies: GatedNetwork(inputs, seed, copies),
    "profiles": lambda inputs, _, seed, copies: GatedNetwork(inputs, seed, copies),
    "paper": lambda inputs, _, seed, copies: paper_network(inputs.equation, seed),
    "user": lambda inputs, own, seed, copies: private_copy(own, inputs.equation, seed),
}


class Frozen(keras.layers.Layer):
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

    This solves the equation that is trained, which may be a transform of the user's.
    """

    # True for a method that learns u at (0, x0) alone.
    start_only = False

    def __init__(self, inputs: Inputs, network: Any, seed: int, copies: int | None = None) -> None:
        super().__init__(dtype=inputs.equation.dtype, name="solution")
        self.statistics = Frozen(inputs.findings, self.dtype)
        findings = self.statistics.findings
        equation = inputs.equation.resting_at(findings.controls.resting_control)
        self.inputs = Inputs(equation, inputs.plan, findings)
        self.network = _NETWORKS[inputs.plan.network](self.inputs, network, seed, copies)
        self.profiles = Profiles(self.inputs) if inputs.plan.profiles else None
        self.policy = None if equation.control is None else Policy(self.inputs, seed)
        self.built = True

    @property
    def offset(self) -> Tensor:
        return self.inputs.scales.u_trend[0]

    @property
    def scale(self) -> Tensor:
        return self.inputs.scales.u_scale

    def _network(self, t: Tensor, x: Tensor, kernels: Sequence[Tensor] = ()) -> Tensor:
        inputs = self.inputs
        x = inputs.relaxed(t, x)
        coordinates, others = network_inputs(inputs, t, x)
        if not inputs.plan.network_options:
            output = self.network(tf.concat([others, coordinates], axis=1), training=False)
            return tf.reshape(output, tf.shape(t))
        head = functools.partial(rounded_kink, inputs, t, x) if inputs.plan.hinges else None
        output = self.network.call(coordinates, others, kernels, head)
        if self.profiles is not None:
            output += self.profiles.total(inputs, t, x, coordinates)
        return output

    def varying(self, t: Tensor, x: Tensor) -> Tensor:
        """The solution less its `offset`, which would cost digits in a second difference."""
        inputs, x = self.inputs, self.inputs.equation.wrap(x)
        output = self.scale * self._network(t, x)
        if inputs.plan.terminal_form == "hard":
            left = inputs.remaining(t) * (1 if inputs.plan.scaling else inputs.plan.time_scale)
            output = inputs.terminal(x) + left * output
        output += inputs.trend(inputs.scales.u_trend, t, constant=False)
        if inputs.plan.barrier_form == "hard":
            return held_to_barriers(inputs, t, x, output, self.offset)
        return output

    def call(self, t: Tensor, x: Tensor) -> Tensor:
        return self.offset + self.varying(t, x)

    def state(self, t: Tensor, x: Tensor, gradient: bool) -> tuple[State, Tensor]:
        """The solution at some points, and its `varying` part. The gradient brings the control."""
        state = evaluate(self.varying, t, x, gradient)
        return self.decided(state._replace(u=self.offset + state.u)), state.u

    def decided(self, state: State) -> State:
        """With the policy's control, which is a constant to whatever descends the residual."""
        if self.policy is None or state.grad_u is None:
            return state
        control = granted(self.inputs, self.policy.wish(self.inputs, state))[0]
        return state._replace(control=tf.stop_gradient(control))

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

    def residuals(
        self, state: State, centre: Tensor, shots: Tensor, dt: Tensor, stream: Stream | None = None
    ) -> Tensor:
        """Algorithm 1 at the points that `state` and `centre` came from: shape (count, n).

        Jumps need the points' `stream`, and are left out without it.
        """
        equation, plan, bounds = self.inputs.equation, self.inputs.plan, self.inputs.findings.bounds
        plain = shot_residuals(equation, self.varying, centre, state, shots, dt, bounds.descent)
        if plan.framed_shots:  # they are not independent, but their mean has no noise
            plain = tf.broadcast_to(tf.reduce_mean(plain, axis=0), tf.shape(plain))
        term = None
        if equation.jumps and stream is not None:
            term = JumpTerm(equation, stream, plan.jump_pools)
            plain += term(self.after_jump, state, centre, shots.shape[0] // state.x.shape[0])
        if plan.exercise_rate:
            return penalised(equation, plan.exercise_rate, bounds, state, plain, shots, dt, term)
        return plain

    def after_jump(self, t: Tensor, x: Tensor) -> Tensor:
        """`varying`, and beyond a wall what is given there."""
        return jumps.extended(self.inputs.equation, t, x, self.varying(t, x), self.offset)

    def answer(self, t: Tensor, x: Tensor) -> Tensor:
        """The solution, or what one gets by stopping where one may or must."""
        equation, x = self.inputs.equation, self.inputs.equation.wrap(x)
        u = self.call(exercise.just_after(equation, t), x)
        if equation.exercise:
            value = equation.exercise_value(t, x)
            u = tf.where(exercise.is_allowed(equation, t) & (value > u), value, u)
        if equation.barriers:
            u = tf.where(barriers.alive(equation, t, x), u, barriers.rebate(equation, t, x))
        return u

    def reported(self, t: Tensor, x: Tensor) -> Tensor:
        """u as the user knows it, though at the solver's time."""
        return self.inputs.equation.pde._restored(self.answer(t, x))

    def decisions(self, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        """The `control` (n, k), and whether to `exercise` (n, 1), if the equation has them."""
        equation, x, found = self.inputs.equation, self.inputs.equation.wrap(x), {}
        if self.policy is not None:
            found["control"] = self.state(exercise.just_after(equation, t), x, True)[0].control
        if equation.exercise:
            going_on = self.call(exercise.just_after(equation, t), x)
            if equation.timed:
                going_on = tf.where(t < equation.horizon, going_on, equation.call("terminal", x=x))
            taken = exercise.is_taken(
                equation, State(t, x, going_on, None, found.get("control")), self.scale
            )
            found["exercise"] = taken & barriers.alive(equation, t, x)
        return found
