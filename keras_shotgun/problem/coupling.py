"""What the unknowns of a system do to each other, and the size that each has.

The pilot's "unknown_sizes" (k,) are shares of u's scale, and its "unknown_trends" (powers, k) are
polynomials in the time left.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.problem.state import Field, State, gradient_of
from keras_shotgun.problem.term import Nonlocal, Term
from keras_shotgun.problem.unknowns import Unknowns, guessed_unknowns

# How often a training path draws its unknown again within the horizon, so that each unknown is
# learned wherever any goes.
_REDRAWS = 2.0
# Apart from the streams of paths, shots and terms.
_LABEL = -500


class Coupling(Nonlocal):
    """It is also `Calibrated`, `MovesPaths`, `BuiltIn` and `AddsToError`.

    A system is stated below the stages that define those roles, so it cannot name their types.
    """

    order, allows_logarithm = -1, False

    @property
    def unknowns(self) -> Unknowns:
        assert self.equation.unknowns
        return self.equation.unknowns

    def probe_arguments(self, given: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """They are shifted, so that a term shows even where g is zero."""
        guessed = guessed_unknowns(self.equation, given["t"], given["x"], gradient=True)
        shifted = {name: 1.25 * part + 1e-3 for name, part in guessed.items()}
        return shifted | {"all_u_y": 0.9 * shifted["all_u"]}

    def calibrate(self, plan: Any, findings: Any, sample: Any) -> tuple[Any, Any]:
        """Notes the couplings that the error's paths cannot follow."""
        equation, (t, x) = self.equation, sample.late()
        stream = Stream.start(0, _LABEL, tf.range(len(x)))
        given = {"t": t, "x": x, "u": equation.initial_guess(t, x)}
        given |= {"dw": stream.normal(equation.noise_dim, equation.dtype)}
        given |= dict.fromkeys(("grad_u", "normal"), tf.ones_like(x))
        given |= self.probe_arguments(given)

        def reads(name: str, argument: str) -> bool:
            def output(part: Tensor) -> Tensor:
                return equation.call(name, **given | {argument: part}) ** 2

            is_named = argument in equation.names[name]
            return is_named and bool(np.any(gradient_of(output, given[argument])[1]))

        unfollowed = [
            part.label
            for name, part in equation.parts.items()
            if reads(name, "all_grad_u")
            or ((name == "diffusion" or part.on_surface) and reads(name, "all_u"))
        ]
        doubts = [
            f"the correction leaves out how `{label}` passes an error from one unknown to another."
            for label in unfollowed
        ]
        return replace(plan, doubts=(*plan.doubts, *doubts)), findings

    def after_step(
        self, stepper: Any, before: State, dt: Tensor, x: Tensor, stream: Stream
    ) -> Tensor:
        if not stepper.for_training:
            return x
        draws, equation = stream.fork(_LABEL), self.equation
        comes = draws.fork(0).uniform(1, equation.dtype) < _REDRAWS * dt / equation.horizon
        return tf.where(comes, self.unknowns.numbered(x, draws.integers(len(self.unknowns))), x)

    def envelope(self, x: Tensor) -> Tensor:
        return self.equation.unknown_size(x)

    def hard_form(self, inputs: Any, t: Tensor, x: Tensor, u: Tensor, offset: Tensor) -> Tensor:
        """Saved solvers depend on this formula. A system's `offset` is zero."""
        if not inputs.plan.scaling:
            return u
        if inputs.plan.terminal_form == "hard":
            return inputs.terminal(x) + self.envelope(x) * (u - inputs.terminal(x))
        return inputs.unknown_trend(t, x) + self.envelope(x) * u

    def generator(
        self, field: Field, state: State, centre: Tensor, stream: Stream, count: int, precise: bool
    ) -> Tensor:
        """The coefficients hold the coupling, so it adds nothing here."""
        return tf.zeros((count, tf.shape(centre)[0]), centre.dtype)

    def network_calls(self, shots: int) -> int:
        return len(self.unknowns) * bool(self.equation.reads_unknowns)

    def during_step(
        self, solution: Any, before: State, dt: Tensor, step: Any, stream: Stream
    ) -> Any:
        """The error of another unknown adds to this one's. A path goes there by chance."""
        equation, draws = self.equation, stream.fork(_LABEL)
        if before.all_u is None:
            return step

        def residual(all_u: Tensor) -> Tensor:
            state, centre = before._replace(all_u=all_u), before.u - solution.offset
            added = equation.generator(solution.extended, state, centre, draws, 1, False)
            transport = tf.reduce_sum(equation.drift(state) * state.grad_u, 1, keepdims=True)
            return transport + tf.transpose(added) - equation.source(state)

        gains, sizes = dt * gradient_of(residual, before.all_u)[1], self.state["unknown_sizes"]
        # With this factor, an exchange at a steady rate leaves the path's weight as it was.
        total = tf.reduce_sum(tf.abs(gains), axis=1, keepdims=True)
        gains *= tf.where(total > 0, tf.math.expm1(tf.minimum(total, 1)) / tf.minimum(total, 1), 1)
        x, factor = self.unknowns.chosen(
            step.x, self.unknowns.markers(step.x) + gains, sizes, draws.fork(1)
        )
        return step._replace(x=x, factor=step.factor * factor)


class Coupled(Term):
    """What `System` adds to the user's terms."""

    _effect = Coupling
