"""Tells that two equations are the same in every operation and number, so work can be shared."""

from __future__ import annotations

import hashlib
import pickle
from typing import Any

import tensorflow as tf

from keras_shotgun.basics import Tensor, traced
from keras_shotgun.problem.adapter import PDEAdapter


def digest_of(*parts: Any) -> str:
    """Of plain values and arrays. Equal digests mean equal parts, though not the reverse."""
    scribe = pickle.Pickler(stream := _Hashing())
    scribe.fast = True  # no memo, which would tell two equal strings from one that is met twice
    scribe.dump(parts)
    return stream.hash.hexdigest()


def equation_digest(equation: PDEAdapter) -> str | None:
    """Of the coefficients' graphs as they are now, whatever Python values they have read.

    None for an equation that reads a variable, has a `Sampled` domain, or cannot be traced.
    """
    pde, domain = equation.stated, equation.stated.domain
    if domain is not None and not domain.knows_its_extent:
        return None
    widths = equation.argument_widths()
    defined = equation.defined()

    def outputs(given: dict[str, Tensor]) -> list[Tensor]:
        return [equation.call(name, **given) for name in defined]

    specs = {name: tf.TensorSpec((None, width), equation.dtype) for name, width in widths.items()}
    try:
        graph = traced(outputs).get_concrete_function(specs).graph
    except Exception:  # the pilot's checks will say what is wrong
        return None
    if any(part.dtype == tf.resource for part in graph.external_captures):
        return None
    return digest_of(
        graph.as_graph_def().SerializeToString(deterministic=True),
        [part.numpy() for part in graph.external_captures],
        [(name, equation.names[name], equation.parts[name].returns) for name in defined],
        [id(type(part)) for part in (pde, pde._original, domain, *pde._additions().values())],
        (pde.horizon, pde.x0, pde.spread, equation.ranges, domain and domain.get_config()),
        [term._numbers() for term in pde._terms],
    )


class _Hashing:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.write = self.hash.update
