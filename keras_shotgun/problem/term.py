"""The interface of a term: `Term` is what the user states, and `Effect` is what it does.

The rest of the package loops over `equation.effects` and calls the hooks below, each of which does
nothing by default. Terms meet each other only through the equation, never by name.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import keras
import numpy as np

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.problem.coefficients import Coefficient
from keras_shotgun.problem.state import Field, State

if TYPE_CHECKING:
    from keras_shotgun.ansatz.inputs import Inputs
    from keras_shotgun.ansatz.solution import Solution
    from keras_shotgun.error.crossings import Crossing
    from keras_shotgun.findings import Findings
    from keras_shotgun.paths.sample import Sample
    from keras_shotgun.paths.stepper import Stepper
    from keras_shotgun.plan import Plan
    from keras_shotgun.problem.adapter import PDEAdapter
    from keras_shotgun.training.blocks import Batch, Block


class Term(keras.layers.Layer):
    """A part of a problem beyond its coefficients. It keeps each argument under its own name."""

    _effect: ClassVar[type[Effect]]
    # The columns of `control`, which the drift, the diffusion and the source may then name.
    _control_dim = 0

    def __init__(self, **given: Any) -> None:
        super().__init__(autocast=False)
        object.__setattr__(self, "_given", tuple(given))
        for name, value in given.items():
            object.__setattr__(self, name, value)

    def _coefficients(self) -> list[Coefficient]:
        """Returns its functions. The checks, the fingerprint and the transforms work from these."""
        return []

    def _numbers(self) -> dict[str, Array]:
        """Returns its other arguments, as arrays for the fingerprint."""
        return {} if self._times is None else {"times": self._times}

    @property
    def _times(self) -> Array | None:
        """The dates on which it acts, in the user's time; or None if it acts at all times."""
        return vars(self).get("times")

    def _check(self, horizon: float | None, others: Sequence[Term]) -> None:
        """Raises if it does not fit the horizon or the equation's other terms."""

    def _refusals(self, horizon: float | None, unknowns: Sequence[int | str]) -> list[str]:
        """Returns the reasons not to begin a fit with it. Stored solvers open in spite of them."""
        return []

    def __reduce__(self) -> tuple[Any, ...]:
        # Keras copies a layer through its config, which cannot hold functions.
        return type(self), tuple(getattr(self, name) for name in self._given)


class Effect:
    """What all the terms of one kind do to one equation.

    `terms` holds them by place, such as "terms[0]": `equation.call(f"{place}.value", ...)` calls
    one of their functions. `state` holds what `prepare` and `calibrate` added, and is saved with
    the solver. A hook shares its `stream` with other terms, and forks a label of its own.
    """

    # Effects act in rising order: on an unknown's size, the value of going on, walls and jumps.
    order = 3
    has_walls = False  # `levels` bound the region where the equation holds
    has_obstacle = False  # one may stop for `obstacle`
    is_nonlocal = False  # its `generator` reads u at other points
    steers = False  # paths can go where plain ones do not
    allows_logarithm = True  # the equation for log u has the same term, with translated functions
    advice_on_divergence = ""
    moving: Sequence[str] = ()  # the places of those of its terms that have a `move` on dates
    output_widths: Mapping[str, int] = {}  # the columns of each of its `outputs`

    def __init__(self, equation: PDEAdapter, terms: Mapping[str, Any]) -> None:
        self.equation, self.terms, self.state = equation, terms, equation.term_state

    @property
    def dates(self) -> Array:
        """Those of its terms, in the solver's time."""
        listed = [self.equation.dates_of.get(place, np.zeros(0)) for place in self.terms]
        return np.unique(np.concatenate(listed))

    # The pilot.

    def probe_arguments(self, given: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Returns plausible values of the further arguments that it lets functions name."""
        return {}

    def prepare(self, starts: Array | None, draw: Callable[[PDEAdapter], Sample]) -> dict[str, Any]:
        """Returns the state that the pilot's paths need. `draw` simulates a trial set of them."""
        return {}

    def check(self, t: Tensor, x: Tensor) -> None:
        """Raises if its functions are faulty at these points, some of which may be beyond walls."""

    def destinations(self, t: Tensor, x: Tensor, noise: Tensor) -> list[Tensor]:
        """Returns the points, other than x, at which it may read u."""
        return []

    def solution_variance(self, t: Tensor, x: Tensor, level: float, variance: Array) -> Array:
        """Returns the guess of u's `variance` about its mean `level`, with its own share."""
        return variance

    def calibrate(self, plan: Plan, findings: Findings, sample: Sample) -> tuple[Plan, Findings]:
        """Returns both, with any `term_options` and `numbers` of its own."""
        return plan, findings

    # Paths.

    def control(self, x: Tensor, stream: Stream | None = None) -> Tensor:
        """Returns the control that applies without a policy; with a `stream`, a random trial."""

    def holding_control(self, x: Tensor) -> Tensor:
        """Returns a control that cancels as much of the drift as it can, if the term `steers`."""

    def first_control(self, state: State, progress: Tensor) -> Tensor:
        """Returns the control for a fit's first steps, as their `progress` goes from 0 to 1."""
        return state.control

    def scatter(self, x: Tensor, stream: Stream) -> Tensor:
        """Returns where a training path starts, in place of `x`."""
        return x

    def after_step(
        self, stepper: Stepper, before: State, dt: Tensor, x: Tensor, stream: Stream
    ) -> Tensor:
        """Returns where a path goes on from, whose Euler step from `before` has ended at `x`."""
        return x

    # The solution.

    def levels(self, t: Tensor, x: Tensor) -> list[Tensor]:
        """Returns columns that are all positive within its walls, and zero on them."""
        return []

    def depths(self, t: Tensor, x: Tensor) -> list[Tensor]:
        """Returns the distances to its walls, in units of the noise over the horizon."""
        return []

    def beyond_walls(self, t: Tensor, x: Tensor, u: Tensor, offset: Tensor) -> Tensor:
        """Returns `u`, with the given values less `offset` where a path would have ended."""
        return u

    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns what stopping pays, if it `has_obstacle`."""

    def constrain(self, t: Tensor, x: Tensor, u: Tensor, scale: Tensor = None) -> Tensor:
        """Returns the value at (t, x), where `u` is that of going on, if it `has_obstacle`.

        A loss passes u's `scale`, so that the network's own error is not taken for a gain.
        """
        return u

    def move(self, place: str, t: Tensor, x: Tensor) -> Tensor:
        """Returns where one of its terms takes x on a date `t` of its own, or None."""

    def value_before(self, place: str, state: State) -> Tensor:
        """Returns the value before such a date, from the `state` after it and after the move."""
        return state.u

    def hard_form(self, inputs: Inputs, t: Tensor, x: Tensor, u: Tensor, offset: Tensor) -> Tensor:
        """Returns the trial function `u`, changed to meet its conditions by construction."""
        return u

    def envelope(self, x: Tensor) -> Tensor:
        """Returns how the size of u and of its error varies, if by orders of magnitude: (n, 1)."""
        return 1.0

    def layers(self, inputs: Inputs, seed: int) -> dict[str, keras.Layer]:
        """Returns its own trainable layers, by the solution's attribute that saves each."""
        return {}

    def decide(self, solution: Solution, state: State) -> State:
        """Returns `state` with the control that has been learned."""
        return state

    def outputs(self, solution: Solution, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        """Returns what users can ask for besides u, by name."""
        return {}

    # The residual and the loss.

    def generator(
        self, field: Field, state: State, centre: Tensor, stream: Stream, count: int, precise: bool
    ) -> Tensor:
        """Returns `count` independent, unbiased estimates of what it adds to L u: (count, n).

        `field` is u less a constant, and `centre` its value at the points of `state`. The slope in
        `state.u` discounts the error's paths, and `meet` must stand for any dependence on `field`.
        """
        return 0.0

    def penalty(
        self, inputs: Inputs, state: State, shots: Tensor, dt: Tensor, of_terms: Tensor
    ) -> Tensor:
        """Returns what it adds to the residual of `shots` in place of a constraint.

        `of_terms` holds the terms' `generator`, and the result has its shape, or else (n,).
        """
        return 0.0

    def limit_outliers(
        self, solution: Solution, state: State, residuals: Tensor
    ) -> tuple[State, Tensor]:
        """Returns the state for steered paths to follow, and the residuals for the loss."""
        return state, residuals

    def blocks(self, batch: Batch) -> list[Block]:
        """Returns the residuals that it adds to the loss."""
        return []

    def network_calls(self, shots: int) -> int:
        """Returns how many more times a training point with so many `shots` calls the network."""
        return 0

    def check_fit(self, solution: Solution, t: Tensor, x: Tensor) -> None:
        """Raises if training has shown that the problem has no solution."""

    # The error.

    def event_rate(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns how often it moves a path: (n, 1). Steps near walls must resolve that."""
        return 0.0

    def meet(
        self, solution: Solution, before: State, dt: Tensor, step: Crossing, stream: Stream
    ) -> Crossing:
        """Returns a `step` of a path of the linearised equation, with what it met on the way."""
        return step

    def stopping_bounds(self, solution: Solution) -> Any:
        """Returns the `StoppingRule` of a term that `has_obstacle`."""

    def shortfall(
        self, solution: Solution, t: Array, x: Array, gradient_errors: Sequence[Tensor] = ()
    ) -> Array | float:
        """Returns the rate at which the best decisions would change u from the learned: (n,)."""
        return 0.0
