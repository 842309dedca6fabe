"""Reasons not to begin a fit, since a part of the equation would be ignored or misread.

They go into the plan, and `fit` raises them. Stored weights bring their own plan, and so open.
"""

import functools
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array
from keras_shotgun.findings import Findings
from keras_shotgun.paths.sample import Sample
from keras_shotgun.paths.tails import unseen_mean
from keras_shotgun.pilot.boundary_checks import idle_conditions
from keras_shotgun.pilot.checks import plausible_arguments
from keras_shotgun.problem import PDE
from keras_shotgun.problem.coefficients import CONTROLLED


def statement_refusals(pde: PDE) -> tuple[str, ...]:
    """Returns those that need no paths: of the attributes, the functions and the terms."""
    written = pde._original
    of_terms = (
        text for t in written._terms for text in t._refusals(pde.horizon, pde._unknown_names)
    )
    return (*_ignored_attributes(written), *_own_arguments(written), *of_terms)


def sample_refusals(sample: Sample, findings: Findings) -> tuple[str, ...]:
    """Returns those that the pilot's points show."""
    stated = sample.equation.stated
    return (
        *stated._original._refusals(sample.t, sample.x[:, : stated.dim]),
        *idle_conditions(sample.equation),
        *_rare_values(sample, findings),
    )


def _ignored_attributes(pde: PDE) -> Iterator[str]:
    """A subclass may state its functions as attributes, and could expect as much of these."""
    used = {
        "terms": pde._terms,
        "parameters": pde._ranges,
        "unknowns": pde._unknown_names,
        "summaries": pde._summaries,
    }
    ignored = [k for k, value in used.items() if not _says_the_same(getattr(pde, k, None), value)]
    # The constructor's defaults hide what the class body says of these.
    is_default = {
        "domain": pde.domain is None,
        "spread": not pde.spread.any(),
        "noise_dim": pde.noise_dim == pde.dim,
    }
    for name in filter(is_default.get, is_default):
        stated = getattr(type(pde), name, None)
        if not (stated is None or np.all(np.asarray(stated, object) == getattr(pde, name))):
            ignored.append(name)
    for name in ignored:
        yield (
            f"{type(pde).__name__} has an attribute `{name}`, which the solver would ignore. Pass "
            f"it as `super().__init__(..., {name}=...)`; or rename it, if it means something else."
        )


def _says_the_same(attribute: Any, used: Any) -> bool:
    """Returns whether an attribute is unset, or only repeats what the constructor was given."""
    if attribute is None or attribute is used:
        return True
    if isinstance(used, dict):
        return hasattr(attribute, "keys") and list(attribute.keys()) == list(used)
    if isinstance(used, tuple):
        if isinstance(attribute, int):
            return attribute == len(used)
        return list(attribute if np.iterable(attribute) else [attribute]) == list(used)
    return callable(attribute) and bool(attribute == used)


def _own_arguments(pde: PDE) -> Iterator[str]:
    """An argument with one of the solver's names must not keep a default of the user's."""
    for name, part in pde._coefficients().items():
        if not callable(part.function):
            continue
        named = inspect.signature(part.function).parameters
        offered = [alias for alias, _ in part.aliases] + ["control"] * (name in CONTROLLED)
        for argument in (k for k in offered if k in named and k not in part.takes):
            if named[argument].default is not inspect.Parameter.empty:
                cure = "add a `Control` to `terms`" if argument == "control" else "drop the default"
                yield (
                    f"`{part.label}` has an argument `{argument}` with a default, but that name is "
                    f"the solver's. Rename the argument, or {cure}."
                )


def _rare_values(sample: Sample, findings: Findings) -> list[str]:
    """Returns a refusal if u is mostly made of values that no path of the pilot has met."""
    equation = sample.equation
    if not equation.has_paths or equation.is_logarithmic or equation.quadratic:
        return []
    x = sample.paths[-1]
    t = 0 * x[:, :1] + equation.horizon
    given = plausible_arguments(equation, t, x)

    def added_to_u(name: str, x: Array) -> Array:
        values = equation.call(name, **given | {"x": tf.constant(x)}).numpy()[:, 0]
        span = equation.horizon if equation.parts[name].returns == "slope" else 1.0
        return np.where(equation.is_alive(t, tf.constant(x))[:, 0], span * values, np.nan)

    names = [k for k in equation.defined() if equation.parts[k].returns in ("value", "slope")]
    functions = {name: functools.partial(added_to_u, name) for name in names}
    seen = sum(np.sqrt(np.mean(np.nan_to_num(f(x)).astype(float) ** 2)) for f in functions.values())
    return [
        f"`{equation.parts[name].label}` is large only where paths hardly ever go: that part adds "
        f"about {unseen:.1g} to u, and none of the pilot's {len(x)} paths met it. Training would "
        "miss it. Start paths near there too, with a `spread` or with `fit(X)`."
        for name, function in functions.items()
        if "x" in equation.names[name]
        if (unseen := unseen_mean(function, x, findings, equation.stated.dim)) > seen
    ]
