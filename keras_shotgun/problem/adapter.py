"""A user's `PDE` behind fixed signatures, shapes and dtype."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.problem.boundaries.base import Condition
from keras_shotgun.problem.pde import PDE
from keras_shotgun.problem.state import Field, State, evaluate, gradient_of
from keras_shotgun.problem.terms.barrier import Barrier


class PDEAdapter:
    """Calls each coefficient with the arguments that it names."""

    def __init__(self, pde: PDE, dtype: str) -> None:
        if not isinstance(pde, PDE):
            hint = " Call the class to make one." if isinstance(pde, type) else ""
            raise TypeError(f"`pde` must be a keras_shotgun.PDE instance, got {pde!r}.{hint}")
        self.pde, self.dtype = pde, dtype
        self.dim, self.noise_dim, self.domain = pde.dim, pde.noise_dim, pde.domain
        self.has_paths = pde.domain is None
        self.timed = pde.horizon is not None
        self.horizon = pde.horizon or 0.0
        self.parts, added = pde._coefficients(), pde._additions()
        self.names = {name: part.named_arguments() for name, part in self.parts.items()}
        self.conditions = {k: part for k, part in added.items() if isinstance(part, Condition)}
        self.barriers = [place for place, part in added.items() if isinstance(part, Barrier)]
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
        self.needs_gradient = self.paths_need_gradient or self.source_needs_gradient

    @property
    def users(self) -> PDEAdapter:
        """The equation that the user wrote, which is this one unless it is a transform."""
        original = self.pde._original
        return self if original is self.pde else PDEAdapter(original, self.dtype)

    def has(self, name: str) -> bool:
        return self.parts[name].function is not None

    def raw(self, name: str, **available: Tensor) -> Tensor:
        """A coefficient's output, as it comes."""
        given = {key: available[key] for key in self.names[name]}
        if "t" in given:
            given["t"] = self.pde._clock(given["t"])
        return self.parts[name].function(**given)

    def call(self, name: str, **available: Tensor) -> Tensor:
        """A coefficient's output with shape (n, dim) or (n, 1); zero if it is not defined."""
        output = self._shaped(name, available)
        return -output if self.parts[name].sign < 0 else output

    def _shaped(self, name: str, available: dict[str, Tensor]) -> Tensor:
        returns = self.parts[name].returns
        width = self.dim if returns == "vector" else 1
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
        return self.call("terminal", x=x)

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
        return self.pde._original._clock(t)

    def wrap(self, x: Tensor) -> Tensor:
        return x if self.domain is None else self.domain.wrap(x)

    def room_for_shot(self, t: Tensor, dt: Tensor) -> Tensor:
        """`t`, moved back where a shot of length `dt` would pass the horizon."""
        return tf.minimum(t, self.horizon - dt) if self.timed else t

    def stand_in(self, t: Tensor, x: Tensor) -> Tensor:
        """The only stand-in for u before training: g, or else the boundary values."""
        return self.terminal(x) if self.timed else self.boundary(t, x)

    def path_state(self, field: Field, t: Tensor, x: Tensor) -> State:
        """What the drift and the diffusion need: `field` is called only for a coupled system."""
        return evaluate(field, t, x, self.paths_need_gradient) if self.coupled else State(t, x)
