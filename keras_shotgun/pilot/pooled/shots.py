"""Plans the fewest shots that give the pooled features' jets. See `ansatz.pooled.shots`."""

import contextlib
import math
from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.pooled import features, shots
from keras_shotgun.basics import Array
from keras_shotgun.basics.expression import POINT, SHAPES, SHIFT
from keras_shotgun.paths.sample import Sample
from keras_shotgun.problem import State

# A whole frame for this many noises costs no more than the network does.
_CHEAP_FRAME = 16
# Of the largest slope in a set: a smaller one is the rounding of a rotation in float32.
_NO_SLOPE = 1e-5
# Sorting the noises has a cost of its own, so it must need at most this share of the shots.
_MOST_SHARE_OF_SHOTS = 3 / 4
# Standardised features have moments of about one, of which float32 keeps four digits here.
_ROUNDING = 1e-4


def with_fewest_shots(inputs: Inputs, sample: Sample) -> Inputs:
    """Returns the inputs with fewer shots than a whole frame, if those give the same jets."""
    if inputs.equation.noise_dim <= _CHEAP_FRAME or 0 in inputs.plan.pooled.coupled:
        return inputs
    # Three points early in the horizon, where every element still counts, and off any round date.
    rows = sample.paths.shape[1] * np.arange(1, 4) + np.arange(3)
    state = State(tf.constant(sample.t[rows] * 0.983), tf.constant(sample.x[rows]))
    for is_rotated in (False, True) if inputs.findings.rotation is not None else (False,):
        if found := _with_own_noises(_with_pooled(inputs, is_rotated=is_rotated), state):
            return found
    return inputs


def _with_pooled(inputs: Inputs, **changes: object) -> Inputs:
    pooled = inputs.plan.pooled._replace(**changes)  # type: ignore[arg-type]
    return replace(inputs, plan=replace(inputs.plan, pooled=pooled))


def _reductions(inputs: Inputs, state: State) -> dict[int, int]:
    """Returns the size of each node at which the first set's many numbers become a few."""
    expression, (many, _) = features.expression_of(inputs), inputs.plan.pooled.sets[0]
    nodes, constant = expression.nodes, SHAPES | {SHIFT}
    moving = sorted(
        expression.moved_by(POINT, constant) & expression.used([len(nodes) - 1], constant)
    )
    found = expression.run(moving, state.t[:1], state.x[:1])
    sizes = {index: math.prod(value.shape) for index, value in zip(moving, found, strict=True)}
    widest = {k: max((sizes.get(j, 0) for j in nodes[k].inputs), default=0) for k in moving}
    return {k: size for k, size in sizes.items() if 2 * size < many <= widest[k]}


def _with_own_noises(inputs: Inputs, state: State) -> Inputs | None:
    """Returns the inputs with the noises sorted into shared and own ones, or None if no use."""
    count, sizes = inputs.equation.noise_dim, _reductions(inputs, state)
    if 3 * sum(sizes.values()) > count:
        return None
    trial = _with_pooled(inputs, reductions=tuple(sizes), reduced=sum(sizes.values()))
    frame = 0 * state.t + tf.eye(count, dtype=state.t.dtype)[:, None]
    slopes = shots.differences(trial, state, frame, np.full(count, True))[2]
    slopes = np.abs(np.nan_to_num(features.split(trial, slopes)[1]))
    moved = np.any(
        slopes > _NO_SLOPE * slopes.max(axis=(0, 2), keepdims=True), axis=(1, 3)
    )  # (noises, elements)
    is_own = moved.sum(axis=1) <= 1
    # Each element's first noise is shot with the other elements' first, and so on.
    ranks = np.max(np.cumsum(moved & is_own[:, None], axis=0) * moved, axis=1, initial=1)
    own = [is_own & (ranks == rank) for rank in range(1, ranks[is_own].max(initial=0) + 1)]
    shared = np.eye(count)[~is_own]
    if not own or len(shared) + len(own) + 2 * sum(sizes.values()) > count * _MOST_SHARE_OF_SHOTS:
        return None
    trial = _with_pooled(trial, own_noises=len(own), shared_noises=len(shared))
    trial = trial.with_numbers({"pooled_shots": np.vstack([shared, own])})
    with contextlib.suppress(tf.errors.InvalidArgumentError):  # a reduction's rows are not points
        if all(map(_agree, _moments(trial, state), _moments(inputs, state))):
            return trial
    return None


def _moments(inputs: Inputs, state: State) -> list[Array]:
    """Returns the generator and the variance of every feature."""
    jets = shots.jets_of(inputs, shots.shot_table(inputs, state.t, state.x, False))
    parts = [jets.summary, *(each.jet for each in jets.sets)]
    return [np.asarray(moment) for jet in parts for moment in (jet.generator, jet.covariance(jet))]


def _agree(first: Array, second: Array) -> bool:
    """Standardised features have moments of about one, of which float32 keeps four digits here."""
    return bool(np.abs(first - second).max() <= _ROUNDING * max(np.abs(second).max(), 1))
