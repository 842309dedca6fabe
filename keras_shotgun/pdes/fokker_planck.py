"""The equation for the density of a process, from the process's own drift and diffusion."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.domains import Ball, Box
from keras_shotgun.problem.boundaries.base import Condition
from keras_shotgun.problem.boundaries.flux import Flux
from keras_shotgun.problem.coefficients import Coefficient, constant, naming, shaped
from keras_shotgun.problem.constants import with_constants
from keras_shotgun.problem.divergence import divergence
from keras_shotgun.problem.parameters import middles
from keras_shotgun.problem.pde import PDE
from keras_shotgun.problem.regularity import total_jumps
from keras_shotgun.problem.state import gradient_of
from keras_shotgun.problem.term import Wall
from keras_shotgun.problem.transforms.initial_value import InitialValueProblem
from keras_shotgun.terms import Integral

Given = dict[str, Tensor]
# The lines along which jumps are sought, and the work for them: points times dimensions.
_LINES, _POINTS = 64, 2**15
# Of the mass: a smaller loss is below the error of a default fit.
_NEGLIGIBLE = 1e-3
_NEEDS_A_DOMAIN = (
    "A FokkerPlanck with `horizon=None` needs a `domain`: a finite Box or a Ball, whose walls "
    "reflect. For a density on the whole space, put the walls where it has all but vanished."
)
# Of the noise across a wall: a smaller part along it is float32's rounding.
_ROUNDING = 1e-4


class FokkerPlanck(InitialValueProblem):
    """The density p(t, x) of dX = drift dt + sigma dW, from p(0, x) = initial(x).

    dp/dt = -div(drift p) + 1/2 Σ d²(a_ij p) / dx_i dx_j + reaction, with a = sigma sigma^T.

    It is written like an `InitialValueProblem`, but `drift` and `diffusion` are those of the
    process, and may name `t` and `x`. The walls of a `domain` reflect, wherever `boundary` gives no
    other condition: `Dirichlet(0)` absorbs.

    Args:
        dim: The number of coordinates of x.
        horizon: The last time at which the density is wanted. With None, p is the density at rest
            on a `Box` or a `Ball` whose walls reflect. It has a mass of one, and no `initial`.
        *args: Further arguments of `PDE`, in its order.
        **kwargs: Further arguments of `PDE`, such as `domain` and `boundary`.

    Examples:
        >>> from keras_shotgun.domains import Box
        >>> FokkerPlanck.from_functions(
        ...     dim=1,
        ...     horizon=2.0,
        ...     domain=Box(-2.0, 2.0),
        ...     drift=lambda x: x - x**3,
        ...     diffusion=lambda dw: 0.7 * dw,
        ...     initial=lambda: 0.25,
        ... )
        FokkerPlanck(dim=1, horizon=2.0)
    """

    _may_be_steady = True

    def __init__(self, dim: int, horizon: float | None, *args: Any, **kwargs: Any) -> None:
        if horizon is None and not isinstance(kwargs.get("domain"), Box | Ball):
            raise ValueError(_NEEDS_A_DOMAIN)
        super().__init__(dim, horizon, *args, **kwargs)
        if self._unknown_names:
            raise ValueError(
                "A FokkerPlanck cannot have `unknowns`. Expand the equations yourself, as an "
                "`InitialValueProblem`."
            )
        if refused := [term for term in self._terms if not issubclass(term._effect, Wall)]:
            dated = " with `times`" if refused[0]._times is not None else ""
            raise ValueError(
                f"A FokkerPlanck cannot have `{type(refused[0]).__name__}`{dated} in its `terms`. "
                "Expand the equation yourself, as an `InitialValueProblem`."
            )

        if horizon is None:
            self._add_terms(_mass_term(self.domain, dim))

    def _check_at_rest(self) -> None:
        given = {"initial": self.initial, "reaction": self.reaction, "boundary": self.boundary}
        given["terms"] = self._terms[:-1] or None
        if named := [name for name, part in given.items() if part is not None]:
            raise ValueError(
                f"A FokkerPlanck with `horizon=None` is a density at rest with a mass of one, so "
                f"it cannot have `{named[0]}`. Remove that, or pass a `horizon`."
            )

    def _missing_mass(self, given: Given) -> Tensor:
        """Returns a reaction whose mean over `u_y` vanishes only if the mass is one.

        The rest of the equation keeps the mass, so this must vanish at the solution. Any positive
        rate will do; that at which the noise crosses the domain leaves the loss in balance.
        """
        volume, widths = _volume_and_widths(self.domain, self.dim)
        across = 0 * given["x"] + 2 / widths
        rate = tf.reduce_sum(self._covariance(given, across) * across, axis=1, keepdims=True)
        return rate * (1 / volume - given["u_y"])

    def _as_written(self) -> PDE:
        functions = {k: getattr(self, k) for k in ("drift", "diffusion", "initial", "reaction")}
        sizes: Any = self.dim, self.horizon or 1.0, self.x0, 0.0, self.noise_dim
        if self.horizon is None:
            functions["initial"] = constant(1.0)
        functions |= {"parameters": self._ranges, "constants": self._named_constants}
        return InitialValueProblem.from_functions(*sizes, **functions)

    def _listed_conditions(self) -> list[Condition]:
        listed = super()._listed_conditions()
        is_covered = callable(self.boundary) or any(not part.where for part in listed)
        if is_covered or not (self.domain and self.domain.has_boundary):
            return listed
        return [*listed, Flux(self._derived(self._no_current, "u", "normal"))]

    def _process(self, name: str) -> Coefficient:
        takes = ("t", "x", *["dw"] * (name == "diffusion"), *self._ranges)
        part = Coefficient(name, getattr(self, name), takes, "vector")
        return with_constants(part, self._named_constants)

    def _derived(self, function: Callable[[Given], Tensor], *further: str) -> Callable[..., Tensor]:
        """Returns `function` as a coefficient that names `further`, and what the process names."""
        named = {
            k for name in ("drift", "diffusion") for k in self._process(name).named_arguments()
        }
        return naming(sorted({"x", *further, *named} - {"dw"}), lambda **given: function(given))

    def _coefficients(self) -> dict[str, Coefficient]:
        """Returns the drift div a - b, and the reaction less p div(b - div a / 2)."""
        found = super()._coefficients()
        if self.diffusion is None:  # for which there is a message
            return found
        if self.horizon is None:
            self._check_at_rest()
            mass = self._derived(self._missing_mass, "u_y")
            found["terms[0].integrand"] = found["terms[0].integrand"]._replace(function=mass)
        own = found["source"]

        def reaction(given: Given) -> Tensor:
            def velocity(x: Tensor, axes: Tensor) -> Tensor:
                return tf.reduce_sum(self._velocity(self._at(given, x)) * axes, 1, keepdims=True)

            return _value(own, given, 1) - divergence(velocity, given["x"], self.dim) * given["u"]

        def drift(given: Given) -> Tensor:
            return self._noise_divergence(given) - _value(self._process("drift"), given, self.dim)

        source = self._derived(reaction, "u", *own.named_arguments())
        return found | {
            "drift": found["drift"]._replace(function=self._derived(drift)),
            "source": own._replace(function=source),
        }

    def _at(self, given: Given, x: Tensor) -> Given:
        """Returns the arguments for `dim` stacked copies `x` of the points."""
        return {name: tf.tile(part, (self.dim, 1)) for name, part in given.items()} | {"x": x}

    def _covariance(self, given: Given, vector: Tensor) -> Tensor:
        """Returns a times `vector`."""

        def noise(dw: Tensor) -> Tensor:
            return _value(self._process("diffusion"), given | {"dw": dw}, self.dim)

        zeros = tf.zeros((tf.shape(vector)[0], self.noise_dim), vector.dtype)
        return noise(gradient_of(lambda dw: noise(dw) * vector, zeros)[1])

    def _noise_divergence(self, given: Given) -> Tensor:
        if "x" not in self._process("diffusion").named_arguments():
            return tf.zeros_like(given["x"])
        return divergence(
            lambda x, axes: self._covariance(self._at(given, x), axes), given["x"], self.dim
        )

    def _velocity(self, given: Given) -> Tensor:
        """Returns v, for which the current of probability is v p - a grad p / 2."""
        return _value(self._process("drift"), given, self.dim) - self._noise_divergence(given) / 2

    def _no_current(self, given: Given) -> Tensor:
        normal = given["normal"]
        across, spread = (
            tf.reduce_sum(part * normal, axis=1, keepdims=True)
            for part in (self._velocity(given), self._covariance(given, normal))
        )
        return tf.math.divide_no_nan(2 * across, spread) * given["u"]

    def _refusals(self, t: Array, x: Array) -> list[str]:
        """A jump in what is differentiated would add a point source, which no derivative shows."""
        if not any("x" in self._process(k).named_arguments() for k in ("drift", "diffusion")):
            return []
        rng, lines = np.random.default_rng(0), max(_LINES, 2 * self.dim)
        first, second = rng.integers(len(x), size=(2, lines))
        axes = np.eye(self.dim, dtype=x.dtype)[np.arange(lines) % self.dim]
        starts, spans = x[first], axes * (x[second] - x[first])
        numbers = {"t": self._clock(t[first])} | {
            name: rng.uniform(*ends, (lines, 1)).astype(x.dtype)
            for name, ends in self._ranges.items()
        }
        units = axes @ x.std(axis=0) + np.finfo(x.dtype).tiny

        def along_axis(part: Callable[[Given, Tensor], Tensor]) -> Array:
            def function(points: Tensor, line: Array) -> Tensor:
                given = {name: tf.constant(values[line]) for name, values in numbers.items()}
                return tf.reduce_sum(part(given | {"x": points}, axes[line]) * axes[line], axis=1)

            return total_jumps(function, starts, spans, _POINTS // (lines * self.dim))

        def drift(given: Given, _: Tensor) -> Tensor:
            return _value(self._process("drift"), given, self.dim)

        # Each is about the share of the mass that the missing source would move.
        shares = {
            "`drift` jumps": along_axis(drift) / units,
            "`diffusion` jumps": along_axis(self._covariance) / units**2,
            "`diffusion` has a corner": along_axis(lambda at, _: self._noise_divergence(at))
            / units,
        }
        return [
            f"{fault} in x, and a FokkerPlanck differentiates it, which would lose or gain mass "
            'there. Round it, as with `ops.tanh` for a sign. Give a table the `kind` "cubic", and '
            "knots that reach beyond the density."
            for fault, share in shares.items()
            if np.mean(share) * (self.horizon or 1.0) > _NEGLIGIBLE
        ]

    def _check_points(self, t: Array, x: Array, edge: Array) -> None:
        """Raises unless a n is parallel to n on each reflecting wall, as a `Flux` needs."""
        conditions = self._listed_conditions()
        if self.domain is None or len(conditions) == len(super()._listed_conditions()):
            return
        stream, dtype = Stream.start(0, 0, tf.range(256)), x.dtype.name
        edge, normal = (
            f(stream, self.dim, dtype) for f in (self.domain.surface, self.domain.normals)
        )
        numbers = {"t": float(np.mean(t)), **middles(self._ranges)}
        given = {"x": edge} | {name: 0 * edge[:, :1] + value for name, value in numbers.items()}
        across, reflects = self._covariance(given, normal).numpy(), np.ones(len(edge), bool)
        for condition in conditions[:-1]:
            where = with_constants(condition._coefficients()[1], self._named_constants)
            reflects &= _value(where._replace(takes=(*given,)), given, 1).numpy()[:, 0] == 0
        along = across - normal * np.sum(across * normal, axis=1, keepdims=True)
        if np.any(np.abs(along[reflects]) > _ROUNDING * np.abs(across).max()):
            raise ValueError(
                "The noise across a reflecting wall of the `domain` is correlated with that along "
                "it, which a `Flux` cannot state. Change the coordinates so that it is not, move "
                "the walls far out and give them `Dirichlet(0)`, or leave the `domain` out."
            )


def _value(part: Coefficient, given: Given, width: int) -> Tensor:
    named = {name: given[name] for name in part.named_arguments()}
    return shaped(part.function(**named) if part.function else 0.0, named, given["x"], width)


def _volume_and_widths(domain: Any, dim: int) -> tuple[float, Array]:
    if isinstance(domain, Ball):
        volume = (math.pi**0.5 * domain.radius) ** dim / math.gamma(dim / 2 + 1)
        return volume, np.full(dim, 2 * domain.radius)
    widths = np.zeros(dim) + domain.high - domain.low
    return float(widths.prod()), widths


def _mass_term(domain: Any, dim: int) -> Integral:
    """Returns a mean over the whole domain. `_coefficients` gives it its integrand."""
    if not domain.is_finite:
        raise ValueError(_NEEDS_A_DOMAIN)
    anywhere = functools.partial(_uniform_point, domain)
    return Integral(constant(0.0), anywhere, dim + 2 * isinstance(domain, Ball))


def _uniform_point(domain: Box | Ball, noise: Tensor) -> Tensor:
    if isinstance(domain, Ball):  # a sphere with two more coordinates projects evenly onto it
        return domain.radius * tf.math.l2_normalize(noise, axis=1)[:, :-2] + domain.center
    return (1 + tf.math.erf(noise / 2**0.5)) / 2 * (domain.high - domain.low) + domain.low
