"""The interface of a term: `Term` is what the user states, and `Effect` is what it does.

An effect has the few hooks that any term may need, which do nothing by default. For anything else
it takes on *roles*, and the code that needs a role asks `equation.playing(role)`. The roles within
the equation are here. Each later stage defines its own, as `ansatz.solution.Policy` is.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import keras
import numpy as np

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.problem.coefficients import Coefficient
from keras_shotgun.problem.state import Field, State

if TYPE_CHECKING:
    from keras_shotgun.problem.adapter import PDEAdapter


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

    def _effect_in(self, equation: PDEAdapter) -> type[Effect]:
        """Returns the class of its effect, which may depend on what the pilot has found."""
        return self._effect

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
    allows_logarithm = True  # the equation for log u has the same term, with translated functions
    advice_on_divergence = ""
    output_widths: Mapping[str, int] = {}  # the columns of each of its `outputs`

    def __init__(self, equation: PDEAdapter, terms: Mapping[str, Any]) -> None:
        self.equation, self.terms, self.state = equation, terms, equation.term_state

    @property
    def dates(self) -> Array:
        """Those of its terms, in the solver's time."""
        listed = [self.equation.dates_of.get(place, np.zeros(0)) for place in self.terms]
        return np.unique(np.concatenate(listed))

    def probe_arguments(self, given: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Returns plausible values of the further arguments that it lets functions name."""
        return {}

    def check(self, t: Tensor, x: Tensor) -> None:
        """Raises if its functions are faulty at these points, some of which may be beyond walls."""

    def destinations(self, t: Tensor, x: Tensor, noise: Tensor) -> list[Tensor]:
        """Returns the points, other than x, at which it may read u."""
        return []

    def solution_variance(self, t: Tensor, x: Tensor, level: float, variance: Array) -> Array:
        """Returns the guess of u's `variance` about its mean `level`, with its own share."""
        return variance

    def envelope(self, x: Tensor) -> Tensor:
        """Returns how the size of u and of its error varies, if by orders of magnitude: (n, 1)."""
        return 1.0

    def network_calls(self, shots: int) -> int:
        """Returns how many more times a training point with so many `shots` calls the network."""
        return 0

    def event_rate(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns how often it moves a path: (n, 1). Steps near walls must resolve that."""
        return 0.0


class Wall(Effect):
    """It bounds the region in which the equation holds."""

    def levels(self, t: Tensor, x: Tensor) -> list[Tensor]:
        """Returns columns that are all positive within its walls, and zero on them."""
        raise NotImplementedError

    def depths(self, t: Tensor, x: Tensor) -> list[Tensor]:
        """Returns the distances to its walls, in units of the noise over the horizon."""
        raise NotImplementedError

    def value_at_touch(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns what a path is given when it touches the nearest wall."""
        raise NotImplementedError

    def beyond_walls(self, t: Tensor, x: Tensor, u: Tensor, offset: Tensor) -> Tensor:
        """Returns `u`, with the given values less `offset` where a path would have ended."""
        raise NotImplementedError


class StoppingRight(Effect):
    """One may stop, and be paid its obstacle."""

    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns what stopping pays."""
        raise NotImplementedError

    def constrain(self, t: Tensor, x: Tensor, u: Tensor, scale: Tensor = None) -> Tensor:
        """Returns the value at (t, x), where `u` is that of going on.

        A loss passes u's `scale`, so that the network's own error is not taken for a gain.
        """
        raise NotImplementedError


class DatedJump(Effect):
    """It changes x or u on the dates of its terms."""

    moving: Sequence[str] = ()  # the places of those of its terms that have a `move`

    def move(self, place: str, t: Tensor, x: Tensor) -> Tensor:
        """Returns where one of its terms takes x on a date `t` of its own, or None."""

    def value_before(self, place: str, state: State) -> Tensor:
        """Returns the value before such a date, from the `state` after it and after the move."""
        raise NotImplementedError


class Steering(Effect):
    """It gives the coefficients a control, which can take paths where plain ones do not go."""

    def control(self, x: Tensor, stream: Stream | None = None) -> Tensor:
        """Returns the control that applies without a policy; with a `stream`, a random trial."""
        raise NotImplementedError

    def holding_control(self, x: Tensor) -> Tensor:
        """Returns a control that cancels as much of the drift as it can."""
        raise NotImplementedError

    def scatter(self, x: Tensor, stream: Stream) -> Tensor:
        """Returns where a training path starts, in place of `x`."""
        raise NotImplementedError

    def pressure(self, state: State, normal: Tensor) -> Tensor:
        """Returns by how much grad u . `normal` must fall before the best control stays inside."""
        raise NotImplementedError

    def aim(self) -> tuple[int, Array, Array]:
        """Returns 1 if the best control is for the greatest u, or else -1; and its bounds."""
        raise NotImplementedError

    def near_quadratic(self, state: State) -> Tensor:
        """Returns the best control for a u that is close to the quadratic first solution."""
        raise NotImplementedError


class Nonlocal(Effect):
    """It adds to L u a part that reads u at other points."""

    def generator(
        self, field: Field, state: State, centre: Tensor, stream: Stream, count: int, precise: bool
    ) -> Tensor:
        """Returns `count` independent, unbiased estimates of what it adds to L u: (count, n).

        `field` is u less a constant, and `centre` its value at the points of `state`. The slope in
        `state.u` discounts the error's paths, and `during_step` must cover what it reads of u.
        """
        raise NotImplementedError
