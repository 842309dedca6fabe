"""Chooses the network's inputs, from how g and the source vary."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.features import FEATURES, raw_summaries
from keras_shotgun.ansatz.features.base import Evidence, Finding
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Array, Tensor
from keras_shotgun.basics.directions import leading_directions
from keras_shotgun.findings import Findings, Summaries
from keras_shotgun.paths.sample import LEGS, Sample
from keras_shotgun.problem import State, gradient_of
from keras_shotgun.problem.perpetuity import zero_state

# Of a projection. Up to this, the optimizer copes with the square of one.
_MOST_VARIANCE = 256
# Of its mean: a feature that varies less is constant, but for rounding.
_ROUNDING = 1e-6
# Of a feature's size: a smaller gap between two periodic sides is rounding.
_PERIODIC_GAP = 1e-4
# A feature that explains this share of g's gradient leaves little for projections to find.
_WHOLLY_EXPLAINED = 0.99
# In more dimensions, the projections would take most of a step's time.
_WIDE = 256
# A direction with a smaller share of the slopes is rounding, so a random one takes its place.
_LEAST_SHARE = 1e-6


def choose_inputs(
    inputs: Inputs, sample: Sample, tried: Sequence[str]
) -> tuple[tuple[str, ...], Findings]:
    """Returns the names of the features that apply, and the findings with their numbers."""
    equation, kind, (t, x) = inputs.equation, inputs.plan.terminal, sample.late()
    slopes = np.zeros(x.shape, equation.dtype)
    if kind in ("smooth", "kinked"):
        slopes = gradient_of(equation.terminal, x)[1].numpy()
    if not slopes.any() and equation.obstacles(t, x):
        slopes = np.nan_to_num(gradient_of(lambda x: sum(equation.obstacles(t, x)), x)[1])
    evidence = Evidence(inputs, sample, t, x, slopes, _cost_slopes(inputs, sample, t, x))
    for name in tried:
        finding = FEATURES[name].detect(evidence)
        if finding and (name == "own" or _is_periodic(evidence, name, finding)):
            evidence.found[name] = finding

    names, numbers = tuple(evidence.found), {k: f.numbers for k, f in evidence.found.items()}
    findings = inputs.findings.with_numbers(numbers).as_tensors(equation.dtype)
    inputs = Inputs(equation, replace(inputs.plan, features=names), findings)
    t = tf.constant(sample.t)
    x = inputs.relaxed(t, tf.constant(sample.x))
    parts = raw_summaries(inputs, t, x, inputs.coordinates(t, x))
    trend, spread = sample.standardise(tf.concat(parts, axis=1))
    scaled = np.repeat([FEATURES[k].standardised for k in names], [p.shape[1] for p in parts])
    trend, spread = (
        trend * scaled,
        np.where(scaled & (spread > _ROUNDING * np.abs(trend[0])), spread, 1.0),
    )
    found = Summaries(_first_projections(evidence), trend, spread)
    return names, replace(findings, summaries=found).as_tensors(equation.dtype)


def _is_periodic(evidence: Evidence, name: str, finding: Finding) -> bool:
    """Whether a feature and its slope are the same on both sides of every periodic coordinate."""
    inputs = evidence.inputs
    if not inputs.equation.sides:
        return True
    numbers = None if finding.numbers is None else tf.constant(finding.numbers, evidence.x.dtype)

    def values_and_slopes(t: Array, x: Array) -> Array:
        def total(x: Tensor) -> Tensor:
            columns = FEATURES[name].columns(inputs, numbers, t, x, inputs.coordinates(t, x))
            return tf.reduce_sum(columns, axis=1, keepdims=True)

        values, slopes = gradient_of(total, tf.convert_to_tensor(x))
        return np.hstack([values, slopes * inputs.scales.x_unit])

    t, *sides = evidence.sample.across_sides()
    low, high = (values_and_slopes(tf.constant(t), x) for x in sides)
    size = np.abs(values_and_slopes(evidence.t, evidence.x)).max()
    return bool(np.abs(low - high).max() <= _PERIODIC_GAP * size)


def _first_projections(evidence: Evidence) -> Array:
    inputs, costs, dim = evidence.inputs, evidence.cost_slopes, evidence.x.shape[1]
    if inputs.equation.sides:
        return _directions(np.zeros((8, inputs.equation.width)), min(48, 8 + 4 * dim))
    unit = inputs.scales.x_scale.numpy() * np.where(inputs.logarithmic_mask(), evidence.x, 1)
    rows = [evidence.slopes * unit] + ([] if costs is None else [costs * unit])
    if inputs.plan.terminal == "discontinuous":
        rows = [_regression_slope(inputs, evidence.t, evidence.x), *rows]
    # Projections are most of a step's cost, so there are few where the summaries should do.
    summarised = any(finding.explains > _WHOLLY_EXPLAINED for finding in evidence.found.values())
    few = summarised and costs is None and _move_independently(evidence.sample)
    count = min(8 if dim > _WIDE else 16 if few else 48, 8 + 2 * dim)
    return _directions(np.concatenate(rows).astype(inputs.equation.dtype), count)


def _cost_slopes(inputs: Inputs, sample: Sample, t: Tensor, x: Tensor) -> Array | None:
    """None if the source, with u set to zero, is the same values or not finite."""
    if "x" not in inputs.equation.names["source"]:
        return None
    values = inputs.running_cost(tf.constant(sample.t), tf.constant(sample.x))
    slopes = gradient_of(lambda x: inputs.running_cost(t, x), x)[1].numpy()
    # In a system the other unknowns are guessed, and any guess may be zero at some point.
    at_zero = inputs.equation.source(zero_state(inputs.equation, x)._replace(t=t))
    usable = all(np.isfinite(part).all() for part in (values, slopes, at_zero)) and slopes.any()
    return slopes if usable else None


def _regression_slope(inputs: Inputs, t: Tensor, x: Tensor) -> Array:
    """The average direction of a jump, which has no gradient to show it."""
    values = inputs.terminal(x).numpy()
    coordinates = inputs.coordinates(t, x).numpy()
    return np.linalg.lstsq(coordinates, values - values.mean(), rcond=1e-3)[0].T


def _move_independently(sample: Sample) -> bool:
    """Whether half of the coordinates ignore the states and the noise of the other half."""
    equation, ends = sample.equation, sample.paths[-1]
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
    shares, leading = leading_directions(slopes, min(count, dim))
    directions[:, : len(shares)][:, shares > _LEAST_SHARE] = leading[:, shares > _LEAST_SHARE]
    directions[:, :dim] = np.linalg.qr(directions[:, :dim])[0]
    return directions / np.linalg.norm(directions, axis=0)


def projection_options(inputs: Inputs, sample: Sample) -> tuple[tuple[str, float], ...]:
    """The network's options, with smaller projections if very many coordinates move together.

    Their projection has a variance of up to `dim`, and its square would throw the network about.
    """
    options = dict(inputs.plan.network_options)
    if inputs.equation.dim > _MOST_VARIANCE and "projection_gain" in options:
        z = np.asarray(inputs.coordinates(sample.time_at(LEGS), tf.constant(sample.paths[-1])))
        z = z[: len(z) // 2]  # the rest mirror these
        # Found on some paths and measured on the others, or chance would look like a pattern.
        axis = leading_directions(z[::2], 1)[1][:, 0]
        options["projection_gain"] /= max(float(np.mean((z[1::2] @ axis) ** 2)) / _MOST_VARIANCE, 1)
    return tuple(options.items())
