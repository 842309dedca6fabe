"""A system as one equation, whose last coordinates mark the unknown that is meant."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.domains.extruded import Extruded
from keras_shotgun.problem.adapter import PDEAdapter
from keras_shotgun.problem.coefficients import (
    OF_ALL_UNKNOWNS,
    PER_UNKNOWN,
    Coefficient,
    naming,
)
from keras_shotgun.problem.coupling import Coupled
from keras_shotgun.problem.pde import PDE
from keras_shotgun.problem.state import gradient_of
from keras_shotgun.problem.unknowns import Unknowns


class System(PDE):
    """A function that names `u` gets the marked unknown from `u`, and the others from `all_u`."""

    _unknowns: Unknowns

    def __init__(self, member: PDE) -> None:
        if taken := sorted(member._ranges.keys() & {*OF_ALL_UNKNOWNS.values()}):
            raise ValueError(f"`parameters` has {taken[0]!r}, which a system needs. Rename it.")
        first = np.eye(len(member._unknown_names))[0]
        super().__init__(
            member.dim + len(first),
            member.horizon,
            np.append(member.x0, first),
            np.append(member.spread, 0 * first),
            member.noise_dim,
            domain=member.domain and Extruded(member.domain, member.dim, self._drawn),
            terms=member._terms,
            parameters=member._ranges,
        )
        self.member, self._coupled = member, Coupled()
        self._unknowns = Unknowns(member._unknown_names, member.dim)
        self.exact = self._exact if callable(member.exact) else member.exact

    @property
    def _stated(self) -> PDE:
        return self.member

    def _additions(self) -> dict[str, Any]:
        return self.member._additions() | {"unknowns": self._coupled}

    def _clock(self, t: Tensor) -> Tensor:
        return self.member._clock(t)

    def _drawn(self, stream: Stream, dtype: str) -> Tensor:
        count = len(self._unknowns)
        return tf.one_hot(stream.fork(-8).integers(count), count, dtype=dtype)

    def _coefficients(self) -> dict[str, Coefficient]:
        parts, found = self.member._coefficients(), {}
        for name, part in parts.items():
            if name.partition("[")[0] in PER_UNKNOWN and name not in PER_UNKNOWN:
                continue
            named = {k for each in _listed(parts, name) for k in parts[each].named_arguments()}
            if "z" in named:
                noises = (parts[each].named_arguments() for each in _listed(parts, "diffusion"))
                named = (named | {"grad_u"}).union(*noises) - {"z", "dw"}
            named |= {OF_ALL_UNKNOWNS[k] for k in named & OF_ALL_UNKNOWNS.keys()}
            is_defined = any(parts[each].function for each in _listed(parts, name))
            found[name] = part._replace(
                label=part.label.removesuffix("[0]"),
                function=naming(sorted({"x", *named}), self._translation(name))
                if is_defined
                else None,
                takes=(*part.takes, *OF_ALL_UNKNOWNS.values()),
                returns="columns" if part.returns == "matrix" else part.returns,
            )
        return found

    def _translation(self, name: str) -> Callable[..., Tensor]:
        """Returns a coefficient of the scalar equation: that of each row's own unknown."""
        unknowns = self._unknowns

        def coefficient(**given: Tensor) -> Tensor:
            member, markers = PDEAdapter(self.member, given["x"].dtype.name), given["x"]
            part, markers = member.parts[name], unknowns.markers(markers)
            given = self._as_stated(member, name, given, markers)
            if part.returns == "matrix" and not member.names[name]:
                # It is the same at every point, and a copy for each would take k² numbers.
                matrix = member.shaped(name, {"x": tf.zeros((1, member.dim), member.dtype)})
                return markers @ tf.reshape(matrix, (len(unknowns), len(unknowns)))
            outputs = [member.shaped(each, given) for each in _listed(member.parts, name)]
            if part.returns == "columns":
                return outputs[0]
            if part.returns == "matrix":
                rows = tf.reshape(outputs[0], (-1, len(unknowns), len(unknowns)))
                return tf.reduce_sum(markers[..., None] * rows, axis=1)
            if not part.is_wide:
                return tf.reduce_sum(markers * outputs[0], axis=1, keepdims=True)
            if len(outputs) > 1:
                outputs = [sum(markers[:, j, None] * each for j, each in enumerate(outputs))]
            rest = markers if part.returns == "point" else tf.zeros_like(markers)
            return tf.concat([outputs[0], rest], axis=1)

        return coefficient

    def _as_stated(
        self, member: PDEAdapter, name: str, given: dict[str, Tensor], markers: Tensor
    ) -> dict[str, Tensor]:
        """Returns the arguments as the user's functions take them."""
        dim, count = member.dim, len(self._unknowns)
        wide = {"x", "grad_u", *(k for k, like in member.parts[name].aliases if like == "x")}
        given = {k: part[:, :dim] if k in wide else part for k, part in given.items()}
        if "t" in given:
            given["t"] = self._clock(given["t"])  # the member's adapter turns it again
        for own in given.keys() & OF_ALL_UNKNOWNS.keys():
            every, mine, marks = given[OF_ALL_UNKNOWNS[own]], given[own], markers
            if own == "grad_u":
                every, mine = tf.reshape(every, (-1, count, dim)), mine[:, None]
                marks = markers[..., None]
            given[own] = marks * mine + (1 - marks) * every
        if "z" in member.names[name]:
            dw = tf.zeros((tf.shape(markers)[0], member.noise_dim), member.dtype)

            def transposed(each: str, slope: Tensor) -> Tensor:
                return gradient_of(lambda dw: member.shaped(each, given | {"dw": dw}) * slope, dw)[
                    1
                ]

            noises = np.resize(_listed(member.parts, "diffusion"), count)
            slopes = tf.unstack(given["grad_u"], axis=1)
            given["z"] = tf.stack([*map(transposed, noises, slopes)], axis=1)
        return given

    def _exact(self, t: Array, x: Array, **parameters: Array) -> Array:
        unknowns = self._unknowns
        values = np.asarray(self.member._exact_at(t, x[:, : unknowns.first], **parameters))
        if values.shape != (len(x), len(unknowns)):
            raise ValueError(
                f"`exact` must return shape (n, {len(unknowns)}), a column for each unknown, but "
                f"returned {values.shape} for n = {len(x)}."
            )
        return values[np.arange(len(x)), x[:, unknowns.columns].argmax(axis=1)]


def _listed(parts: dict[str, Coefficient], name: str) -> list[str]:
    """Returns `name`, or the names of its functions if it is a list with one for each unknown."""
    return [name, *(k for k in parts if name in PER_UNKNOWN and k.startswith(f"{name}["))]
