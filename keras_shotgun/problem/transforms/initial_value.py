"""An equation that runs forward from initial values, solved as one that runs back from the end."""

from __future__ import annotations

from typing import Any

from keras_shotgun.basics import Tensor, arguments
from keras_shotgun.problem.coefficients import Coefficient
from keras_shotgun.problem.constants import with_constants
from keras_shotgun.problem.pde import PDE, Function, Functions

_FORWARD_NAMES = {"terminal": "initial", "source": "reaction"}


class InitialValueProblem(PDE):
    """du/dt = drift . grad u + 1/2 Tr(sigma sigma^T Hess u) + reaction, u(0, x) = initial(x).

    It is written like a `PDE`, with `initial` and `reaction` for `terminal` and `source`. Every
    `t` that you give or see runs forward, from 0 to `horizon`. `x0` and `spread` say where u is
    wanted at the horizon, which is the default `t` of every query.

    Args:
        dim: The number of coordinates of x.
        horizon: The last time at which u is wanted.
        *args: Further arguments of `PDE`, in its order.
        **kwargs: Further arguments of `PDE`, such as `domain` and `boundary`.

    Examples:
        >>> from keras_shotgun.domains import Box
        >>> rod = InitialValueProblem.from_functions(
        ...     dim=1,
        ...     horizon=0.1,
        ...     domain=Box(0.0, 1.0),
        ...     diffusion=lambda dw: 2**0.5 * dw,
        ...     initial=lambda x: x * (1 - x),
        ...     boundary=lambda: 0.0,
        ... )
        >>> rod.x0
        array([0.5])
    """

    initial: Any = None
    reaction: Any = None

    def __init__(self, dim: int, horizon: float | None, *args: Any, **kwargs: Any) -> None:
        _refuse_backward_names(kwargs)
        if horizon is not None or not self._may_be_steady:
            horizon = arguments.positive_number("horizon", horizon)
        super().__init__(dim, horizon, *args, **kwargs)

    @classmethod
    def from_functions(
        cls,
        dim: int,
        horizon: float | None,
        *args: Any,
        initial: Function | None = None,
        reaction: Function | None = None,
        drift: Functions | None = None,
        diffusion: Functions | None = None,
        transition: Functions | None = None,
        exact: Function | None = None,
        **kwargs: Any,
    ) -> InitialValueProblem:
        """A problem whose coefficients are plain functions.

        Args:
            dim: The number of coordinates of x.
            horizon: The last time at which u is wanted.
            *args: Further arguments of `PDE`, in its order.
            initial: u at time 0.
            reaction: The last term of the equation. It may name what a `source` may.
            drift: As in `PDE`.
            diffusion: As in `PDE`.
            transition: As in `PDE`.
            exact: The solution, if it is known, for error tables and plots.
            **kwargs: Further arguments of `PDE`, such as `domain` and `boundary`.

        Returns:
            The problem.
        """
        # A user's subclass may take other arguments.
        ours = next(kind for kind in cls.__mro__ if kind.__module__.startswith("keras_shotgun."))
        pde: InitialValueProblem = ours(dim, horizon, *args, **kwargs)
        pde.initial, pde.reaction, pde.exact = initial, reaction, exact
        pde.drift, pde.diffusion, pde.transition = drift, diffusion, transition
        return pde

    def _coefficients(self) -> dict[str, Coefficient]:
        found = super()._coefficients()
        _refuse_backward_names({name: found[name].function for name in _FORWARD_NAMES})
        for name, own in _FORWARD_NAMES.items():
            renamed = found[name]._replace(label=own, function=getattr(self, own))
            found[name] = with_constants(renamed, self._named_constants)
        # Whatever adds to the source is on the other side of a forward equation.
        inner = [k for k, part in found.items() if part.returns == "slope" and not part.on_surface]
        return found | {name: found[name]._replace(sign=-1) for name in inner}

    def _clock(self, t: Tensor) -> Tensor:
        return t if self.horizon is None else self.horizon - t


def _refuse_backward_names(given: dict[str, Any]) -> None:
    for name, own in _FORWARD_NAMES.items():
        if given.get(name) is not None:
            raise TypeError(
                f"An InitialValueProblem has no `{name}`. Define `{own}`, as in du/dt = ... + "
                "reaction, u(0, x) = initial(x); or use `PDE` for values at the final time."
            )
