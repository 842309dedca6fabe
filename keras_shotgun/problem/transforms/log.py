"""The equation for log u."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from keras.saving import register_keras_serializable

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.problem.adapter import PDEAdapter
from keras_shotgun.problem.coefficients import STANDARD, Coefficient, naming
from keras_shotgun.problem.pde import PDE
from keras_shotgun.problem.state import State


@register_keras_serializable("keras_shotgun")
class LogTransform(PDE):
    """The equation for v = log u, where u > 0 solves `pde`.

    Its source is source(u, u grad v) / u - ½ |sigma^T grad v|². A solver trains on v, so it
    controls the relative error of a solution that spans orders of magnitude, and reports u.

    Args:
        pde: An equation whose solution is positive.
        **kwargs: Arguments of a Keras layer, such as `name`.
    """

    # With -1, the solution is negative, and v = -log(-u).
    _sign = 1

    def __init__(self, pde: PDE, **kwargs: Any) -> None:
        original = PDEAdapter(pde, "float32")
        if isinstance(pde, LogTransform):
            raise ValueError("`pde` is already a LogTransform. Wrap the equation once.")
        if pde._unknown_names:
            raise ValueError("LogTransform cannot wrap `unknowns`. Solve `pde` without it.")
        wrapped = {
            "unknowns",
            "terms",
            "boundary",
            "parameters",
            "constants",
            *["summaries"] * bool(pde._ranges),
        }
        if misplaced := sorted(wrapped & kwargs.keys()):
            raise TypeError(f"Give `{misplaced[0]}` to the equation that LogTransform wraps.")
        if refused := [term for term in pde._terms if not term._effect.allows_logarithm]:
            name = type(refused[0]).__name__
            raise ValueError(f"LogTransform cannot wrap `{name}`. Solve `pde` without it.")
        kwargs |= {"domain": pde.domain, "terms": pde._terms, "parameters": pde._ranges}
        super().__init__(pde.dim, pde.horizon, pde.x0, pde.spread, pde.noise_dim, **kwargs)
        self.pde, self.boundary = pde, pde.boundary
        for name in ("drift", "diffusion", "terminal", "boundary", "transition"):
            if original.has(name):
                setattr(self, name, self._translation(original, name))
        if self._summaries is None and original.has("summaries"):
            self._summaries = self._translation(original, "summaries")
        if pde.exact is not None:
            self.exact = self._log_exact

    def _additions(self) -> dict[str, Any]:
        return self.pde._additions()

    def _coefficients(self) -> dict[str, Coefficient]:
        original, found = PDEAdapter(self.pde, "float32"), super()._coefficients()
        for name in filter(original.has, found.keys() - STANDARD.keys()):
            found[name] = found[name]._replace(function=self._translation(original, name))
        return found

    def _translation(self, original: PDEAdapter, name: str) -> Callable[..., Tensor]:
        names, returns = original.names[name], original.parts[name].returns
        aliases = original.parts[name].aliases

        def coefficient(**given: Tensor) -> Tensor:
            for value in given.keys() & {"u", *(k for k, like in aliases if like == "u")}:
                given[value] = self._restored(given[value])
            if "grad_u" in given:
                given["grad_u"] = self._sign * given["u"] * given["grad_u"]
            value = PDEAdapter(self.pde, given["x"].dtype.name).call(name, **given)
            if returns == "slope":
                return self._sign * value / given["u"]
            return self._transformed(value) if returns == "value" else value

        needs_u = "grad_u" in names or returns == "slope"
        return naming(sorted({"x", *names, *["u"] * needs_u}), coefficient)

    def _transformed(self, value: Tensor) -> Tensor:
        return tf.math.log(value)

    def __reduce__(self) -> tuple[Any, ...]:
        return super().__reduce__()[:2]  # the translations are made again

    def source(
        self, t: Tensor, x: Tensor, u: Tensor, grad_u: Tensor, control: Tensor = None
    ) -> Tensor:
        original = PDEAdapter(self.pde, x.dtype.name)
        # An untrained network may be far off, and a source of 0 / 0 would end the fit.
        limit = 0.9 * np.log(np.finfo(x.dtype.name).max)
        slope = self._restored_slope(tf.clip_by_value(u, -limit, limit))
        state = State(t, x, self._sign * slope, slope * grad_u, control)
        z = original.transposed_diffusion(state, grad_u)
        return original.source(state) / slope - self._sign * tf.reduce_sum(z**2, 1, True) / 2

    @property
    def _original(self) -> PDE:
        return self.pde

    def _with_original(self, transform: Callable[[PDE], PDE]) -> PDE:
        other = LogTransform(transform(self.pde))
        object.__setattr__(other, "_made_from", self)
        return other

    @property
    def _stated(self) -> PDE:
        return vars(self).get("_made_from", self)

    def _restored(self, value: Tensor) -> Tensor:
        return self._sign * self._restored_slope(value)

    def _restored_slope(self, value: Tensor) -> Tensor:
        return (tf.exp if tf.is_tensor(value) else np.exp)(value if self._sign > 0 else -value)

    def _check_points(self, t: Array, x: Array, edge: Array) -> None:
        original = PDEAdapter(self.pde, x.dtype.name)
        self.pde._check_points(t, x, edge)
        for name, part in original.parts.items():
            if original.has(name) and part.returns == "value":
                points = edge if part.on_surface else x
                given = {"t": tf.constant(t), "x": tf.constant(points)}
                u = original.initial_guess(given["t"], tf.constant(x))
                lowest = np.min(original.call(name, u=u, **given))
                if lowest <= 0:
                    raise ValueError(
                        f"LogTransform needs a positive solution, but `{part.label}` reaches "
                        f"{lowest:.3g} on the pilot paths. Solve it without the transform; or, "
                        "if that is only underflow, state the equation for log u yourself."
                    )

    def _log_exact(self, t: Array, x: Array, **parameters: Array) -> Array:
        return self._sign * np.log(self._sign * self.pde._exact_at(t, x, **parameters))


class SignedLog(LogTransform):
    """The transform that a solver applies by itself, to a u of either sign."""

    def __init__(self, pde: PDE, sign: int) -> None:
        super().__init__(pde)
        self._sign = sign

    def _transformed(self, value: Tensor) -> Tensor:
        """An Euler step may overshoot a singularity of g, beyond which it has the other sign."""
        return self._sign * tf.math.log(tf.abs(value) + np.finfo(value.dtype.name).tiny)

    @property
    def _stated(self) -> PDE:
        return self.pde._stated

    def _check_points(self, t: Array, x: Array, edge: Array) -> None:
        """The pilot has checked the sign."""
