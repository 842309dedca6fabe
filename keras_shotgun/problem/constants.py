"""An equation's named constants, which are inputs of its traced graphs and not numbers in them.

A user's function is wrapped so that the rest of the package does not see the constants that it
names. While a graph is traced, they are its placeholders; at any other time, their values.
"""

import contextlib
import contextvars
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import tensorflow as tf

from keras_shotgun.basics import Array, Tensor, arguments
from keras_shotgun.problem.coefficients import Coefficient
from keras_shotgun.problem.parameters import RESERVED, Ranges, check_name

Constants = Mapping[str, Array]

# The further arguments that terms and conditions give their functions.
_RESERVED = (*RESERVED, "y", "u_y", "normal")
# Among the inputs, the rows (x0, spread). No constant can have this name.
START = "x0 and spread"
_inputs: contextvars.ContextVar[Mapping[str, Tensor] | None] = contextvars.ContextVar(
    "constants", default=None
)


def checked_constants(constants: Any, ranges: Ranges) -> Constants:
    """Returns a copy of each, as a float64 array."""
    if constants is None:
        return {}
    if not isinstance(constants, Mapping):
        raise TypeError(
            f'`constants` must map names to numbers or arrays, as in {{"rate": 0.03}}; '
            f"got {constants!r}."
        )
    for name in constants:
        check_name("constants", name, _RESERVED)
        if name in ranges:
            raise ValueError(f"{name!r} is in both `constants` and `parameters`. Keep one.")
    return {
        name: arguments.finite_array(f"constants[{name!r}]", value).astype(float)
        for name, value in constants.items()
    }


@contextlib.contextmanager
def standing_for(inputs: Mapping[str, Tensor]) -> Iterator[None]:
    """While it lasts, functions get these tensors in place of the constants' values."""
    token = _inputs.set(inputs)
    try:
        yield
    finally:
        _inputs.reset(token)


def reading(inputs: Mapping[str, Tensor], function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns `function`, with these tensors or variables `standing_for` the constants."""

    def with_inputs(*given: Any) -> Any:
        with standing_for(inputs):
            return function(*given)

    return with_inputs


def as_tensors(constants: Constants, dtype: str) -> dict[str, Tensor]:
    """Returns the named constants: the inputs of the present trace, or else their values."""
    inputs = _inputs.get() or {}
    return {
        name: tf.convert_to_tensor(inputs[name]) if name in inputs else tf.constant(value, dtype)
        for name, value in constants.items()
    }


def start_of(x0: Array, spread: Array, dtype: str) -> tuple[Tensor, Tensor]:
    """Returns the paths' start and its spread, or what stands for them."""
    if START in (inputs := _inputs.get() or {}):
        return inputs[START][0], inputs[START][1]
    return tf.constant(x0, dtype), tf.constant(spread, dtype)


def with_constants(part: Coefficient, constants: Constants) -> Coefficient:
    """Returns the coefficient, with a function that no longer names the `constants`."""
    if not (constants and callable(part.function)):
        return part
    signature = inspect.signature(part.function)
    named = {name: constants[name] for name in signature.parameters if name in constants}

    def function(**given: Tensor) -> Tensor:
        dtype = next((tf.as_dtype(value.dtype).name for value in given.values()), "float64")
        return part.function(**given, **as_tensors(named, dtype))

    others = [each for name, each in signature.parameters.items() if name not in named]
    function.__signature__ = signature.replace(parameters=others)  # type: ignore[attr-defined]
    return part._replace(function=function, takes=(*part.takes, *constants))
