"""A user's `PDE` behind fixed signatures, shapes and dtype."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.basics.graphs import Graph
from keras_shotgun.problem.boundaries.base import Condition
from keras_shotgun.problem.pde import PDE
from keras_shotgun.problem.state import Field, State, evaluate, gradient_of
from keras_shotgun.problem.terms.barrier import Barrier
from keras_shotgun.problem.terms.control import Control
from keras_shotgun.problem.terms.early_exercise import SAME_TIME, EarlyExercise
from keras_shotgun.problem.terms.jumps import Jumps


class PDEAdapter:
    """Calls each coefficient with the arguments that it names."""

    def __init__(self, pde: PDE, dtype: str) -> None:
        if not isinstance(pde, PDE):
            hint = " Call the class to make one." if isinstance(pde, type) else ""
            raise TypeError(f"`pde` must be a keras_shotgun.PDE instance, got {pde!r}.{hint}")
        self.pde, self.dtype = pde, dtype
        self.graphs: dict[str, Graph] = {}
        self._users: PDEAdapter | None = None
        self._runs_forward = pde._original._clock(0.0) != 0
        self.stated, self.ranges = pde._stated, pde._stated._ranges
        self.dim, self.noise_dim, self.domain = pde.dim, pde.noise_dim, pde.domain
        self.has_paths = pde.domain is None
        self.timed = pde.horizon is not None
        self.horizon = pde.horizon or 0.0
        self.parts, added = pde._coefficients(), pde._additions()
        self.names = {name: part.named_arguments() for name, part in self.parts.items()}
        self.conditions = {k: part for k, part in added.items() if isinstance(part, Condition)}
        self.barriers = [place for place, part in added.items() if isinstance(part, Barrier)]
        self.jumps = [place for place, part in added.items() if isinstance(part, Jumps)]
        self.jump_noise_dim = max(part.noise_dim for part in self.parts.values())
        self.has_surface = pde.domain is not None and pde.domain.has_boundary
        self.is_bounded = pde.domain is not None or bool(self.barriers)
        self.has_flux = not all(part._stops for part in self.conditions.values())
        self.sides = None if pde.domain is None else pde.domain.sides(pde.dim)
        # A network sees a periodic coordinate as a cosine and a sine.
        self.width = pde.dim + (len(self.sides[0]) if self.sides else 0)
        motion = {*self.names["drift"], *self.names["diffusion"]}
        self.paths_need_gradient = "grad_u" in motion
        self.coupled = self.paths_need_gradient or "u" in motion
        self.source_needs_gradient = bool({"grad_u", "z"} & {*self.names["source"]})
        self.control: Any = next((part for part in pde._terms if isinstance(part, Control)), None)
        self.resting: Any = self.control and self.control._inside()
        self.controls_noise = self.control is not None and "control" in self.names["diffusion"]
        self.needs_gradient = (
            self.paths_need_gradient or self.source_needs_gradient or self.control is not None
        )
        self.exercise = next(
            (k for k, part in added.items() if isinstance(part, EarlyExercise)), ""
        )
        # The dates of exercise in the solver's time, and those of them at which u jumps.
        self.dates = self._dates(added[self.exercise].times) if self.exercise else None
        self.breaks = np.setdiff1d([] if self.dates is None else self.dates, [0, self.horizon])
        self.is_american = bool(self.exercise) and self.dates is None

    def _dates(self, times: Array | None) -> Array | None:
        if times is None:
            return None
        dates, slack = np.sort(self.users_time(times)), 4 * SAME_TIME * self.horizon
        for end in (0, self.horizon):
            dates[np.abs(dates - end) < slack] = end
        return dates[np.diff(dates, prepend=-np.inf) > slack]

    def frozen(self) -> PDEAdapter:
        """The equation with its functions as they are now, whatever Python values they read."""
        other, widths = copy.copy(self), self.argument_widths()

        def graph(name: str) -> Graph:
            keys = self._arguments(name)
            columns = widths | {"noise": self.parts[name].noise_dim}
            specs = [tf.TensorSpec((None, columns[key]), self.dtype) for key in keys]
            return Graph(
                lambda *given: self.shaped(name, dict(zip(keys, given, strict=True))), specs
            )

        other.graphs = {name: graph(name) for name in self.defined()}
        other._users = None if self.users is self else self.users.frozen()
        return other

    def variable_values(self) -> list[bytes]:
        """The values of any variables that a frozen equation reads. Those can still change."""
        graphs = self.graphs.values()
        return [v.numpy().tobytes() for graph in graphs for v in graph.concrete.variables]

    def _arguments(self, name: str) -> list[str]:
        return sorted({"x", *self.names[name]})

    def resting_at(self, control: Tensor) -> PDEAdapter:
        """The same equation, with this control wherever a state has none."""
        if control is None:
            return self
        other = copy.copy(self)
        other.resting = control
        return other

    def control_probe(self, count: int) -> Tensor:
        """Unequal rows of controls within the bounds, that depend on nothing but those."""
        shares = np.random.RandomState(1).uniform(0.5, 1, (count, self.control.dim))
        return tf.constant(self.control._inside(shares), self.dtype)

    def resting_control(self, x: Tensor) -> Tensor:
        resting = tf.cast(tf.convert_to_tensor(self.resting), self.dtype)
        return tf.broadcast_to(resting, (tf.shape(x)[0], self.control.dim))

    @property
    def users(self) -> PDEAdapter:
        """The equation that the user wrote, which is this one unless it is a transform."""
        original = self.pde._original
        return self if original is self.pde else self._users or PDEAdapter(original, self.dtype)

    def refuse_unnamed(self, parameters: Iterable[str]) -> None:
        for name in parameters:
            if not any(name in names for names in self.names.values()):
                raise ValueError(
                    f"`parameters` has {name!r}, but no function of the equation names it. Add "
                    "that argument, or remove the parameter."
                )

    def argument_widths(self) -> dict[str, int]:
        """The columns of each argument that a coefficient may name, less any parameters."""
        widths = {"t": 1, "u": 1, "dt": 1, "x": self.dim, "grad_u": self.dim}
        widths |= {"dw": self.noise_dim, "z": self.noise_dim, "noise": self.jump_noise_dim}
        return widths | ({} if self.control is None else {"control": self.control.dim})

    def has(self, name: str) -> bool:
        return self.parts[name].function is not None

    def defined(self) -> list[str]:
        """g and the boundary values come first, since they stand in for u in the others."""
        return sorted(
            filter(self.has, self.parts),
            key=lambda name: name != "terminal" and not self.parts[name].on_surface,
        )

    def raw(self, name: str, **available: Tensor) -> Tensor:
        """A coefficient's output, as it comes."""
        given = self._selected(name, available, self.names[name])
        if "t" in given:
            given["t"] = self.pde._clock(given["t"])
        return self.parts[name].function(**given)

    def _selected(self, name: str, available: dict[str, Tensor], keys: Iterable[str]) -> Any:
        given: dict[str, Tensor] = {key: available.get(key) for key in keys}
        if "control" in given and given["control"] is None:
            given["control"] = self.resting_control(available["x"])
        if "noise" in given:
            given["noise"] = given["noise"][:, : self.parts[name].noise_dim]
        return given

    def call(self, name: str, **available: Tensor) -> Tensor:
        """A coefficient's output with shape (n, dim) or (n, 1); zero if it is not defined."""
        output = self.shaped(name, available)
        return -output if self.parts[name].sign < 0 else output

    def shaped(self, name: str, available: dict[str, Tensor]) -> Tensor:
        if name in self.graphs:
            given = self._selected(name, available, self._arguments(name)).values()
            return self.graphs[name](*(tf.convert_to_tensor(part, self.dtype) for part in given))
        returns = self.parts[name].returns
        width = self.dim if self.parts[name].is_wide else 1
        output: Any = self.raw(name, **available) if self.has(name) else 0.0
        if tf.is_tensor(output) and self.names[name]:
            width = output.shape[1] if returns == "columns" and output.shape.rank == 2 else width
            return tf.reshape(tf.cast(output, self.dtype), (-1, width))
        constant = tf.cast(tf.convert_to_tensor(output, dtype_hint=self.dtype), self.dtype)
        return tf.broadcast_to(constant, (tf.shape(available["x"])[0], width))

    def drift(self, state: State) -> Tensor:
        return self.call("drift", **state._asdict())

    def diffusion(self, state: State, dw: Tensor) -> Tensor:
        return self.call("diffusion", dw=dw, **state._asdict())

    def transposed_diffusion(self, state: State, vector: Tensor) -> Tensor:
        """sigma^T times `vector`, without forming sigma: the diffusion is linear in dw."""
        dw = tf.zeros((tf.shape(state.x)[0], self.noise_dim), self.dtype)
        return gradient_of(lambda dw: self.diffusion(state, dw) * vector, dw)[1]

    def source(self, state: State) -> Tensor:
        z = self.transposed_diffusion(state, state.grad_u) if "z" in self.names["source"] else None
        return self.call("source", z=z, **state._asdict())

    def terminal(self, x: Tensor) -> Tensor:
        """g, or the exercise value if that may be had instead and is more."""
        g = self.call("terminal", x=x)
        if self.is_american or (self.dates is not None and self.dates[-1] == self.horizon):
            return tf.maximum(g, self.exercise_value(self.final_times(g), x))
        return g

    def exercise_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.call(f"{self.exercise}.value", t=t, x=x)

    def boundary(self, t: Tensor, x: Tensor) -> Tensor:
        """The values given on the surface, and zero where a flux is."""

        def given(place: str, condition: Condition) -> Tensor:
            return self.call(f"{place}.value", t=t, x=x) if condition._stops else 0.0

        return self.applying(t, x, given) if self.conditions else self.call("boundary", t=t, x=x)

    def applying(self, t: Tensor, x: Tensor, of: Callable[[str, Condition], Tensor]) -> Tensor:
        """Row by row, `of` the first condition that applies; zero if none does. Shape (n, 1)."""
        chosen = zeros = tf.zeros_like(x[:, :1])
        for place, condition in reversed(self.conditions.items()):
            holds = self.call(f"{place}.where", t=t, x=x) != 0 if condition.where else True
            chosen = tf.where(holds, zeros + of(place, condition), chosen)
        return chosen

    def users_time(self, t: Any) -> Any:
        """The time as the user counts it, from the solver's, and back again."""
        return self.horizon - t if self._runs_forward else t

    def final_times(self, x: Tensor) -> Tensor:
        """The horizon, once for each row of `x`."""
        return tf.zeros_like(x[:, :1]) + self.horizon

    def wrap(self, x: Tensor) -> Tensor:
        return x if self.domain is None else self.domain.wrap(x)

    def room_for_shot(self, t: Tensor, dt: Tensor) -> Tensor:
        """`t`, moved back where a shot of length `dt` would pass a date or the horizon."""
        return tf.minimum(t, self.period_end(t) - dt) if self.timed else t

    def period_end(self, t: Tensor) -> Tensor:
        """The next date at which u jumps, or else the horizon. A date ends its own period."""
        if not len(self.breaks):
            return self.horizon
        ends, last = self.breaks.astype(self.dtype), tf.constant(self.horizon, self.dtype)
        ahead = tf.stop_gradient(t) <= ends + SAME_TIME * self.horizon
        return tf.reduce_min(tf.where(ahead, ends, last), axis=1, keepdims=True)

    def stand_in(self, t: Tensor, x: Tensor) -> Tensor:
        """The only stand-in for u before training: g, or else the boundary values."""
        return self.terminal(x) if self.timed else self.boundary(t, x)

    def path_state(self, field: Field, t: Tensor, x: Tensor) -> State:
        """What the drift and the diffusion need: `field` is called only for a coupled system."""
        return evaluate(field, t, x, self.paths_need_gradient) if self.coupled else State(t, x)
