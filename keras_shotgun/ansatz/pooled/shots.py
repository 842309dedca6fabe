"""The features' jets, from antithetic shots in float64 that move the features alone.

A whole frame has one shot along each noise, and so a cost of noises times elements. Fewer shots
give the same result where most noises move only one element each. Let R be the reductions over the
elements, and let F~ be the features with the first-order change of R taken out. F~ then has no
mixed derivative in two elements' own noises, so one shot along all of them gives its trace. F and
F~ differ only along an orthonormal basis Q of the gradients of R. Therefore

    trace F = Σ_shared D² F + Σ_Q D² F + Σ_own D² F~ - Σ_Q D² F~,

and a covariance is the same signed sum of products of first derivatives.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.pooled.features import ElementJets, FeatureJets, expression_of, split
from keras_shotgun.ansatz.pooled.jet import Jet
from keras_shotgun.basics import Array, Tensor
from keras_shotgun.basics.expression import SHIFT, Node, applied
from keras_shotgun.paths.shots import rotate_shots
from keras_shotgun.problem import State
from keras_shotgun.problem.dates import SAME_TIME

# Of the noise over the time left. At this length, the bias of a second difference is about as large
# as its rounding in float64.
_SPACING = 3e-4
# Of the horizon: shots are as long as if so much time were left at the least.
_LEAST_LEFT = 1e-9
# Of the horizon: a shot in time from just after a date must not reach back across it.
_LONGEST_LAPSE = SAME_TIME / 5
# Of a vector's length: a smaller remainder is float32's rounding, and has no direction.
_ROUNDING = 1e-5


def signs_of(inputs: Inputs) -> Array:
    """Returns the sign of each shot that has slopes: the shared ones, Q on F, and Q on F~."""
    pooled, count = inputs.plan.pooled, inputs.plan.pooled.reduced
    shared = pooled.shared_noises if pooled.own_noises else inputs.equation.noise_dim
    return np.repeat([1.0, -1.0], [shared + count, count])


def shot_table(inputs: Inputs, t: Tensor, x: Tensor, with_drift: bool) -> Tensor:
    """Returns the jets as one row for each point, in the equation's precision. See `jets_of`."""
    equation, pooled = inputs.equation, inputs.plan.pooled
    state, count = State(t, x), len(signs_of(inputs))
    directions = _directions(inputs, state)
    held_out = np.arange(directions.shape[0]) >= count - pooled.reduced
    values, generator, slopes = differences(inputs, state, directions, held_out, with_drift)
    signs = np.append(signs_of(inputs), np.ones(pooled.own_noises))
    generator = generator[0] + tf.tensordot(signs, generator[1:], 1)
    parts = zip(*(split(inputs, part) for part in (values, generator, slopes)), strict=True)
    value, generator, slopes = next(parts)
    table = [value, generator, tf.transpose(slopes[:count], (1, 0, 2))]
    for number, (value, generator, slopes) in enumerate(parts):
        own_slopes, loadings = _orthonormal(slopes, signs)
        table += [value, generator, own_slopes, tf.transpose(loadings[:, :count], (2, 1, 0, 3))]
        if pooled.own_noises and not number:  # only the first set has noises of its own
            table.append(tf.transpose(loadings[:, count:], (2, 0, 1, 3)))
    rows = [tf.reshape(tf.cast(p, equation.dtype), (-1, np.prod(p.shape[1:]))) for p in table]
    return tf.concat(rows, axis=1)


def table_shapes(inputs: Inputs) -> list[tuple[int, ...]]:
    """Returns the shapes of the parts of a row of `shot_table`."""
    pooled, count = inputs.plan.pooled, len(signs_of(inputs))
    shapes: list[tuple[int, ...]] = [(pooled.summary_width,)] * 2 + [(count, pooled.summary_width)]
    for number, (d, k) in enumerate(pooled.sets):
        shapes += [(d, k), (d, k), (k * d, k), (count, k * d)]
        shapes += [(k, pooled.own_noises, d)] if pooled.own_noises and not number else []
    return shapes


def jets_of(inputs: Inputs, table: Tensor) -> FeatureJets:
    """Returns the features' jets from a table that has one row for each point."""
    shapes, pooled = table_shapes(inputs), inputs.plan.pooled
    columns = tf.split(table, [int(np.prod(shape)) for shape in shapes], axis=1)
    parts = (tf.reshape(part, (-1, *shape)) for part, shape in zip(columns, shapes, strict=True))

    def points_second() -> Tensor:
        return tf.transpose(next(parts), (1, 0, 2))

    summary, sets = Jet(next(parts), next(parts), points_second(), signs_of(inputs)), []
    for number, (d, k) in enumerate(pooled.sets):
        jet = Jet(points_second(), points_second(), tf.reshape(points_second(), (k, d, -1, k)))
        loadings, has_own = next(parts), pooled.own_noises and not number
        sets.append(
            ElementJets(jet, loadings, tf.transpose(next(parts), (1, 2, 3, 0)) if has_own else None)
        )
    return FeatureJets(summary, sets)


def differences(
    inputs: Inputs, state: State, directions: Tensor, held_out: Array, with_drift: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the features, what each shot adds to their generator, and their slopes along it.

    The generator's first part is that of the time and the drift.

    Args:
        directions: Of the noise, (shots, n, noises).
        held_out: Marks the shots that are of F~.
    """
    equation, count = inputs.equation, directions.shape[0]
    rows = tf.reshape(directions, (-1, equation.noise_dim))
    if inputs.plan.pooled.is_rotated:
        rows = rotate_shots(rows, inputs.findings.rotation)
    noises = tf.reshape(equation.diffusion(state.tiled(count), rows), (count, -1, equation.dim))
    drift = equation.drift(state) if with_drift else 0 * state.x
    t, x, noises, drift = (tf.cast(p, "float64") for p in (state.t, state.x, noises, drift))
    left = tf.maximum(equation.period_end(t) - t, _LEAST_LEFT * equation.horizon)
    length = _SPACING * tf.sqrt(left)
    lapse = tf.minimum(_SPACING / 10 * left, _LONGEST_LAPSE * equation.horizon)
    moves = tf.concat([(lapse * drift)[None], length * noises], axis=0)
    lapses = tf.pad(lapse[None], [(0, count), (0, 0), (0, 0)])
    # The rows are the centre, then all shots ahead, then all shots behind.
    times, places = (
        tf.reshape(centre + tf.concat([0 * move[:1], move, -move], 0), (-1, centre.shape[1]))
        for centre, move in ((t, lapses), (x, moves))
    )
    is_held = np.append(0.0, held_out)[:, None]

    def replaced(index: int, node: Node, given: list[Tensor]) -> Any:
        if node.kind == SHIFT and held_out.any():  # the sums after it are then sums of own terms
            copies = tf.reshape(given[0], (2 * count + 3, -1))
            return tf.reshape(tf.tile(copies[:1], (2 * count + 3, 1)), tf.shape(given[0]))
        if index not in inputs.plan.pooled.reductions or not held_out.any():
            return None
        value = applied(node, given, x.dtype)
        centre, ahead, behind = tf.split(
            tf.reshape(value, (2 * count + 3, -1)), [1, count + 1, count + 1]
        )
        change = is_held * (ahead - behind) / 2
        return tf.reshape(tf.concat([centre, ahead - change, behind + change], 0), tf.shape(value))

    expression = expression_of(inputs)
    (found,) = expression.run([len(expression.nodes) - 1], times, places, replaced)
    found = tf.reshape(found, (2 * count + 3, -1, found.shape[1]))
    centre, ahead, behind = tf.split(found, [1, count + 1, count + 1])
    by_drift = (ahead[:1] - behind[:1]) / (2 * lapse)
    by_noise = ((ahead[1:] - centre) + (behind[1:] - centre)) / (2 * length**2)
    slopes = (ahead[1:] - behind[1:]) / (2 * length)
    return centre[0], tf.concat([by_drift, by_noise], axis=0), slopes


def _directions(inputs: Inputs, state: State) -> Tensor:
    """Returns the shots (shared, Q, Q again, own): (shots, n, noises)."""
    equation, pooled, zeros = inputs.equation, inputs.plan.pooled, 0 * state.t
    if not pooled.own_noises:
        return zeros + tf.eye(equation.noise_dim, dtype=zeros.dtype)[:, None]
    shared, own = tf.split(inputs.findings.numbers["pooled_shots"], [pooled.shared_noises, -1])
    t, x = (tf.cast(part, "float64") for part in state[:2])
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
        tape.watch(x)
        found = expression_of(inputs).run(pooled.reductions, t, x)
        columns = [
            column
            for part in found
            for column in tf.unstack(
                tf.reshape(part, (-1, np.prod(part.shape[1:], dtype=int))), axis=1
            )
        ]
    basis: list[Tensor] = []
    for column in columns:
        gradient = tape.gradient(column, x, unconnected_gradients="zero")
        gradient = tf.math.divide_no_nan(gradient, tf.reduce_max(tf.abs(gradient), 1, True))
        vector = equation.transposed_diffusion(state, tf.cast(gradient, zeros.dtype))
        if pooled.is_rotated:
            vector = rotate_shots(vector, inputs.findings.rotation[::-1])
        basis.append(_unit_beyond(vector * tf.reduce_sum(own, axis=0), basis))
    parts = [zeros + shared[:, None]] if pooled.shared_noises else []
    parts += [tf.stack(basis * 2)] if basis else []
    return tf.concat([*parts, zeros + own[:, None]], axis=0)


def _unit_beyond(vector: Tensor, basis: list[Tensor]) -> Tensor:
    """Returns the unit vector along what the `basis` leaves of `vector`, or else zero."""
    size = tf.norm(vector, axis=1, keepdims=True)
    for unit in basis * 2:  # the second pass removes the rounding of the first
        vector -= unit * tf.reduce_sum(unit * vector, axis=1, keepdims=True)
    left = tf.norm(vector, axis=1, keepdims=True)
    return tf.where(left > _ROUNDING * size, tf.math.divide_no_nan(vector, left), 0)


def _orthonormal(slopes: Tensor, signs: Array) -> tuple[Tensor, Tensor]:
    """Factors slopes (shots, n, d, k) by Gram and Schmidt, for each element by itself.

    Returns the slopes along the element's own directions, (n, k, d, k); and those directions,
    (k, shots, n, d).
    """

    def inner(first: Tensor, second: Tensor) -> Tensor:
        return tf.tensordot(signs, first * second, 1)

    units: list[Tensor] = []
    columns = []
    for vector in tf.unstack(slopes, axis=3):
        # What is left below this share of the vector is mostly rounding.
        least, shares = 1e-12 * tf.reduce_sum(tf.square(vector), axis=0) + 1e-60, []
        for unit in units:
            shares.append(inner(unit, vector))
            vector -= shares[-1] * unit
        shares.append(tf.sqrt(tf.nn.relu(inner(vector, vector)) + least))
        units.append(vector * (1 / shares[-1]))
        columns.append(tf.stack(shares + [0 * least] * (slopes.shape[3] - len(shares)), axis=1))
    return tf.stack(columns, axis=3), tf.stack(units)
