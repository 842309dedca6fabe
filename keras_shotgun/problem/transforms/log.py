"""The equation for log u."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import tensorflow as tf
from keras.saving import register_keras_serializable

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.problem.adapter import PDEAdapter
from keras_shotgun.problem.pde import PDE
from keras_shotgun.problem.state import State


@register_keras_serializable("keras_shotgun")
class LogTransform(PDE):
    """The equation for v = log u, where u > 0 solves `pde`.

    Its source is source(u, u grad v) / u - ½ |sigma^T grad v|². A solver trains on v, so it
    controls the relative error of a solution that spans orders of magnitude, and reports u.
    """

    def __init__(self, pde: PDE, **kwargs: Any) -> None:
        names = PDEAdapter(pde, "float32").names
        if isinstance(pde, LogTransform):
            raise ValueError("`pde` is already a LogTransform. Wrap the equation once.")
        super().__init__(
            pde.dim, pde.horizon, pde.x0, pde.spread, pde.noise_dim, domain=pde.domain, **kwargs
        )
        self.pde = pde
        self._summaries = self._summaries or pde._summaries
        self.transition = pde.transition
        for name in ("drift", "diffusion", "terminal", "boundary"):
            if getattr(pde, name) is not None:
                wanted = {"x", *names[name], *(["u"] if "grad_u" in names[name] else [])}
                setattr(self, name, _naming(sorted(wanted), self._translation(name)))
        if pde.exact is not None:
            self.exact = self._log_exact

    def _translation(self, name: str) -> Callable[..., Tensor]:
        def coefficient(**given: Tensor) -> Tensor:
            if "u" in given:
                given["u"] = tf.exp(given["u"])
            if "grad_u" in given:
                given["grad_u"] = given["u"] * given["grad_u"]
            value = PDEAdapter(self.pde, given["x"].dtype.name).call(name, **given)
            return tf.math.log(value) if name in ("terminal", "boundary") else value

        return coefficient

    def source(self, t: Tensor, x: Tensor, u: Tensor, grad_u: Tensor) -> Tensor:
        original = PDEAdapter(self.pde, x.dtype.name)
        state = State(t, x, tf.exp(u), tf.exp(u) * grad_u)
        z = original.transposed_diffusion(state, grad_u)
        return original.source(state) / state.u - tf.reduce_sum(z**2, axis=1, keepdims=True) / 2

    @property
    def _original(self) -> PDE:
        return self.pde

    def _restored(self, value: Tensor) -> Tensor:
        return tf.exp(value) if tf.is_tensor(value) else np.exp(value)

    _restored_slope = _restored

    def _check_points(self, t: Array, x: Array, edge: Array) -> None:
        original = PDEAdapter(self.pde, x.dtype.name)
        for name, points in (("terminal", x), ("boundary", edge)):
            if original.has(name):
                lowest = np.min(original.call(name, t=tf.constant(t), x=tf.constant(points)))
                if lowest <= 0:
                    raise ValueError(
                        f"LogTransform needs a positive solution, but `{name}` reaches "
                        f"{lowest:.3g} on the pilot paths. Solve it without the transform."
                    )

    def _log_exact(self, t: Array, x: Array) -> Array:
        return np.log(self.pde.exact(t, x))


def _naming(names: Iterable[str], function: Any) -> Callable[..., Tensor]:
    """Gives `function` the signature from which the solver reads what to compute."""
    kind = inspect.Parameter.KEYWORD_ONLY
    function.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    return function
