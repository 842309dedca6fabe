"""The equation, as a Keras layer."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import keras
import numpy as np

from keras_shotgun.basics import Array, Stream, Tensor, arguments
from keras_shotgun.basics.keras_private import LATE_ATTRIBUTES
from keras_shotgun.domains import Domain
from keras_shotgun.problem.boundaries.base import Condition
from keras_shotgun.problem.boundaries.dirichlet import Dirichlet
from keras_shotgun.problem.coefficients import (
    CONTROLLED,
    PER_UNKNOWN,
    STANDARD,
    Coefficient,
    with_named,
)
from keras_shotgun.problem.constants import Constants, checked_constants, with_constants
from keras_shotgun.problem.dates import check_dates
from keras_shotgun.problem.parameters import Ranges, checked_ranges
from keras_shotgun.problem.term import Term
from keras_shotgun.problem.unknowns import Unknowns, checked_names

Function = Callable[..., Any]
Functions = Function | Sequence[Function | None]


class PDE(keras.layers.Layer):
    """du/dt + drift . grad u + 1/2 Tr(sigma sigma^T Hess u) = source, u(horizon, x) = terminal(x).

    Define the coefficients as methods of a subclass, or pass them to `from_functions`. Each
    names the arguments that it needs and gets only those: `t` (n, 1), `x` (n, dim), `u` (n, 1)
    and `grad_u` (n, dim).

    - `drift` returns (n, dim). Default: zero.
    - `diffusion` also names `dw` (n, noise_dim) and returns sigma times `dw`, (n, dim).
    - `source` may also name `z` = sigma^T grad u, and returns (n,) or (n, 1). Default: zero.
    - `terminal(x)` returns (n,) or (n, 1).
    - `boundary(t, x)` gives u on the surface of a `domain`. It may also be a `Dirichlet` or `Flux`
      condition, or a list of them.
    - `transition(t, x, dt, dw)`, optional, returns the state after a step `dt` (n, 1) with
      Brownian increment `dw`, in place of an Euler step.
    - `exact(t, x)`, optional, serves evaluation only: NumPy float64 in, shape (n,) out.

    Args:
        dim: The number of coordinates of x.
        horizon: The final time T. With None, u does not depend on the time: the equation holds on
            a `domain`; or else until a `Barrier` ends the paths, or for ever if `source` discounts.
        x0: Where paths start: a number or `dim` numbers. On a domain, its centre by default.
        spread: The standard deviation of normal noise added to `x0`: a number or `dim` numbers.
        noise_dim: The number of Brownian motions. Default: `dim`.
        domain: A `Box`, `Ball` or `Sampled` region whose points replace the paths.
        summaries: A smooth function of `t` and `x` that returns (n,) or (n, k): whatever you know
            that u depends on, such as a basket's level or a rough price. The default network
            sees it.
        terms: A list of terms from `keras_shotgun.terms`. With a `Control`, `drift`, `diffusion`
            and `source` may name `control`.
        boundary: In place of a method of that name.
        parameters: Ranges by name, such as `{"vol": (0.1, 0.6)}`, all solved in one fit. Any
            function may name `vol`, (n, 1), and every query takes its value.
        unknowns: For a system, their number k or a list of their names. `u` is then (n, k) and
            `grad_u` (n, k, dim). `terminal`, `source` and `boundary` return (n, k). `drift` and
            `diffusion` are one function for all, or a list of k.
        constants: Numbers or arrays by name, such as `{"rate": 0.03}`. Any function may name
            `rate`, and gets a tensor of that shape. They are fixed in a fit.
        **kwargs: Arguments of a Keras layer, such as `name`.

    Examples:
        >>> class Heat(PDE):
        ...     def diffusion(self, dw):
        ...         return 2**0.5 * dw
        ...
        ...     def terminal(self, x):
        ...         return keras.ops.sum(x**2, axis=-1)
        >>> Heat(dim=50, horizon=1.0, x0=0.0)
        Heat(dim=50, horizon=1.0, x0=0.0)
    """

    # Any signature is a valid override, so these are declared as plain attributes.
    drift: Any = None
    diffusion: Any = None
    source: Any = None
    terminal: Any = None
    boundary: Any = None
    transition: Any = None
    exact: Any = None
    _summaries: Any = None
    _terms: tuple[Term, ...] = ()
    _parameter_ranges: tuple[tuple[str, tuple[float, float]], ...] = ()
    _constant_values: tuple[tuple[str, Array], ...] = ()
    _unknown_names: tuple[int | str, ...] = ()
    _unknowns: Unknowns | None = None  # of a transform that marks them in x
    _may_be_steady = False  # whether an equation in forward time may ask for its state of rest

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        instance = super().__new__(cls)
        # Kept away from Keras's attribute tracking, which would wrap the containers.
        object.__setattr__(instance, "_built_from", (args, kwargs))
        return instance

    def __init__(
        self,
        dim: int,
        horizon: float | None,
        x0: Any = None,
        spread: Any = 0.0,
        noise_dim: int | None = None,
        *,
        domain: Domain | None = None,
        summaries: Function | None = None,
        terms: Sequence[Term] = (),
        boundary: Any = None,
        parameters: Ranges | None = None,
        unknowns: int | Sequence[str] | None = None,
        constants: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**{"autocast": False, **kwargs})
        object.__setattr__(self, "_keras_attributes", frozenset(vars(self)))
        self.dim = arguments.whole_number("dim", dim)
        if domain is not None and not isinstance(domain, Domain):
            raise TypeError(f"`domain` must be a Box, Ball or Sampled, got {domain!r}.")
        if horizon is None and domain is None and self.terminal is not None:
            raise ValueError(
                "`horizon=None` is an infinite horizon, or with a `domain` a steady equation, and "
                "neither has a `terminal`. Pass a positive `horizon`."
            )
        if x0 is None and not (domain and domain.is_finite):
            raise TypeError("`x0` is required: the point where paths start.")
        centre = None if domain is None else domain.centre(self.dim)
        self.domain = domain
        self._summaries = summaries
        object.__setattr__(self, "_parameter_ranges", tuple(checked_ranges(parameters).items()))
        values = checked_constants(constants, self._ranges)
        object.__setattr__(self, "_constant_values", tuple(values.items()))
        object.__setattr__(self, "_unknown_names", checked_names(unknowns))
        if boundary is not None:
            self.boundary = boundary
        self.horizon = None if horizon is None else arguments.positive_number("horizon", horizon)
        self._add_terms(terms)
        if self._terms and getattr(self.exact, "__module__", "").startswith("keras_shotgun."):
            self.exact = None  # a built-in solution knows nothing of them
        self.x0 = arguments.vector("x0", centre if x0 is None else x0, self.dim)
        self.spread = arguments.vector("spread", spread, self.dim)
        if np.any(self.spread < 0):
            raise ValueError("`spread` is a standard deviation and must not be negative.")
        self.noise_dim = (
            self.dim if noise_dim is None else arguments.whole_number("noise_dim", noise_dim)
        )

    @staticmethod
    def from_functions(
        dim: int,
        horizon: float | None,
        x0: Any = None,
        spread: Any = 0.0,
        noise_dim: int | None = None,
        *,
        domain: Domain | None = None,
        drift: Functions | None = None,
        diffusion: Functions | None = None,
        source: Function | None = None,
        terminal: Function | None = None,
        boundary: Any = None,
        transition: Functions | None = None,
        exact: Function | None = None,
        summaries: Function | None = None,
        terms: Sequence[Term] = (),
        parameters: Ranges | None = None,
        unknowns: int | Sequence[str] | None = None,
        constants: Mapping[str, Any] | None = None,
    ) -> PDE:
        """An equation whose coefficients are plain functions. `PDE` says what each may name.

        Args:
            dim: The number of coordinates of x.
            horizon: The final time T, or None if u does not depend on the time.
            x0: Where paths start: a number or `dim` numbers.
            spread: The standard deviation of normal noise added to `x0`.
            noise_dim: The number of Brownian motions. Default: `dim`.
            domain: A region whose points replace the paths.
            drift: Returns (n, dim). Default: zero.
            diffusion: Returns sigma times `dw`, (n, dim).
            source: The right side of the equation. Default: zero.
            terminal: u at the horizon.
            boundary: u on the surface of the `domain`, or a list of conditions.
            transition: The state after a step, in place of Euler's.
            exact: The solution, if it is known, for error tables and plots.
            summaries: Quantities that u mostly depends on.
            terms: A list of terms from `keras_shotgun.terms`.
            parameters: Ranges by name, all solved in one fit.
            unknowns: For a system, their number or a list of their names.
            constants: Numbers or arrays by name, which any function may name.

        Returns:
            The equation.

        Examples:
            >>> put = PDE.from_functions(
            ...     dim=1,
            ...     horizon=1.0,
            ...     x0=36.0,
            ...     diffusion=lambda x, dw: 0.2 * x * dw,
            ...     terminal=lambda x: keras.ops.relu(40 - x),
            ... )
            >>> float(put(np.array([[36.0]]))[0, 0])
            4.0
        """
        further: Any = {"summaries": summaries, "terms": terms, "parameters": parameters}
        further["constants"] = constants
        pde = PDE(dim, horizon, x0, spread, noise_dim, domain=domain, unknowns=unknowns, **further)
        pde.drift, pde.diffusion, pde.source = drift, diffusion, source
        pde.terminal, pde.boundary = terminal, boundary
        pde.transition, pde.exact = transition, exact
        return pde

    def call(self, x: Tensor, **parameters: Tensor) -> Tensor:
        """As a layer, the equation maps points, and any parameters, to their terminal values."""
        terminal = self._coefficients()["terminal"].function
        named = inspect.signature(terminal).parameters
        given = {name: value for name, value in {"x": x, **parameters}.items() if name in named}
        return terminal(**given) if given else keras.ops.zeros_like(x[:, 0]) + terminal()

    @property
    def _ranges(self) -> Ranges:
        return dict(self._parameter_ranges)

    @property
    def _named_constants(self) -> Constants:
        return dict(self._constant_values)

    def _exact_at(self, t: Array, x: Array, **parameters: Array) -> Array:
        """Returns `exact`, which gets those of the parameters and the constants that it names."""
        return with_named(self.exact, {**parameters, **self._named_constants})(t, x)

    def _add_terms(self, terms: Any) -> None:
        terms = self._terms + _checked_terms(terms)
        for index, term in enumerate(terms):
            term._check(self.horizon, terms[:index])
            check_dates(term, self.horizon, terms[:index])
        object.__setattr__(self, "_terms", terms)

    def _listed_conditions(self) -> list[Condition]:
        listed = [self.boundary] if isinstance(self.boundary, Condition) else self.boundary
        listed = listed if isinstance(listed, list | tuple) else ()
        return [part if isinstance(part, Condition) else Dirichlet(part) for part in listed]

    def _additions(self) -> dict[str, Any]:
        """The boundary's conditions and the terms, by the names that messages give them."""
        return {
            f"{place}[{index}]": part
            for place, parts in (("boundary", self._listed_conditions()), ("terms", self._terms))
            for index, part in enumerate(parts)
        }

    # A transform overrides these.

    def _coefficients(self) -> dict[str, Coefficient]:
        """Every function of the problem, by the name that the solver knows it by."""
        functions = {name: getattr(self, name) for name in STANDARD if name != "summaries"}
        functions["summaries"] = self._summaries
        if isinstance(self.boundary, Condition | list | tuple):
            functions["boundary"] = None
        found = {name: part._replace(function=functions[name]) for name, part in STANDARD.items()}
        if any(term._control_dim for term in self._terms):
            for name in CONTROLLED:
                found[name] = found[name]._replace(takes=(*found[name].takes, "control"))
        for name in PER_UNKNOWN if self._unknown_names else ():
            found |= self._for_each_unknown(found[name])
        for place, addition in self._additions().items():
            for part in addition._coefficients():
                name = f"{place}.{part.label}"
                found[name] = part._replace(label=name)
        found = {k: part._replace(takes=(*part.takes, *self._ranges)) for k, part in found.items()}
        return {k: with_constants(part, self._named_constants) for k, part in found.items()}

    def _for_each_unknown(self, part: Coefficient) -> dict[str, Coefficient]:
        """Returns the parts of a list of functions. The first keeps the list's own name."""
        name, count = part.label, len(self._unknown_names)
        if not isinstance(part.function, list | tuple):
            return {}
        if len(part.function) != count or (name != "drift" and None in part.function):
            raise ValueError(
                f"`{name}` must be one function, or a list with one for each of the {count} "
                f"unknowns; got {list(part.function)}."
            )
        return {
            f"{name}[{j}]" if j else name: part._replace(label=f"{name}[{j}]", function=function)
            for j, function in enumerate(part.function)
        }

    def _clock(self, t: Tensor) -> Tensor:
        """The time that this equation's functions take, from the solver's, and back again."""
        return t

    @property
    def _original(self) -> PDE:
        return self

    def _with_original(self, transform: Callable[[PDE], PDE]) -> PDE:
        """The same equation, made from a `transform` of its original."""
        return transform(self)

    @property
    def _stated(self) -> PDE:
        """What the user passed to the solver."""
        return self

    def _scattered(self, x: Tensor, stream: Stream) -> Tensor:
        """Start points, with the coordinates drawn that the user does not give."""
        return x

    def _transformed(self, value: Tensor) -> Tensor:
        """This equation's solution, from the original's."""
        return value

    def _restored(self, value: Tensor) -> Tensor:
        """The original's solution, from this equation's."""
        return value

    def _restored_slope(self, value: Tensor) -> Tensor:
        """The derivative of `_restored`."""
        return 1.0

    def _factor(self, x: Tensor) -> Tensor:
        """What multiplies `_restored` at the points `x`."""
        return 1.0

    def _check_points(self, t: Array, x: Array, edge: Array) -> None:
        """Raises if the pilot's points show that the transform does not apply."""

    def _as_written(self) -> PDE | None:
        """An equation with the user's own functions, if this one's are derived from those."""
        return None

    def _refusals(self, t: Array, x: Array) -> list[str]:
        """The reasons not to begin a fit, as the pilot's points show them."""
        return []

    def _constructor_arguments(self) -> dict[str, Any]:
        args, kwargs = self._built_from
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        return {**dict(zip(names, args, strict=False)), **kwargs}

    def get_config(self) -> dict[str, Any]:
        return {name: _to_config(value) for name, value in self._constructor_arguments().items()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> PDE:
        return cls(**keras.saving.deserialize_keras_object(config))

    def __reduce__(self) -> tuple[Any, ...]:
        # Keras copies a layer through its config, which cannot hold functions.
        state = {
            name: list(value) if name in STANDARD and isinstance(value, list) else value
            for name, value in vars(self).items()
            if name not in self._keras_attributes and name != "_keras_attributes"
            if not name.startswith(LATE_ATTRIBUTES)
        }
        return _construct, (type(self), *self._built_from), state

    def __repr__(self) -> str:
        shown = {"dim": self.dim, "horizon": self.horizon}
        for name, value in self._constructor_arguments().items():
            if isinstance(value, int | float | str):
                shown[name] = value  # type: ignore[assignment]
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in shown.items())})"

    __str__ = __repr__


def _checked_terms(terms: Any) -> tuple[Term, ...]:
    terms = [terms] if isinstance(terms, Term) else () if terms is None else terms
    if not isinstance(terms, list | tuple) or not all(isinstance(term, Term) for term in terms):
        raise TypeError(
            f"`terms` must be a list of terms from keras_shotgun.terms, got {terms!r}. "
            "A `Dirichlet` or `Flux` condition goes in `boundary`."
        )
    return tuple(terms)


def _construct(cls: type[PDE], args: tuple[Any, ...], kwargs: dict[str, Any]) -> PDE:
    return cls(*args, **kwargs)


def _to_config(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
