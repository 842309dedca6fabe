"""What a curve and a surface share: checked knots, cubic pieces, and a record of their use."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy import interpolate

from keras_shotgun.basics import Array, Tensor, arguments

KINDS = ("linear", "previous", "pchip", "cubic")
# Up to so many knots, comparing with each is quicker than a search.
_FEW_KNOTS = 64

_uses: contextvars.ContextVar[list["Use"] | None] = contextvars.ContextVar("uses", default=None)


class Table(keras.layers.Layer):
    """`axes` holds the knots of each argument, rising, and `values` has an axis for each."""

    def __init__(self, axes: dict[str, Any], values: Any, kind: str, **kwargs: Any) -> None:
        super().__init__(**{"autocast": False, **kwargs})
        self.kind = arguments.one_of("kind", kind, KINDS)
        knots = [_checked_knots(name, given) for name, given in axes.items()]
        values = arguments.finite_array("values", values).astype(float)
        if values.shape != (shape := tuple(map(len, knots))):
            cure = " Transpose it." * (values.shape == shape[::-1])
            raise ValueError(
                f"`values` must have shape {shape}, to match `{'` and `'.join(axes)}`; got "
                f"{values.shape}.{cure}"
            )
        self.values = values[np.ix_(*map(np.argsort, knots))]
        object.__setattr__(self, "axes", tuple(map(np.sort, knots)))
        self.built = True

    def __call__(self, *points: Any) -> Tensor:
        """Returns the values, in the points' own precision. Keras's call would round an array."""
        if any(isinstance(point, keras.KerasTensor) for point in points):
            return super().__call__(*points)
        return self.call(*points)

    def compute_output_spec(self, *points: Any) -> Any:
        return keras.KerasTensor(points[-1].shape, points[-1].dtype)

    def _located(self, *points: Any) -> list[tuple[Tensor, Tensor]]:
        """Returns, for each axis, the piece that each point is in, and its distance into it."""
        dtypes = (p.dtype for p in points if tf.is_tensor(p) and p.dtype.is_floating)
        dtype = next(dtypes, tf.float64)
        tensors = [tf.cast(p if tf.is_tensor(p) else _numbers(p), dtype) for p in points]
        if (uses := _uses.get()) is not None:
            uses.append((self, tensors[0]))
        zeros, found = sum(map(tf.zeros_like, tensors)), []
        for axis, point in zip(self.axes, tensors, strict=True):
            knots = axis.astype(dtype.name)
            point = tf.clip_by_value(point + zeros, knots[0], knots[-1])
            # The last knot has a piece of its own only where the value jumps there.
            inner = knots[1 : len(knots) - (self.kind != "previous")]
            if len(inner) <= _FEW_KNOTS:
                piece = tf.reduce_sum(tf.cast(point[..., None] >= inner, "int32"), axis=-1)
            else:
                piece = tf.searchsorted(inner, tf.reshape(point, (-1,)), side="right")
                piece = tf.reshape(piece, tf.shape(point))
            found.append((piece, point - tf.gather(knots, piece)))
        return found


# A table, and the tensor that was its first argument.
Use = tuple[Table, Tensor]


@contextlib.contextmanager
def recorded_uses() -> Iterator[list[Use]]:
    """Collects the curves and surfaces that are read within the block."""
    token = _uses.set(uses := list[Use]())
    try:
        yield uses
    finally:
        _uses.reset(token)


def slopes(knots: Array, values: Array, kind: str) -> Array:
    """Returns the derivatives at the knots, along the first axis, for a cubic kind."""
    if len(knots) == 1 or kind in ("linear", "previous"):
        return np.zeros_like(values)
    if kind == "pchip":
        return interpolate.PchipInterpolator(knots, values)(knots, 1)
    return interpolate.CubicSpline(knots, values, bc_type="natural")(knots, 1)


def pieces(knots: Array, values: Array, at_knots: Array, kind: str) -> Array:
    """Returns the polynomials along the first axis, highest power first: (powers, pieces, ...)."""
    if len(knots) == 1 or kind == "previous":
        return values[None]
    if kind == "linear":
        return np.stack([(np.diff(values, axis=0).T / np.diff(knots)).T, values[:-1]])
    return interpolate.CubicHermiteSpline(knots, values, at_knots).c


def horner(coefficients: list[Tensor], distance: Tensor) -> Tensor:
    """Returns a polynomial's value, for coefficients from the highest power down."""
    value = 0 * distance
    for coefficient in coefficients:
        value = value * distance + coefficient
    return value


def _numbers(points: Any) -> Array:
    arguments.refuse_calendar_dates("t", points)
    return np.ma.filled(np.ma.asarray(points, float), np.nan)


def _checked_knots(name: str, given: Any) -> Array:
    knots = arguments.years(name, given)
    if knots.ndim != 1 or not knots.size:
        raise ValueError(f"`{name}` must list at least one number, got shape {knots.shape}.")
    ordered = np.sort(knots)
    if len(repeats := ordered[1:][np.diff(ordered) == 0]):
        raise ValueError(f"`{name}` holds {repeats[0]:g} more than once. Keep one value for it.")
    return knots
