"""Turns an equation's taps into the variables of its profiles, and into axes for the shots."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import linalg

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.profiles import root_time_left
from keras_shotgun.basics import Array, Stream, Tensor, traced
from keras_shotgun.basics.directions import unit_rows
from keras_shotgun.basics.expression import POINT, TIME, Expression
from keras_shotgun.findings import TINY
from keras_shotgun.paths.sample import LEGS, Sample
from keras_shotgun.paths.shots import frame_size, frames
from keras_shotgun.pilot.graphs.taps import LARGEST_DENSE
from keras_shotgun.pilot.tap_sets import TapSet, read_taps
from keras_shotgun.problem import Field

# A flow of |slope| T up to this is a polynomial of the degree below, to float32's precision.
_FASTEST_FLOW, _FLOW_DEGREE = 3.0, 7
# In fewer dimensions, the network sees all the coordinates anyway.
_FEWEST_DIMENSIONS = 4
# Unit vectors with a smaller product are orthogonal, but for rounding.
_ORTHOGONAL = 1e-3
# Of the largest singular value: smaller ones are float32's rounding.
_RANK_TOLERANCE = 1e-4
# A dozen directions lead if they have over this share of the slopes' squares.
_LEADING_SHARE = 0.5
# A subspace with more directions than this would save the network nothing.
_MOST_IN_SUBSPACE = 32
# Of its mean: a tap that varies less is constant, but for rounding.
_ROUNDING = 1e-6
# Of the drift's size: a smaller gap to an affine function is float32's rounding.
_AFFINE_GAP = 1e-4
# A smaller term of the flow's series is below float32's precision.
_LAST_TERM = 1e-7


class Structure(NamedTuple):
    """What the graphs of g and of the source show. The fields are described in `Plan`."""

    taps: int = 0
    kinked_taps: int = 0
    tap_expression: str = ""
    numbers: Array | None = None  # the expression's
    axes: Array | None = None  # the factors of a rotation for the shots
    subspace: Array | None = None  # the leading directions of the innermost taps, in units of x
    tap_slopes: Array | None = None  # all those taps, unless the `subspace` spans them

    @property
    def is_spanned(self) -> bool:
        return self.subspace is not None and self.tap_slopes is None


def find_structure(inputs: Inputs, sample: Sample) -> Structure:
    """Returns the taps that u may be a sum of curves of, and the directions that they span."""
    taps = read_taps(inputs, sample)
    found = _directions(inputs, sample, taps.directions)
    if not taps.complete:
        return found
    for flow in (mean_flow(inputs, sample), lambda t, x: x):
        variables = _variables(inputs, sample, taps, flow)
        if variables is not None:
            break
    else:
        return found
    specs = (tf.TensorSpec((None, n), inputs.equation.dtype) for n in (1, inputs.equation.dim))
    expression = Expression()
    output = expression.include(traced(variables).get_concrete_function(*specs), (TIME, POINT))
    if not expression.is_arithmetic(output):
        return found
    return Structure(taps.size, taps.kinks, *expression.packed(output), *found[4:])


def _directions(inputs: Inputs, sample: Sample, slopes: Array | None) -> Structure:
    """Returns the last three fields, for linear taps with these `slopes`, (dim, k)."""
    equation = inputs.equation
    if slopes is None or equation.dim < _FEWEST_DIMENSIONS or equation.sides:
        return Structure()
    noises = np.eye(equation.noise_dim, dtype=equation.dtype)
    x = tf.constant(np.tile(sample.paths[-1].mean(axis=0), (len(noises), 1)))
    state = equation.path_state(equation.initial_guess, equation.final_times(x), x)
    moves = equation.diffusion(state, tf.constant(noises)).numpy() @ slopes
    # Taps that move independently are axes themselves, even if they are of equal size.
    unit = unit_rows(moves.T)
    is_square = np.abs(np.triu(unit @ unit.T, 1)).max() < _ORTHOGONAL
    turn = np.linalg.qr(moves, "complete")[0] if is_square else np.linalg.svd(moves)[0]
    axes = np.stack([noises - turn, noises]).astype(equation.dtype)
    slopes = slopes * inputs.scales.x_unit.numpy()[:, None]
    spans, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
    rank = int(np.sum(sizes > _RANK_TOLERANCE * sizes[0]))
    # One direction is the index. With over half of them, nothing is saved.
    if 1 < rank <= min(32, equation.dim // 2):
        return Structure(axes=axes, subspace=spans[:, :rank])
    # Where a few directions do most, they lead, and the others count through sums of squares.
    if (
        equation.dim > _MOST_IN_SUBSPACE
        and rank > 1
        and np.sum(sizes[:12] ** 2) > _LEADING_SHARE * np.sum(sizes**2)
    ):
        return Structure(axes=axes, subspace=spans[:, :12], tap_slopes=unit_rows(slopes.T).T)
    return Structure(axes=axes)


def _variables(inputs: Inputs, sample: Sample, taps: TapSet, flow: Field) -> Field | None:
    """Returns the function of `Profiles.variables`, or None if it is not finite on the paths."""
    equation, smooth = inputs.equation, taps.size - taps.kinks

    def moved(t: Tensor, x: Tensor) -> Tensor:
        return taps.function(t, flow(t, inputs.findings.bounds.reflect(x)))

    values = moved(tf.constant(sample.t), tf.constant(sample.x)).numpy()
    if not np.isfinite(values).all():
        return None
    trend, spread = sample.standardise(values[:, : 2 * smooth])
    factor = np.where(spread > _ROUNDING * np.abs(trend[0]), 1 / (spread + TINY), 0)
    trend[1:, smooth:] = 0  # a curve's own shape keeps its way in time
    trend, factor = (part.astype(equation.dtype) for part in (trend, factor))
    if taps.kinks:
        noise, sizes = _noise_across_kinks(inputs, sample, taps, moved)

    def variables(t: Tensor, x: Tensor) -> Tensor:
        values = moved(t, x)
        standard = (values[:, : 2 * smooth] - inputs.trend(list(trend), t)) * factor
        if not taps.kinks:
            return standard
        width = root_time_left(inputs, t) * noise(x)
        ratio = values[:, 2 * smooth :] / width
        # A kink's own shape is the rounded jump, if g has one. Else it stands for the constant.
        jumps = inputs.plan.terminal == "discontinuous"
        own = tf.math.erf(ratio * 0.5**0.5) if jumps else tf.ones_like(ratio)
        return tf.concat([standard[:, :smooth], ratio, standard[:, smooth:], own, width / sizes], 1)

    return variables


def _noise_across_kinks(
    inputs: Inputs, sample: Sample, taps: TapSet, moved: Field
) -> tuple[Callable[[Tensor], Tensor], Array]:
    """Returns how far the noise moves each kinked tap within the horizon, at x and typically.

    Where x moves geometrically, the variance of a linear tap a . x goes like Σ (a_i x_i)².
    """
    equation, scales, x = inputs.equation, inputs.scales, tf.constant(sample.paths[LEGS])
    t, kinked = sample.time_at(LEGS), slice(-taps.kinks, None)
    state = equation.path_state(equation.initial_guess, t, x)
    count, step = min(frame_size(equation.noise_dim), 32), inputs.plan.time_scale**0.5 / 32
    shots = frames(Stream.start(0, 3, tf.range(len(x))), count, equation.noise_dim, equation.dtype)
    squares = 0.0
    for shot in (equation.diffusion(state, step * dw) for dw in tf.split(shots, count)):
        change = np.nan_to_num(moved(t, x + shot)[:, kinked] - moved(t, x - shot)[:, kinked])
        squares += (16 * change.astype(float)) ** 2 / count
    gaps = moved(t, x)[:, kinked].numpy()
    near = np.exp(-2 * (gaps**2 - np.min(gaps**2, axis=0)) / (gaps.var(axis=0) + TINY))
    sizes = np.sqrt(np.average(squares, 0, near) + 1e-4 * gaps.var(axis=0)).astype(equation.dtype)
    geometric = inputs.logarithmic_mask()
    if taps.slopes is None or not geometric.any():
        return lambda x: sizes, sizes
    shares = (taps.slopes[:, kinked] * scales.x_unit.numpy()[:, None]) ** 2
    weights = shares * (geometric / np.mean(np.square(x), axis=0).clip(TINY))[:, None]
    # A little is constant, so that the width cannot vanish.
    constant = (~geometric + 1e-6) @ shares + TINY
    factor = sizes**2 / np.average(constant + np.square(x) @ weights, 0, near)
    constant, weights = ((part * factor).astype(equation.dtype) for part in (constant, weights))
    return lambda x: tf.sqrt(constant + tf.square(x) @ weights), sizes


def mean_flow(inputs: Inputs, sample: Sample) -> Field:
    """Returns E[X_T | X_t = x] if the drift is affine and slow, or else x."""
    equation, horizon = inputs.equation, inputs.equation.horizon
    has_flow = equation.has("drift") and not (equation.is_bounded or equation.has_decisions)
    if not has_flow or equation.coupled or equation.dim > LARGEST_DENSE:
        return lambda t, x: x
    units, centre = inputs.scales.x_unit.numpy(), sample.x.mean(axis=0)

    def drift(t: Array, x: Array) -> Array:
        state = equation.path_state(equation.initial_guess, tf.constant(t), tf.constant(x))
        return equation.drift(state).numpy().astype(float)

    corners = np.vstack([centre, centre + np.diag(units)])
    middle, *others = drift(0 * corners[:, :1], corners)
    slope = (others - middle) / (corners[1:] - centre).diagonal()[:, None]
    found, level = drift(sample.t, sample.x), middle - centre @ slope
    is_affine = np.abs(sample.x @ slope + level - found).max() <= _AFFINE_GAP * np.abs(found).max()
    if not (is_affine and np.abs(np.linalg.eigvals(slope)).max() * horizon <= _FASTEST_FLOW):
        return lambda t, x: x
    generator = np.pad(np.vstack([slope, level]), [(0, 0), (0, 1)]) * horizon
    # Taylor's series about half the horizon, until its terms are lost in rounding.
    terms, sizes = [linalg.expm(generator / 2)], np.append(units, 1)
    while len(terms) <= _FLOW_DEGREE:
        term = terms[-1] @ generator / len(terms)
        if np.max(np.abs(term * sizes[:, None] / sizes)) / 2 ** len(terms) < _LAST_TERM:
            break
        terms.append(term)
    is_diagonal = np.array_equal(slope, np.diag(slope.diagonal()))

    def flow(t: Tensor, x: Tensor) -> Tensor:
        y, left = 0.0, inputs.remaining(t) - 0.5
        for term in reversed(np.array(terms, equation.dtype)[:, :, :-1]):
            y = y * left + (x * term.diagonal() if is_diagonal else x @ term[:-1]) + term[-1]
        return y

    return flow
