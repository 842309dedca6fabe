"""The named ranges of a family of equations, and the values that a query gives them."""

import keyword
from collections.abc import Mapping, Sequence
from typing import Any

from keras_shotgun.basics import arguments

Ranges = Mapping[str, tuple[float, float]]

RESERVED = ("t", "x", "u", "grad_u", "z", "dw", "dt", "control", "noise", "self")


def checked_ranges(parameters: Any) -> Ranges:
    """Returns the `parameters` as pairs of floats, or raises."""
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping):
        raise TypeError(
            f'`parameters` must map names to ranges, as in {{"vol": (0.1, 0.6)}}; '
            f"got {parameters!r}."
        )
    ranges = {}
    for name, ends in parameters.items():
        check_name("parameters", name, RESERVED)
        ends = arguments.finite_array(label := f"parameters[{name!r}]", ends)
        if ends.shape != (2,):
            raise ValueError(f"`{label}` must be a range (low, high), got {ends.tolist()}.")
        if ends[0] >= ends[1]:
            raise ValueError(
                f"The range `{label}` is empty: {ends[0]:g} is not below {ends[1]:g}. Write a "
                "fixed value into the equation instead."
            )
        ranges[name] = float(ends[0]), float(ends[1])
    return ranges


def check_name(argument: str, name: Any, reserved: Sequence[str]) -> None:
    """Raises unless a function of the equation could have an argument of this `name`."""
    if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
        raise ValueError(
            f"`{argument}` has the name {name!r}, which no argument of a function can have. "
            "Rename it."
        )
    if name in reserved:
        raise ValueError(
            f"`{argument}` has the name {name!r}, which is reserved, as are "
            f"{', '.join(other for other in reserved if other != name)}. Rename it."
        )


def middles(ranges: Ranges) -> dict[str, float]:
    """Returns the middle of each parameter's range."""
    return {name: (low + high) / 2 for name, (low, high) in ranges.items()}


def checked_values(ranges: Ranges, parameters: Any) -> dict[str, Any]:
    """A query's `parameters`, in the order of `ranges`."""
    if parameters is not None and not hasattr(parameters, "keys"):
        raise TypeError(
            f"`parameters` must be a dict or a DataFrame of values by name, got {parameters!r}."
        )
    names = [] if parameters is None else list(parameters.keys())
    known = f"Its parameters are: {', '.join(ranges)}." if ranges else "It has none."
    if unknown := [name for name in names if name not in ranges]:
        raise ValueError(f"`parameters` has {unknown[0]!r}, which the equation has not. {known}")
    if missing := [name for name in ranges if name not in names]:
        raise ValueError(
            f"`parameters` lacks {', '.join(map(repr, missing))}. Pass a value for each, as in "
            f"`parameters={middles(ranges)}`."
        )
    return {name: parameters[name] for name in ranges}


def is_outside_range(values: Any, ends: tuple[float, float]) -> Any:
    """For an array or a tensor. An end that was rounded to float32 is still inside."""
    low, high = ends
    slack = 2e-7 * max(abs(low), abs(high))
    return (values < low - slack) | (values > high + slack)
