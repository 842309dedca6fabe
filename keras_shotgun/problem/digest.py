"""Tells that two equations are the same in every operation and number, so work can be shared."""

import hashlib
import pickle
import uuid
from typing import Any

import numpy as np

from keras_shotgun.basics import Array
from keras_shotgun.problem.adapter import PDEAdapter
from keras_shotgun.problem.constants import START

_PROCESS = uuid.uuid4().hex
# Methods whose graphs are in the digest, and those that no fit calls.
_NOT_CODE_OF_A_FIT = {
    *("drift", "diffusion", "source", "terminal", "boundary", "transition"),
    *("exact", "get_config", "from_config"),
}


def digest_of(*parts: Any) -> str:
    """Returns a hash of plain values and arrays. Equal digests mean equal parts."""
    scribe = pickle.Pickler(stream := _Hashing())
    scribe.fast = True  # no memo, which would tell two equal strings from one that is met twice
    scribe.dump(parts)
    return stream.hash.hexdigest()


def replaceable_numbers(equation: PDEAdapter) -> dict[str, Array]:
    """Returns the numbers that a traced program takes as inputs: the constants, and the start."""
    return {**equation.constants, START: np.stack([equation.pde.x0, equation.pde.spread])}


def equation_digest(equation: PDEAdapter) -> str | None:
    """Returns a frozen equation's hash; None if it has state, or a `Sampled` domain.

    It leaves out the values of the `replaceable_numbers`.
    """
    pde, domain, defined = equation.stated, equation.stated.domain, equation.defined()
    graphs = [equation.graphs[name].content() for name in defined]
    if None in graphs or (domain is not None and not domain.knows_its_extent):
        return None
    return digest_of(
        graphs,
        {name: value.shape for name, value in equation.constants.items()},
        [(name, equation.names[name], equation.parts[name].returns) for name in defined],
        [_class_of(part) for part in (pde, pde._original, domain, *pde._additions().values())],
        (pde.horizon, pde.spread > 0, equation.ranges, domain and domain.get_config()),
        [term._numbers() for term in pde._terms],
        [(table.kind, table.axes, table.values) for table, _ in equation.table_uses],
    )


def _class_of(part: Any) -> tuple[Any, ...]:
    """Returns what identifies the code of an object, beyond the functions that are traced.

    A user's subclass that replaces other methods is known only within this process.
    """
    kinds = type(part).__mro__
    ours = next((kind for kind in kinds if kind.__module__.startswith("keras_shotgun.")), None)
    if ours is None:
        return () if part is None else (_PROCESS, id(type(part)))
    added = {name for kind in kinds[: kinds.index(ours)] for name in vars(kind)}
    replaced = {name for name in added - _NOT_CODE_OF_A_FIT if hasattr(ours, name)}
    is_known = all(name.startswith("__") for name in replaced)
    return ours.__module__, ours.__qualname__, is_known or (_PROCESS, id(type(part)))


class _Hashing:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.write = self.hash.update
