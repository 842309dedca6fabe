"""The functions that state a problem, and what each may name."""

import functools
import inspect
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Literal, NamedTuple

import tensorflow as tf

from keras_shotgun.basics import Tensor, arguments

_STATE = ("t", "x", "u", "grad_u")
# These may name `control` too, but only beside a `Control`.
CONTROLLED = ("drift", "diffusion", "source")
# In a system, these may be lists with a function for each unknown.
PER_UNKNOWN = ("drift", "diffusion", "transition")
# In a system, the argument that holds every unknown, by the one that holds the marked unknown.
OF_ALL_UNKNOWNS = {"u": "all_u", "grad_u": "all_grad_u", "u_y": "all_u_y"}


class Coefficient(NamedTuple):
    """One of the user's functions. The checks, the fingerprint and transforms read the rest.

    A "point" is an x, and a "vector" a change of x. A "value" is one of u, and a "slope" one of its
    derivatives; "columns" may be any number. A "matrix" has a row and a column for each unknown.
    """

    label: str  # what the user calls it
    function: Any
    takes: tuple[str, ...]
    returns: Literal["point", "vector", "columns", "value", "slope", "number", "matrix"]
    on_surface: bool = False
    sign: int = 1
    noise_dim: int = 0  # the width of its `noise`
    aliases: tuple[tuple[str, str], ...] = ()  # pairs (a further argument, "x" or "u" as its kind)

    @property
    def is_wide(self) -> bool:
        """Whether it returns a column for each coordinate."""
        return self.returns in ("point", "vector")

    def named_arguments(self) -> tuple[str, ...]:
        """The arguments that the function asks for."""
        if self.function is None:
            return ()
        if not callable(self.function):
            raise TypeError(
                f"`{self.label}` must be a function, got {self.function!r}. Write a constant as "
                "`lambda: 0.1`, and a constant diffusion as `lambda dw: 0.1 * dw`."
            )
        names = []
        for parameter in inspect.signature(self.function).parameters.values():
            by_name = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
            if by_name and parameter.name in self.takes:
                names.append(parameter.name)
            elif parameter.default is parameter.empty:
                steers = parameter.name == "control" and self.label in CONTROLLED
                raise TypeError(
                    f"`{self.label}` has the argument `{parameter}`, which the solver cannot "
                    f"supply. Name its arguments from: {', '.join(self.takes)}."
                    + " For a `control`, add a `Control` to `terms`."
                    * steers
                )
        if "dw" in self.takes and "dw" not in names:
            raise TypeError(
                f"`{self.label}` must name `dw`, the Brownian increment. A diffusion returns sigma "
                "times dw, for example `lambda x, dw: 0.2 * x * dw`."
            )
        return tuple(names)


# Those that any equation may have, still without their functions.
STANDARD = {
    part.label: part
    for part in (
        Coefficient("drift", None, _STATE, "vector"),
        Coefficient("diffusion", None, (*_STATE, "dw"), "vector"),
        Coefficient("source", None, (*_STATE, "z"), "slope"),
        Coefficient("terminal", None, ("x",), "value"),
        Coefficient("boundary", None, ("t", "x"), "value", on_surface=True),
        Coefficient("transition", None, ("t", "x", "dt", "dw"), "point"),
        Coefficient("summaries", None, ("t", "x"), "columns"),
    )
}


def shaped(output: Any, named: Collection[str], x: Tensor, width: int) -> Tensor:
    """Returns the output of a function that has `named` arguments as (n, width), like `x`."""
    if tf.is_tensor(output) and named:
        return tf.reshape(tf.cast(output, x.dtype), (-1, width))
    constant = tf.cast(tf.convert_to_tensor(output, dtype_hint=x.dtype), x.dtype)
    return tf.broadcast_to(constant, (tf.shape(x)[0], width))


def naming(names: Iterable[str], function: Any) -> Callable[..., Any]:
    """Gives `function` the signature from which the solver reads what to compute."""
    kind = inspect.Parameter.KEYWORD_ONLY
    function.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    return function


def with_named(function: Callable[..., Any], offered: Mapping[str, Any]) -> Callable[..., Any]:
    """Returns `function`, with those of the `offered` arguments that it takes."""
    named = inspect.signature(function).parameters
    takes_all = any(part.kind is part.VAR_KEYWORD for part in named.values())
    return functools.partial(
        function, **{k: v for k, v in offered.items() if takes_all or k in named}
    )


def checked_noise_dim(move: Any, noise_dim: Any) -> int:
    """Checks a term's `move`, a function of `t`, `x` and `noise`, and returns the noise's width."""
    if not callable(move):
        raise TypeError(
            f"`move` must be a function that gives a point, such as `lambda x: 0.9 * x`; "
            f"got {move!r}."
        )
    noise_dim = arguments.whole_number("noise_dim", noise_dim, minimum=0)
    noise = inspect.signature(move).parameters.get("noise")
    if not noise_dim and noise and noise.default is noise.empty:
        raise ValueError("`move` names `noise`, but `noise_dim` is 0. Set it to 1 or more.")
    return noise_dim


def random_move(move: Any, noise_dim: int) -> Coefficient:
    """Returns the coefficient for a term's `move`, which may name `noise` if it has any."""
    takes = ("t", "x", "noise") if noise_dim else ("t", "x")
    return Coefficient("move", move, takes, "point", noise_dim=noise_dim)


def function_or_number(name: str, value: Any) -> Callable[..., Any]:
    """Returns the argument `name` as a function, or raises."""
    if isinstance(value, numbers.Real):
        return constant(arguments.real_number(name, value))
    if not callable(value):
        raise TypeError(f"`{name}` must be a function or a number, got {value!r}.")
    return value


def constant(value: Any) -> Callable[[], Any]:
    """Returns a function without arguments, which can be pickled."""
    return functools.partial(_constant, value)


def _constant(value: Any) -> Any:
    return value
