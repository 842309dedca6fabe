"""A family of equations as one equation, whose last coordinates are parameters that never move."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.domains.extruded import Extruded
from keras_shotgun.problem.adapter import PDEAdapter
from keras_shotgun.problem.coefficients import Coefficient, naming
from keras_shotgun.problem.pde import PDE
from keras_shotgun.problem.transforms.system import System


def adapted(pde: PDE, dtype: str) -> PDEAdapter:
    """The equation that is solved for a user's `pde`."""
    equation = PDEAdapter(pde, dtype)
    if pde._unknown_names:
        equation = PDEAdapter(pde := System(pde), dtype)
    return PDEAdapter(pde._with_original(Family), dtype) if pde._ranges else equation


class Family(PDE):
    """An equation whose `parameters` are further coordinates, which never move."""

    def __init__(self, member: PDE) -> None:
        low, high = np.transpose(list(member._ranges.values()))
        super().__init__(
            member.dim + len(low),
            member.horizon,
            np.append(member.x0, (low + high) / 2),
            np.append(member.spread, (high - low) / 2),
            member.noise_dim,
            domain=member.domain and Extruded(member.domain, member.dim, self._drawn),
            terms=member._terms,
        )
        self.member, self.low, self.high = member, low, high
        self._unknowns = member._unknowns
        self.exact = self._exact if callable(member.exact) else member.exact
        named = {name for names in PDEAdapter(member, "float32").names.values() for name in names}
        if unused := [name for name in member._ranges if name not in named]:
            raise ValueError(
                f"`parameters` has {unused[0]!r}, but no function of the equation names it. Add "
                "that argument, or remove the parameter."
            )

    @property
    def _stated(self) -> PDE:
        return self.member._stated

    def _additions(self) -> dict[str, Any]:
        return self.member._additions()

    def _check_points(self, t: Array, x: Array, edge: Array) -> None:
        self.member._check_points(t, x, edge)

    def _clock(self, t: Tensor) -> Tensor:
        return self.member._clock(t)

    def _coefficients(self) -> dict[str, Coefficient]:
        return {
            name: part._replace(function=part.function and self._translation(name, part))
            for name, part in self.member._coefficients().items()
        }

    def _translation(self, name: str, part: Coefficient) -> Callable[..., Tensor]:
        dim, ranges, named = self.member.dim, self.member._ranges, part.named_arguments()

        def coefficient(**given: Tensor) -> Tensor:
            x, values = given["x"][:, :dim], given["x"][:, dim:]
            given |= {"x": x, **self._by_name(values)}
            for wide in given.keys() & {"grad_u", *(k for k, like in part.aliases if like == "x")}:
                given[wide] = given[wide][:, :dim]
            if "t" in given:
                given["t"] = self._clock(given["t"])  # the member's adapter turns it again
            output = PDEAdapter(self.member, x.dtype.name).shaped(name, given)
            rest = {"vector": tf.zeros_like(values), "point": values}.get(part.returns)
            return output if rest is None else tf.concat([output, rest], axis=1)

        return naming(sorted({"x", *named} - ranges.keys()), coefficient)

    def _by_name(self, values: Tensor) -> dict[str, Tensor]:
        return {name: values[:, i : i + 1] for i, name in enumerate(self.member._ranges)}

    def _exact(self, t: Array, x: Array) -> Array:
        dim = self.member.dim
        return self.member._exact_at(t, x[:, :dim], **self._by_name(x[:, dim:]))

    def _drawn(self, stream: Stream, dtype: str) -> Tensor:
        """Twice as densely at the ends of each range, where a network is least sure."""
        even = stream.fork(-7).uniform(len(self.low), dtype)
        shares = even - tf.sin(2 * math.pi * even) / (4 * math.pi)
        return shares * (self.high - self.low) + self.low

    def _scattered(self, x: Tensor, stream: Stream) -> Tensor:
        return tf.concat([x[:, : self.member.dim], self._drawn(stream, x.dtype.name)], axis=1)
