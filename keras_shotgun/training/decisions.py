"""The parts of the loss that decisions add: the jumps at dates of exercise, and the policy's."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.gauge.derivatives import hamiltonian
from keras_shotgun.networks.policy import granted
from keras_shotgun.networks.solution import Solution
from keras_shotgun.networks.walls import relevance
from keras_shotgun.problem import State, exercise
from keras_shotgun.sampling.sampler import Sampler

_DATE_WEIGHT, _FEW_DATES = 0.25, 8
# In the pilot's units: a steeper slope, as next to a kink, counts for no more.
_STEEPEST = 3.0
_USUAL, _LARGEST_RESIDUAL = 2.0, 10.0


def date_loss(solution: Solution, sampler: Sampler, stream: Stream) -> Tensor:
    """On each date, u is the larger of the exercise value and u just after it."""
    equation, dates = sampler.equation, sampler.equation.breaks
    count = min(len(dates), sampler.steps)
    shares = (
        tf.range(count, dtype="float32")[:, None] + stream.fork(0).uniform(1, "float32")[:, 0]
    ) / count
    chosen = tf.minimum(tf.cast(shares * len(dates), "int32"), len(dates) - 1)
    times = tf.gather(dates.astype(equation.dtype), chosen)[..., None]
    skipped = -(-len(dates) // count)
    longest = float(np.max(dates - np.pad(dates, (skipped, 0))[: len(dates)]))
    x = tf.reshape(sampler.at_times(times, longest, stream.fork(1)), (-1, equation.dim))
    t = tf.reshape(times, (-1, 1))
    before, after = solution.varying(t, x), solution.varying(exercise.just_after(equation, t), x)
    # If the kink pulls on the far side, it biases u upwards. But between many dates the two sides
    # are nearly one function, and a loss that moves only one of them diverges.
    held = min(_FEW_DATES / len(dates), 1) ** 2
    after = (
        held * tf.stop_gradient(after) + (1 - held) * after if held < 1 else tf.stop_gradient(after)
    )
    taken = exercise.is_taken(equation, State(t, x, solution.offset + after), solution.scale)
    gaps = before - tf.where(taken, equation.exercise_value(t, x) - solution.offset, after)
    # The gaps of all dates add up in u, as a residual does over the horizon.
    squares = tf.square(gaps[:, 0] * len(dates) / solution.scale) * relevance(solution.inputs, t, x)
    return max(_DATE_WEIGHT, 3 / len(dates) ** 2) * tf.reduce_mean(squares)


def calmed(solution: Solution, state: State, residuals: Tensor) -> Tensor:
    """The residuals, with less weight where a wild control would make them rule the loss."""
    equation = solution.inputs.equation
    if equation.controls_noise:  # such a control scales the residual by its square
        residuals /= 1 + tf.reduce_max(tf.square(_unusual_noise(solution, state)), axis=1)
    if equation.control is not None and equation.control._is_free:
        size = tf.stop_gradient(tf.reduce_max(tf.abs(residuals), axis=0))
        residuals /= tf.maximum(size / _LARGEST_RESIDUAL, 1)
    return residuals


def tamed(solution: Solution, state: State, residuals: Tensor) -> State:
    """For paths to follow: with no unusual control where u does not yet solve its equation."""
    if state.control is None:
        return state
    excess = _unusual(solution, state) * solution.inputs.findings.controls.control_units
    return state._replace(control=state.control - _distrust(residuals) * excess)


def _distrust(residuals: Tensor) -> Tensor:
    return tf.stop_gradient(tf.tanh(tf.square(tf.reduce_mean(residuals, axis=0))))[:, None]


def _unusual(solution: Solution, state: State) -> Tensor:
    """By how many units the control lies beyond those that plain paths try."""
    found = solution.inputs.findings.controls
    change = (state.control - found.resting_control) / found.control_units
    return change - tf.clip_by_value(change, -_USUAL, _USUAL)


def _unusual_noise(solution: Solution, state: State) -> Tensor:
    return _unusual(solution, state) * solution.inputs.findings.controls.noise_controls


def policy_losses(
    solution: Solution, state: State, residuals: Tensor, stream: Stream, unit: Tensor
) -> Tensor:
    """Zeros, (n,), whose gradient moves the policy up the Hamiltonian, times `unit`."""
    inputs = solution.inputs
    assert solution.policy is not None
    state = state.map(tf.stop_gradient)
    wish = solution.policy.wish(inputs, state)
    slope = hamiltonian(solution, stream, 1).slope(state) * inputs.findings.controls.control_units
    slope = tf.clip_by_value(slope * unit, -_STEEPEST, _STEEPEST)
    # A wish settles a unit beyond a bound, from where it can come back.
    pull = slope - tf.abs(slope) * granted(inputs, wish)[1]
    if inputs.equation.controls_noise:
        # Where u does not yet solve its equation, a wrong curvature would feed a runaway.
        pull -= _STEEPEST * _distrust(residuals) * tf.tanh(_unusual_noise(solution, state))
    return tf.reduce_sum(tf.stop_gradient(pull) * (tf.stop_gradient(wish) - wish), axis=1)
