"""A user's `PDE` behind fixed signatures, shapes and dtype."""

from __future__ import annotations

import inspect
from typing import Any

import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.problem.pde import PDE
from keras_shotgun.problem.state import Field, State, evaluate, gradient_of

_STATE = ("t", "x", "u", "grad_u")
ARGUMENTS = {
    "drift": _STATE,
    "diffusion": (*_STATE, "dw"),
    "source": (*_STATE, "z"),
    "terminal": ("x",),
    "boundary": ("t", "x"),
    "transition": ("t", "x", "dt", "dw"),
    "summaries": ("t", "x"),
}
VECTOR_VALUED = ("drift", "diffusion", "transition")


def named_arguments(name: str, function: object) -> tuple[str, ...]:
    """The arguments that a coefficient asks for."""
    if function is None:
        return ()
    known = ARGUMENTS[name]
    if not callable(function):
        raise TypeError(
            f"`{name}` must be a function, got {function!r}. Write a constant as `lambda: 0.1`, "
            "and a constant diffusion as `lambda dw: 0.1 * dw`."
        )
    names = []
    for parameter in inspect.signature(function).parameters.values():
        by_name = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        if by_name and parameter.name in known:
            names.append(parameter.name)
        elif parameter.default is parameter.empty:
            raise TypeError(
                f"`{name}` has the argument `{parameter}`, which the solver cannot supply. "
                f"Name its arguments from: {', '.join(known)}."
            )
    if name in ("diffusion", "transition") and "dw" not in names:
        raise TypeError(
            f"`{name}` must name `dw`, the Brownian increment. A diffusion returns sigma "
            "times dw, for example `lambda x, dw: 0.2 * x * dw`."
        )
    return tuple(names)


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
        self.names = {name: named_arguments(name, self._function(name)) for name in ARGUMENTS}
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

    def _function(self, name: str) -> Any:
        return self.pde._summaries if name == "summaries" else getattr(self.pde, name)

    def has(self, name: str) -> bool:
        return self._function(name) is not None

    def raw(self, name: str, **available: Tensor) -> Tensor:
        """A coefficient's output, as it comes."""
        return self._function(name)(**{key: available[key] for key in self.names[name]})

    def call(self, name: str, **available: Tensor) -> Tensor:
        """A coefficient's output with shape (n, dim) or (n, 1); zero if it is not defined."""
        width = self.dim if name in VECTOR_VALUED else 1
        output: Any = self.raw(name, **available) if self.has(name) else 0.0
        if tf.is_tensor(output) and self.names[name]:
            width = output.shape[1] if name == "summaries" and output.shape.rank == 2 else width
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
        return self.call("boundary", t=t, x=x)

    def room_for_shot(self, t: Tensor, dt: Tensor) -> Tensor:
        """`t`, moved back where a shot of length `dt` would pass the horizon."""
        return tf.minimum(t, self.horizon - dt) if self.timed else t

    def stand_in(self, t: Tensor, x: Tensor) -> Tensor:
        """The only stand-in for u before training: g, or else the boundary values."""
        return self.terminal(x) if self.timed else self.boundary(t, x)

    def path_state(self, field: Field, t: Tensor, x: Tensor) -> State:
        """What the drift and the diffusion need: `field` is called only for a coupled system."""
        return evaluate(field, t, x, self.paths_need_gradient) if self.coupled else State(t, x)
