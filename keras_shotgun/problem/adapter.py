"""A user's `PDE` behind fixed signatures, shapes and dtype, with the effects of its terms."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.basics.graphs import Graph
from keras_shotgun.domains.explored import Explored
from keras_shotgun.legacy.formulas import uses_old_formulas
from keras_shotgun.problem import dates
from keras_shotgun.problem.boundaries.base import Condition
from keras_shotgun.problem.coefficients import OF_ALL_UNKNOWNS, shaped
from keras_shotgun.problem.constants import as_tensors, standing_for
from keras_shotgun.problem.curves.table import Use, recorded_uses
from keras_shotgun.problem.dates import SAME_TIME
from keras_shotgun.problem.parameters import is_outside_range
from keras_shotgun.problem.pde import PDE
from keras_shotgun.problem.perpetuity import perpetuity
from keras_shotgun.problem.quadratic import Quadratic
from keras_shotgun.problem.region import region_of
from keras_shotgun.problem.state import Field, State, evaluate, gradient_of
from keras_shotgun.problem.term import DatedJump, Effect, Nonlocal, Steering, StoppingRight, Wall
from keras_shotgun.problem.unknowns import guessed_unknowns, with_unknowns

_Role = TypeVar("_Role")


class PDEAdapter:
    """Calls each coefficient with the arguments that it names."""

    def __init__(self, pde: PDE, dtype: str) -> None:
        if not isinstance(pde, PDE):
            hint = " Call the class to make one." if isinstance(pde, type) else ""
            raise TypeError(f"`pde` must be a keras_shotgun.PDE instance, got {pde!r}.{hint}")
        self.pde, self.dtype = pde, dtype
        self.graphs: dict[str, Graph] = {}
        self.transform = ""  # the name of the one that a solver has chosen, if `pde` is such
        self.table_uses: list[Use] = []  # in the graphs
        self._users: PDEAdapter | None = None
        self._runs_forward = pde._original._clock(0.0) != 0
        self.stated, self.ranges = pde._stated, pde._stated._ranges
        self.constants = pde._original._stated._named_constants
        self.dim, self.noise_dim = pde.dim, pde.noise_dim
        # On an infinite horizon, the pilot finds the mean discount rate, and how long paths run.
        self.horizon, self.discount = pde.horizon or 0.0, 0.0
        self.unknowns = pde._unknowns
        self.rows_per_point = len(self.unknowns) if self.unknowns else 1
        self.first_parameter = pde.dim - len(self.ranges)  # its column of x
        self.parts, added = pde._coefficients(), pde._additions()
        self.names = {name: part.named_arguments() for name, part in self.parts.items()}
        self.conditions = {k: part for k, part in added.items() if isinstance(part, Condition)}
        self.terms = {k: part for k, part in added.items() if k not in self.conditions}
        self.term_noise_dim = max(part.noise_dim for part in self.parts.values())
        self.has_surface = pde.domain is not None and pde.domain.has_boundary
        self.has_flux = not all(part._stops for part in self.conditions.values())
        self.constrains_control = any(part._needs_control for part in self.conditions.values())
        self.sides = None if pde.domain is None else pde.domain.sides(pde.dim)
        # A network sees a periodic coordinate as a cosine and a sine.
        self.width = pde.dim + (len(self.sides[0]) if self.sides else 0)
        motion = {*self.names["drift"], *self.names["diffusion"]}
        self.paths_need_gradient = "grad_u" in motion
        self.coupled = self.paths_need_gradient or "u" in motion
        self.source_needs_gradient = bool({"grad_u", "z"} & {*self.names["source"]})

        of_points = (names for k, names in self.names.items() if self.parts[k].returns != "value")
        self.reads_unknowns = {"all_u", "all_grad_u"} & {k for names in of_points for k in names}

        self._bind({})
        self.is_nonlocal = bool(self.playing(Nonlocal))
        self.is_bounded = pde.domain is not None or bool(self.playing(Wall))
        self.has_decisions = bool(self.playing(StoppingRight) or self.playing(Steering))
        # Whether the equation's linearisation has another drift than its plain paths.
        self.gradient_steers = self.source_needs_gradient or bool(self.playing(Steering))
        self.needs_gradient = self.paths_need_gradient or self.gradient_steers
        self.output_widths = {k: n for e in self.effects for k, n in e.output_widths.items()}
        self._read_dates()

    def _read_dates(self) -> None:
        # The first to be listed acts first, which in forward time is last for the solver.
        listed = [*self.terms.items()][:: -1 if self._runs_forward else 1]
        self.dates_of = {
            place: dates.merged(self.users_time(term._times), self.horizon)
            for place, term in listed
            if term._times is not None
        }

        def of(places: Iterable[str]) -> Array:
            return dates.merged([date for k in places for date in self.dates_of[k]], self.horizon)

        self.dates = np.setdiff1d(
            of(self.dates_of), [0, self.horizon]
        )  # at which the network jumps
        self.moving_dates = of(place for jump in self.playing(DatedJump) for place in jump.moving)
        # Whether a date brings more than a right to stop.
        self.has_events = bool(self.playing(DatedJump))

    def playing(self, role: Callable[..., _Role]) -> list[_Role]:
        """Returns the effects that have taken on a role, in the order in which they act."""
        return [effect for effect in self.effects if isinstance(effect, role)]  # type: ignore

    def effect_of(self, place: str) -> Effect:
        return next(effect for effect in self.effects if place in effect.terms)

    def _bind(self, term_state: Mapping[str, Any]) -> None:
        """Takes on what the pilot has found, and makes the terms' effects for that."""
        self.term_state, self.quadratic = term_state, Quadratic.within(term_state)
        self.domain = self.pde.domain
        if "explored" in term_state:
            self.domain = Explored(term_state["explored"], self.pde.domain)
        self.region = region_of(self.pde.horizon is not None, self.domain is not None)
        if self.quadratic:  # whose feedback is stable, which rules out the other roots
            self.region = self.region._replace(has_false_roots=False)
        elif self.constrains_control and not self.region.timed:  # which brings no values
            self.region = self.region._replace(has_false_roots=True)
        self.has_paths, self.timed = self.region.has_paths, self.region.timed
        kinds: dict[type[Effect], dict[str, Any]] = {}
        for place, term in self.terms.items():
            kinds.setdefault(term._effect_in(self), {})[place] = term
        self.effects = [kind(self, kinds[kind]) for kind in sorted(kinds, key=lambda k: k.order)]

    def calibrated(self, term_state: Mapping[str, Any]) -> PDEAdapter:
        """Returns the same equation, whose terms have this state."""
        other = copy.copy(self)
        other._bind(term_state)
        return other

    def lasting(self, horizon: float, discount: float) -> PDEAdapter:
        """Returns the equation with paths that run for the time `horizon`, if it has no other."""
        if not self.region.guesses_terminal:
            return self
        other = self.calibrated(self.term_state)
        other.horizon, other.discount = horizon, discount
        other._users = None if self.users is self else self.users.lasting(horizon, discount)
        return other

    def frozen(self) -> PDEAdapter:
        """Returns the equation with its functions as they are now, whatever values they read."""

        def graph(name: str) -> Graph:
            keys, widths = self.inputs(name), self.argument_widths(name)
            specs = [tf.TensorSpec((None, widths[key]), self.dtype, _label(key)) for key in keys]
            specs += [tf.TensorSpec(value.shape, self.dtype) for value in self.constants.values()]

            def function(*given: Tensor) -> Tensor:
                with standing_for(dict(zip(self.constants, given[len(keys) :], strict=True))):
                    return self.shaped(name, dict(zip(keys, given, strict=False)))

            return Graph(function, specs)

        other = self.calibrated(self.term_state)
        with recorded_uses() as other.table_uses:
            other.graphs = {name: graph(name) for name in self.defined()}
        other.table_uses += self.table_uses
        other._users = None if self.users is self else self.users.frozen()
        return other

    @property
    def is_logarithmic(self) -> bool:
        """Whether a solver has chosen to train on the logarithm of u."""
        return self.transform.endswith("log")

    @property
    def is_at_rest(self) -> bool:
        """Whether u is a density that an initial value problem settles to, whatever its start."""
        return not self.timed and self.stated._original._may_be_steady

    @property
    def users(self) -> PDEAdapter:
        """The equation that the user wrote, which is this one unless it is a transform."""
        original = self.pde._original
        return self if original is self.pde else self._users or PDEAdapter(original, self.dtype)

    # Calling the user's functions.

    def inputs(self, name: str) -> list[str]:
        """Returns the arguments of a coefficient's graph in their order. The constants follow."""
        return sorted({"x", *self.names[name]})

    def constant_inputs(self) -> list[Array]:
        """Returns the values of the inputs that follow those, for a reader of the graphs."""
        return [value.astype(self.dtype) for value in self.constants.values()]

    def argument_widths(self, name: str) -> dict[str, int]:
        """Returns the columns of each argument that a coefficient may name, less any parameters."""
        part = self.parts[name]
        widths = {"t": 1, "u": 1, "dt": 1, "x": self.dim, "grad_u": self.dim}
        widths |= {"dw": self.noise_dim, "z": self.noise_dim, "noise": part.noise_dim}
        widths["control"] = sum(term._control_dim for term in self.terms.values())
        count = len(self.unknowns or ())
        widths |= {"all_u": count, "all_u_y": count, "all_grad_u": count * self.stated.dim}
        return widths | {alias: widths[like] for alias, like in part.aliases}

    def output_width(self, name: str) -> int:
        """Returns the columns of a coefficient, but for one that may have any number."""
        part, count = self.parts[name], len(self.pde._unknown_names) or 1
        if part.is_wide:
            return self.dim
        return {"matrix": count**2, "columns": 1}.get(part.returns, count)

    def has(self, name: str) -> bool:
        return self.parts[name].function is not None

    def defined(self) -> list[str]:
        """Returns the functions' names: first those of g and the boundary, the guesses for u."""
        return sorted(
            filter(self.has, self.parts),
            key=lambda name: name != "terminal" and not self.parts[name].on_surface,
        )

    def raw(self, name: str, **available: Tensor) -> Tensor:
        """Returns a coefficient's output as it comes."""
        given = self._selected(name, available, self.names[name])
        if "t" in given:
            given["t"] = self._on_stated_date(name, self.pde._clock(given["t"]))
        return self.parts[name].function(**given)

    def _on_stated_date(self, name: str, t: Tensor) -> Tensor:
        """In forward time, T - (T - date) may round to the wrong side of a curve's knot."""
        term = self.terms.get(name.partition(".")[0])
        if term is None or term._times is None or not self._runs_forward or uses_old_formulas():
            return t
        return dates.snapped(term._times, self.horizon, tf.convert_to_tensor(t, self.dtype))

    def _selected(self, name: str, available: dict[str, Tensor], keys: Iterable[str]) -> Any:
        given: dict[str, Tensor] = {key: available.get(key) for key in keys}
        if "control" in given and given["control"] is None:
            given["control"] = self.control(available["x"])
        if missing := [k for k in OF_ALL_UNKNOWNS.values() if k in given and given[k] is None]:
            t, x = available["t"], available["x"]
            guessed = guessed_unknowns(self, t, x, "all_grad_u" in missing)
            given |= {k: guessed[k.removesuffix("_y")] for k in missing}
        if "noise" in given:
            given["noise"] = given["noise"][:, : self.parts[name].noise_dim]
        return given

    def call(self, name: str, **available: Tensor) -> Tensor:
        """Returns a coefficient's output, (n, dim) or (n, 1); zero if it is not defined."""
        output = self.shaped(name, available)
        return -output if self.parts[name].sign < 0 else output

    def shaped(self, name: str, available: dict[str, Tensor]) -> Tensor:
        if name in self.graphs:
            given = [*self._selected(name, available, self.inputs(name)).values()]
            given += as_tensors(self.constants, self.dtype).values()
            return self.graphs[name](*(tf.convert_to_tensor(part, self.dtype) for part in given))
        returns, width = self.parts[name].returns, self.output_width(name)
        output: Any = self.raw(name, **available) if self.has(name) else 0.0
        if returns == "columns" and self.names[name] and np.ndim(output) == 2:
            width = output.shape[1]
        x = tf.convert_to_tensor(available["x"], self.dtype)
        if returns == "matrix" and np.ndim(output) == 2:  # the same at every point
            return shaped(tf.reshape(output, (-1,)), (), x, width)
        if self.pde._unknown_names and not self.parts[name].is_wide and np.ndim(output) < 3:
            is_for_all = self.names[name] and tf.is_tensor(output) and output.shape[1:] != (width,)
            width = 1 if is_for_all else width
        return shaped(output, self.names[name], x, width)

    # The coefficients.

    def drift(self, state: State) -> Tensor:
        return self.call("drift", **state._asdict())

    def diffusion(self, state: State, dw: Tensor) -> Tensor:
        return self.call("diffusion", dw=dw, **state._asdict())

    def transposed_diffusion(self, state: State, vector: Tensor) -> Tensor:
        """Returns sigma^T `vector`, without forming sigma: the diffusion is linear in dw."""
        dw = tf.zeros((tf.shape(state.x)[0], self.noise_dim), self.dtype)
        return gradient_of(lambda dw: self.diffusion(state, dw) * vector, dw)[1]

    def source(self, state: State) -> Tensor:
        z = self.transposed_diffusion(state, state.grad_u) if "z" in self.names["source"] else None
        return self.call("source", z=z, **state._asdict())

    def terminal(self, x: Tensor) -> Tensor:
        """Returns u at the horizon: g, as the terms constrain it. If infinite, a guess for u."""

        def g(t: Tensor, x: Tensor) -> Tensor:
            is_guess = self.region.guesses_terminal
            return perpetuity(self, x) if is_guess else self.call("terminal", x=x)

        return dates.across(self, self.final_times(x), x, lambda x: g(None, x), others=g)

    def boundary(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns the values given on the surface, and zero where a flux is."""

        def given(place: str, condition: Condition) -> Tensor:
            return self.call(f"{place}.value", t=t, x=x) if condition._stops else 0.0

        return self.applying(t, x, given) if self.conditions else self.call("boundary", t=t, x=x)

    def applying(self, t: Tensor, x: Tensor, of: Callable[[str, Condition], Tensor]) -> Tensor:
        """Returns, row by row, `of` the first condition that applies, or else zero: (n, 1)."""
        chosen = zeros = tf.zeros_like(x[:, :1])
        for place, condition in reversed(self.conditions.items()):
            holds = self.call(f"{place}.where", t=t, x=x) != 0 if condition.where else True
            chosen = tf.where(holds, zeros + of(place, condition), chosen)
        return chosen

    def initial_guess(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns the only guess for u before training: g, or else the boundary values."""
        return self.terminal(x) if self.timed or self.has_paths else self.boundary(t, x)

    def path_state(self, field: Field, t: Tensor, x: Tensor) -> State:
        """Returns what the drift and the diffusion need. Only a coupled system calls `field`."""
        if not self.coupled:
            return State(t, x)
        return with_unknowns(self, field, evaluate(field, t, x, self.paths_need_gradient))

    def unknown_size(self, x: Tensor) -> Tensor:
        """Returns the size of each point's unknown, as a share of u's scale: (n, 1)."""
        sizes = self.term_state.get("unknown_sizes")
        return 1.0 if sizes is None or not self.unknowns else self.unknowns.own(sizes, x)

    # What the terms do together. `term.py` describes each role.

    def control(self, x: Tensor, stream: Stream | None = None) -> Tensor:
        return next((steering.control(x, stream) for steering in self.playing(Steering)), None)

    def constrained(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        for right in self.playing(StoppingRight):
            u = right.constrain(t, x, u)
        return u

    def envelope(self, x: Tensor) -> Tensor:
        """Returns how the size of u and of its error varies, if by orders of magnitude: (n, 1)."""
        return math.prod((effect.envelope(x) for effect in self.effects), start=self.growth(x))

    def growth(self, x: Tensor) -> Tensor:
        """Returns how u grows with prices, if the pilot found that. Saved solvers depend on it."""
        if "growth_weights" not in self.term_state:
            return 1.0
        index = tf.reduce_sum(self.term_state["growth_weights"] * tf.abs(x), 1, keepdims=True)
        return ((1 + index) / 2) ** self.term_state["growth_power"]

    def obstacles(self, t: Tensor, x: Tensor) -> list[Tensor]:
        return [right.obstacle(t, x) for right in self.playing(StoppingRight)]

    def depths(self, t: Tensor, x: Tensor) -> list[Tensor]:
        return [depth for wall in self.playing(Wall) for depth in wall.depths(t, x)]

    def generator(
        self, field: Field, state: State, centre: Tensor, stream: Stream, count: int, precise: bool
    ) -> Tensor:
        terms = self.playing(Nonlocal)
        return sum(term.generator(field, state, centre, stream, count, precise) for term in terms)

    def lowest_level(self, t: Tensor, x: Tensor) -> Tensor:
        levels = [level for wall in self.playing(Wall) for level in wall.levels(t, x)]
        return tf.reduce_min(tf.concat(levels, axis=1), axis=1, keepdims=True)

    def is_alive(self, t: Tensor, x: Tensor) -> Tensor:
        """Returns whether each point is within every term's walls: (n, 1)."""
        return self.lowest_level(t, x) > 0 if self.playing(Wall) else tf.ones_like(t, "bool")

    def is_outside(self, x: Tensor) -> Tensor:
        """Returns whether each point is beyond the domain's surface: (n, 1)."""
        if self.domain is None or not self.has_surface:
            return tf.zeros_like(x[:, :1], "bool")
        return tf.reduce_any(self.domain.gaps(x) < 0, axis=1, keepdims=True)

    def excludes(self, x: Tensor) -> Tensor:
        """Returns which points lie outside the `domain`, or outside a parameter's range: (n,)."""
        outside = tf.zeros_like(x[:, 0], "bool")
        if self.domain is not None and self.has_surface:
            outside |= self.domain.excludes(x)
        for column, ends in enumerate(self.ranges.values(), self.first_parameter):
            outside |= is_outside_range(x[:, column], ends)
        return outside

    @property
    def outside_in_words(self) -> str:
        """Says where a point lies that the equation `excludes`, for messages."""
        places = ["the `domain`"] * self.has_surface
        places += [f"the range [{a:g}, {b:g}] of `{name}`" for name, (a, b) in self.ranges.items()]
        return f"outside {' or '.join(places)}"

    def extended(self, field: Field, offset: Tensor = 0.0) -> Field:
        """Returns `field`, which is u less `offset`, with the given values beyond every wall."""

        def values(t: Tensor, x: Tensor) -> Tensor:
            u = field(t, x)
            if self.has_surface:
                u = tf.where(self.is_outside(x), self.boundary(t, x) - offset, u)
            for wall in self.playing(Wall):
                u = wall.beyond_walls(t, x, u, offset)
            return u

        return values

    def wrap(self, x: Tensor) -> Tensor:
        """Returns `x` within its periods, and with no slope along the markers of unknowns."""
        if self.unknowns:
            x = self.unknowns.marked(x, self.unknowns.markers(x))
        return x if self.domain is None else self.domain.wrap(x)

    # Time.

    @property
    def wanted_time(self) -> float:
        """How long paths go where u is wanted. On an infinite horizon, training looks further."""
        return self.horizon * self.region.wanted_share

    def users_time(self, t: Any) -> Any:
        """Returns the time as the user counts it, from the solver's, or the other way round."""
        return self.horizon - t if self._runs_forward else t

    def final_times(self, x: Tensor) -> Tensor:
        """Returns the horizon, once for each row of `x`."""
        return tf.zeros_like(x[:, :1]) + self.horizon

    def shot_start(self, t: Tensor, dt: Tensor) -> Tensor:
        """Returns `t`, moved back where a shot of length `dt` would pass a date or a knot."""
        if not self.timed:
            return t
        end = self.period_end(t)
        if (knots := self.term_state.get("knots")) is not None:
            # Short of the knot, which may itself have either side's value.
            ahead = tf.where(t <= knots, knots - 2 * SAME_TIME * self.horizon, self.horizon)
            end = tf.minimum(end, tf.reduce_min(ahead, axis=1, keepdims=True))
        return tf.minimum(t, end - dt)

    def period_end(self, t: Tensor) -> Tensor:
        """Returns the next of the `dates`, or else the horizon. A date ends its own period."""
        if not len(self.dates):
            return self.horizon
        return dates.next_date(np.append(self.dates, self.horizon), self.horizon, t)

    def just_after(self, t: Tensor) -> Tensor:
        """Returns `t`, moved to the far side of a date that it is on."""
        starts = any(listed[0] == 0 for listed in self.dates_of.values())
        if not len(inner := np.append([0.0] * starts, self.dates)):
            return t
        passed = dates.next_date(inner, self.horizon, t) + 2 * SAME_TIME * self.horizon
        # The slope in t stays, as a derivative in time needs.
        passed += t - tf.stop_gradient(t)
        return tf.where(dates.is_on(inner, self.horizon, t), passed, t)


def _label(argument: str) -> str | None:
    """Names the time in a graph. Other names may be the user's, which TensorFlow may not accept."""
    return "t" if argument == "t" else None
