"""Chooses the network's inputs and the shots' axes, from how g and the source vary."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from keras_shotgun.arguments import Array, Tensor
from keras_shotgun.features import Features
from keras_shotgun.pdes.equation import Equation, State, evaluate, gradient_of
from keras_shotgun.pilot import structure
from keras_shotgun.pilot.sample import LEGS, Sample
from keras_shotgun.randomness import Stream
from keras_shotgun.residual import draw_shots, shot_residuals, turn_shots

_DIFFERENTIABLE = ("smooth", "kinked")


def choose_features(features: Features, sample: Sample) -> tuple[tuple[str, ...], dict[str, Array]]:
    """The names of the summaries that explain g or the source, and the numbers they need."""
    equation, kind = features.equation, features.plan.terminal
    t, x = sample.late()
    names, numbers = ["radius"], {}
    logarithmic = np.asarray(features.statistics.get("logarithmic", np.zeros(equation.dim))) > 0
    slopes = np.zeros(x.shape, equation.dtype)
    explained = 0.0
    if kind in _DIFFERENTIABLE:
        slopes = gradient_of(equation.terminal, x)[1].numpy()
        index, explained = structure.fit_index(x.numpy(), slopes, logarithmic)
        if explained > 0.8 and not _swamps_g(features, index, x):
            numbers["index"] = index
        else:
            explained = 0.0
        numbers |= _peaks(features, sample, x, slopes)
        if kind == "kinked" and not numbers:
            hinges, share = structure.fit_hinges(x.numpy(), slopes)
            numbers = {"hinges": hinges} if share > 0.8 else {}
        names += list(numbers)

    costs = _running_cost_slopes(features, sample, t, x)
    if (
        costs is not None
        and structure.regularity(_cost_at_end(features), sample.paths[-1]) == "smooth"
    ):
        names.append("running_cost")
    starts = tf.constant(sample.paths[0])
    if kind == "smooth" and np.isfinite(gradient_of(equation.terminal, starts)[1]).all():
        if not _curved_at_start(features, sample):
            names.append("terminal")
        elif explained < 0.99:
            names.append("late_terminal")

    unit = features.statistics["x_scale"].numpy() * np.where(logarithmic, x, 1)
    rows = [slopes * unit] + ([] if costs is None else [costs * unit])
    if kind == "discontinuous":
        rows = [_regression_slope(features, t, x), *rows]
    # Projections are most of a step's cost, so there are few where the summaries should do.
    summarised = explained > 0.99 or "maximum" in numbers or "minimum" in numbers
    few = summarised and costs is None and _move_independently(features, sample)
    count = min(8 if equation.dim > 256 else 16 if few else 48, 8 + 2 * equation.dim)
    numbers["directions"] = _directions(np.concatenate(rows).astype(equation.dtype), count)
    return tuple(names), numbers


def choose_rotation(features: Features, sample: Sample) -> Array | None:
    """Axes for the shots: those along which the noise moves g most, if they help."""
    equation, kind = features.equation, features.plan.terminal
    if kind not in _DIFFERENTIABLE:
        return None
    state = evaluate(equation.guess, *sample.late(), gradient=True)
    rotation = structure.shot_rotation(equation.transposed_diffusion(state, state.grad_u).numpy())
    if rotation is None:
        return None
    # A kink shows only in the few long shots that cross it, which a median would ignore.
    share, typical = (1 / 256, np.median) if kind == "smooth" else (1 / 4, np.mean)
    dt = share * features.plan.time_scale
    plain, rotated = (
        typical(_residuals_of_g(features, sample, LEGS, dt, axes).std(axis=0))
        for axes in (None, rotation.astype(equation.dtype))
    )
    return rotation if rotated < plain else None


def needs_turning(features: Features, sample: Sample, rotation: Array | None) -> bool:
    """Whether axes that follow grad g from point to point take most of the noise out of a shot."""
    if features.plan.terminal != "smooth":
        return False
    dt = features.plan.time_scale / 256
    axes = None if rotation is None else rotation.astype(features.equation.dtype)
    fixed = _residuals_of_g(features, sample, LEGS, dt, axes)
    turned = _residuals_of_g(features, sample, LEGS, dt, turn=True)
    # Noise that is only rounding must not decide.
    size = np.abs(features.equation.terminal(sample.paths[LEGS, :64])).mean()
    rounding = np.finfo(fixed.dtype).eps * size / dt
    return bool(4 * (np.median(turned.std(axis=0)) + rounding) < np.median(fixed.std(axis=0)))


def needs_steering(features: Features, sample: Sample) -> bool:
    """Whether the linearised drift can lead away from the plain paths."""
    equation = features.equation
    if not equation.source_needs_gradient:
        return False
    t, x = sample.time_at(LEGS), tf.constant(sample.paths[-1])
    unit = features.statistics["x_unit"]
    noise = Stream.start(0, 1, tf.range(len(x))).signs(equation.dim, equation.dtype)
    size = features.statistics["u_scale"] / unit
    state = State(t, x, equation.terminal(x))
    pushes = [
        np.nan_to_num(equation.source_slopes(state._replace(grad_u=size * side))[1] / unit)
        for side in (noise, -noise)
    ]
    # A linear term is a drift in disguise, which matters once it outruns the noise.
    shift = equation.horizon * np.sqrt(np.mean(pushes[0] ** 2, axis=0).sum())
    return bool(
        shift > 2 or not np.allclose(pushes[0], pushes[1], rtol=1e-3, atol=1e-6 / equation.horizon)
    )


def is_singular_at_zero_gradient(equation: Equation, sample: Sample) -> bool:
    t, x = sample.time_at(1), tf.constant(sample.paths[1])
    flat = State(t, x, equation.guess(t, x), tf.zeros_like(x))
    return not np.isfinite(equation.source_slopes(flat)[1]).all()


def _residuals_of_g(
    features: Features,
    sample: Sample,
    leg: int,
    dt: float,
    rotation: Tensor = None,
    turn: bool = False,
) -> Array:
    equation = features.equation
    x = tf.constant(sample.paths[leg, :64])
    state = evaluate(equation.guess, sample.time_at(leg)[:64], x, equation.needs_gradient)
    directions = draw_shots(equation, Stream.start(0, 2, tf.range(64)), 4, "signs", rotation)
    directions = turn_shots(equation, state, directions) if turn else directions
    return shot_residuals(
        equation, lambda t, x: features.terminal(x), state.u, state, directions, dt
    ).numpy()


def _curved_at_start(features: Features, sample: Sample) -> bool:
    dt = features.plan.time_scale / 256
    first, last = (np.abs(_residuals_of_g(features, sample, leg, dt)).mean() for leg in (0, LEGS))
    drift_of_u = float(features.statistics["u_scale"][0]) / features.plan.time_scale
    return not first < 5 * (last + drift_of_u)


def _swamps_g(features: Features, index: Array, x: Tensor) -> bool:
    """Whether the index has far heavier tails than g, so that it would only add outliers."""

    def kurtosis(values: Tensor) -> float:
        centred = np.asarray(values, float) - np.mean(values)
        return float(np.mean(centred**4) / (np.mean(centred**2) ** 2 + 1e-300))

    statistics = {**features.statistics, "index": tf.constant(index, x.dtype)}
    values = Features(features.equation, features.plan, statistics).index(x)
    return kurtosis(values) > max(15, 3 * kurtosis(features.terminal(x)))


def _peaks(features: Features, sample: Sample, x: Tensor, slopes: Array) -> dict[str, Array]:
    """Soft maxima or minima, if g follows the extreme level or the extreme return."""
    if features.equation.dim == 1:
        return {}
    warped = np.asarray(features.warp(x))
    first, last = (np.asarray(features.warp(sample.paths[leg]), float) for leg in (0, LEGS))
    width = np.sqrt(last.var(axis=0).mean())
    shifts = np.full(first.shape[1], first.mean()), first.mean(axis=0)
    found = {}
    for name, sign in (("maximum", 1), ("minimum", -1)):
        shares = [structure.peak_share(sign * (warped - shift), slopes) for shift in shifts]
        if max(shares) > 0.9 and width > 0:
            shift = shifts[int(np.argmax(shares))]
            found[name] = np.stack([shift, np.full_like(shift, sign / width)])
    return found


def _cost_at_end(features: Features) -> Tensor:
    return lambda x: features.running_cost(tf.zeros_like(x[:, :1]) + features.equation.horizon, x)


def _running_cost_slopes(features: Features, sample: Sample, t: Tensor, x: Tensor) -> Array | None:
    """None if the source, with u set to zero, is the same everywhere or not finite."""
    if "x" not in features.equation.names["source"]:
        return None
    everywhere = features.running_cost(tf.constant(sample.t), tf.constant(sample.x))
    slopes = gradient_of(lambda x: features.running_cost(t, x), x)[1].numpy()
    usable = np.isfinite(everywhere).all() and np.isfinite(slopes).all() and slopes.any()
    return slopes if usable else None


def _regression_slope(features: Features, t: Tensor, x: Tensor) -> Array:
    """The average direction of a jump, which has no gradient to show it."""
    values = features.terminal(x).numpy()
    coordinates = features.coordinates(t, x).numpy()
    return np.linalg.lstsq(coordinates, values - values.mean(), rcond=1e-3)[0].T


def _move_independently(features: Features, sample: Sample) -> bool:
    """Whether half of the coordinates ignore the states and the noise of the other half."""
    equation, ends = features.equation, sample.paths[-1]
    if equation.noise_dim != equation.dim or equation.coupled:
        return False
    rng = np.random.default_rng(0)
    kept = rng.random(ends.shape) < 0.5
    dw = rng.standard_normal(ends.shape, ends.dtype)
    moves = []
    for x, noise in ((ends, dw), (np.where(kept, ends, ends[::-1]), np.where(kept, dw, dw[::-1]))):
        state = State(sample.time_at(LEGS), tf.constant(x))
        moves.append(
            np.stack([equation.drift(state), equation.diffusion(state, tf.constant(noise))])
        )
    return np.array_equal(moves[0] * kept, moves[1] * kept)


def _directions(slopes: Array, count: int) -> Array:
    """Unit vectors for the learned projections to start from, the most telling first."""
    dim = slopes.shape[1]
    directions = np.random.default_rng(0).standard_normal((dim, count))
    shares, leading = structure.leading_directions(slopes, min(count, dim))
    directions[:, : len(shares)][:, shares > 1e-6] = leading[:, shares > 1e-6]
    directions[:, :dim] = np.linalg.qr(directions[:, :dim])[0]
    return directions / np.linalg.norm(directions, axis=0)
