"""The taps of a whole equation, as one table in which no column says what another does."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.walls import surface_depths
from keras_shotgun.basics import Array, Tensor
from keras_shotgun.findings import TINY
from keras_shotgun.paths.sample import Sample
from keras_shotgun.pilot.graphs.taps import LARGEST_DENSE, ROUGH, Tap, TapReader
from keras_shotgun.problem import Field, gradient_of

# The work of least squares grows like the square of the number of taps.
_MOST_TAPS = 4096
# Primes, so that no other axis of a tensor is taken for that of the points. Few taps need fewer.
_POINTS = 251, 29
# Of a tap's size: a smaller gap to an affine function is float32's rounding.
_AFFINE_GAP = 1e-4
# If the coordinates interact by a larger share, profiles would leave too much.
_MOST_INTERACTION = 0.1
# Columns whose cosine is so close to one are proportional, but for float32's rounding.
_ROUNDING_OF_COSINE = 1e-9
# Of the largest entry: smaller ones off the diagonal are too slight to choose the axes by.
_NEARLY_DIAGONAL = 1e-3


class TapSet(NamedTuple):
    """`function` gives the columns [smooth taps, their curves, kinked taps] at (t, x)."""

    function: Field = lambda t, x: x
    size: int = 0
    kinks: int = 0
    complete: bool = False  # whether g and the source may be sums of curves of the taps
    slopes: Array | None = None  # (dim, k), if the kinked taps are linear in x
    directions: Array | None = None  # (dim, k): the slopes of the linear numbers that enter curves


def read_taps(inputs: Inputs, sample: Sample) -> TapSet:
    """Returns the numbers that g, the source and the conditions pass through a curve or a kink."""
    equation = inputs.equation
    is_wide = equation.dim > _MOST_TAPS  # so that there cannot be a tap for each coordinate
    rows = np.linspace(sample.paths.shape[1], len(sample.x) - 1, _POINTS[is_wide]).astype(int)
    t, x = tf.constant(sample.t[rows]), tf.constant(sample.x[rows])
    reader = TapReader(equation, t, x, whole_sums=is_wide)
    for name in equation.graphs:
        if equation.parts[name].returns in ("value", "slope") or name == "summaries":
            output = reader.read(name)
            if name == "summaries":
                reader.taps |= {Tap(output): None} if 0 < reader.degrees[output] < ROUGH else {}
            else:
                reader.collect(output)
    taps = [tap for tap in reader.taps if len(x) in reader.value(tap.variable).shape]
    smooth, kinked = ([tap for tap in taps if tap.kinked == kind] for kind in (False, True))
    axes = _principal_axes(inputs, reader, t, x)
    # Where a function cannot be read, or u has a shape of its own, the coordinates stand in.
    plain = not (reader.complete and (taps or reader.forms) and equation.has_paths)

    def table(t: Tensor, x: Tensor) -> list[Tensor]:
        nodes = [tap.variable for tap in smooth + kinked]
        columns = reader.columns(nodes + [tap.curve or tap.variable for tap in smooth], t, x)
        extra = [] if axes is None else [x if np.count_nonzero(axes) == len(axes) else x @ axes]
        extra += [inputs.coordinates(t, x)] if plain else []
        parts = columns[: len(smooth)], columns[len(nodes) :], columns[len(smooth) : len(nodes)]
        parts[2].extend(_layers(inputs, t, x))
        if equation.sides:  # only the cosines and sines are periodic
            parts = [], [], []
        return [
            tf.concat([*part, x[:, :0]], 1)
            for part in (parts[0] + extra, parts[1] + extra, parts[2])
        ]

    variables, curves, gaps = (part.numpy().astype(float) for part in table(t, x))
    if variables.shape[1] + gaps.shape[1] > _MOST_TAPS:
        return TapSet()
    kept, kinks = _distinct(variables, curves), _distinct(gaps, gaps, centred=False)
    chosen = [kept, kept, kinks]

    def function(t: Tensor, x: Tensor) -> Tensor:
        return tf.concat([_taken(*pair) for pair in zip(table(t, x), chosen, strict=True)], axis=1)

    slopes = directions = None
    if equation.dim <= LARGEST_DENSE:
        directions = _inner_slopes(inputs, reader, x) if axes is None or taps else axes
        slopes, level = _affine_form(inputs, lambda x: table(0 * x[:, :1], x)[2], x)
        linear = np.abs(x.numpy() @ slopes + level - gaps) <= _AFFINE_GAP * np.abs(gaps).max(axis=0)
        slopes = slopes[:, kinks] if linear.all() else None
        if slopes is not None and not len(kept):  # a loop over trades becomes one product
            matrix, level = (part.astype(equation.dtype) for part in (slopes, level[kinks]))
            function = lambda t, x: x @ matrix + level  # noqa: E731
    count = len(kept) + len(kinks)
    return TapSet(
        function,
        count,
        len(kinks),
        count > 0 and (reader.complete or _is_sum(inputs, t, x)),
        slopes,
        directions,
    )


def _layers(inputs: Inputs, t: Tensor, x: Tensor) -> list[Tensor]:
    """Returns the depths behind a few smooth walls, at which u has the shapes of a kink."""
    depths = inputs.equation.depths(t, x) if "barrier" in inputs.plan.features else []
    depths += [surface_depths(inputs, x)] if "surface" in inputs.plan.features else []
    return [part for part in depths if part.shape[1] <= 2 * inputs.equation.dim]


def _is_sum(inputs: Inputs, t: Tensor, x: Tensor) -> bool:
    """Returns whether g and the running cost are nearly sums of functions of one coordinate."""
    y, swapped = x[::-1], np.random.default_rng(0).random(x.shape) < 0.5
    for function in (inputs.equation.initial_guess, inputs.running_cost):
        whole = function(t, x) + function(t, y)
        parts = function(t, tf.where(swapped, y, x)) + function(t, tf.where(swapped, x, y))
        if np.std(whole - parts) > _MOST_INTERACTION * np.std(whole):
            return False
    return True


def _taken(table: Tensor, columns: Array) -> Tensor:
    return table if len(columns) == table.shape[1] else tf.gather(table, columns, axis=1)


def _distinct(variables: Array, curves: Array, centred: bool = True) -> Array:
    """Returns the columns that vary, less those whose tap and curve are multiples of another's."""

    def alike(columns: Array) -> Array:
        columns = np.nan_to_num(columns - columns.mean(axis=0) * centred)
        columns = columns / (np.linalg.norm(columns, axis=0) + TINY)
        return np.abs(columns.T @ columns) > 1 - _ROUNDING_OF_COSINE

    same = alike(variables)
    # A tap without a curve of its own says nothing that its like does not.
    bare = np.all(variables == curves, axis=0) & centred
    order = np.argsort(bare, kind="stable")
    same = (same & (alike(curves) | bare))[np.ix_(order, order)]
    first = order[~np.triu(same, 1).any(axis=0)]
    return np.sort(first[np.ptp(variables[:, first], axis=0) > 0])


def _affine_form(
    inputs: Inputs, function: Callable[[Tensor], Tensor], x: Tensor
) -> tuple[Array, Array]:
    """Returns (A, b) of a function x A + b, from its values in float64."""
    centre, units = np.mean(x, axis=0, dtype=float), inputs.scales.x_unit.numpy().astype(float)
    corners = tf.constant(np.vstack([centre, centre + np.diag(units)]), x.dtype)
    middle, *others = function(corners).numpy().astype(float)
    slopes = np.nan_to_num(others - middle) / units[:, None]
    return slopes, middle - centre @ slopes


def _inner_slopes(inputs: Inputs, reader: TapReader, x: Tensor) -> Array | None:
    nodes = [k for k in reader.innermost() if len(x) in reader.value(k).shape]
    if not nodes:
        return None
    return _affine_form(inputs, lambda x: tf.concat(reader.columns(nodes, 0 * x[:, :1], x), 1), x)[
        0
    ]


def _principal_axes(inputs: Inputs, reader: TapReader, t: Tensor, x: Tensor) -> Array | None:
    """Returns directions whose squares add up to the quadratic forms, and move independently."""
    equation, count = inputs.equation, len(x)
    if not (forms := [k for k in reader.forms if count in reader.value(k).shape]):
        return None

    def total(x: Tensor) -> Tensor:
        parts = reader.columns(forms, 0 * x[:, :1], x)
        return tf.add_n([(1 + k) * tf.reduce_sum(part, 1) for k, part in enumerate(parts)])

    hessian = _affine_form(inputs, lambda x: gradient_of(total, x)[1], x)[0]
    noises = tf.eye(equation.noise_dim, dtype=x.dtype)
    state = equation.path_state(equation.initial_guess, t[-1:], x[-1:]).tiled(len(noises))
    sigma, units = equation.diffusion(state, noises).numpy(), inputs.scales.x_unit.numpy()
    covariance = sigma.T @ sigma * inputs.plan.time_scale + np.diag(1e-6 * units.astype(float) ** 2)
    root = np.linalg.cholesky(covariance)
    whitened = root.T @ (hessian + hessian.T) @ root
    # Equal eigenvalues leave the axes to chance, and the drift is likelier to follow coordinates.
    is_diagonal = np.abs(np.triu(whitened, 1)).max() <= _NEARLY_DIAGONAL * np.abs(whitened).max()
    vectors = np.eye(equation.dim) if is_diagonal else np.linalg.eigh(whitened)[1]
    return np.linalg.solve(root.T, vectors).astype(equation.dtype)
