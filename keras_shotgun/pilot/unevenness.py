"""Whether an equation is much harder at some times or places than at others."""

from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.findings import Scales
from keras_shotgun.paths.sample import Sample
from keras_shotgun.plan import Plan
from keras_shotgun.problem import evaluate
from keras_shotgun.problem.operator import source_slopes
from keras_shotgun.problem.rates import local_rates

# Four about double the cost of a step.
_CANDIDATES = 4
# Time scales this far apart make layers and fronts.
_CONTRAST = 4.0
# A payoff is rare if fewer than this share of the paths reach it.
_RARE = 1 / 8


def plan_for_unevenness(plan: Plan, sample: Sample, scales: Scales) -> Plan:
    equation = sample.equation
    state = evaluate(equation.initial_guess, tf.constant(sample.t), tf.constant(sample.x), True)
    state = state.finite(0.0)
    noise, drift, damping = np.nan_to_num(local_rates(equation, state, scales.x_unit))
    rate, contrast = np.quantile(damping, 0.9), False
    if not equation.has_paths:
        # Among many coordinates, one reaches the boundary sooner.
        rate += np.quantile(noise, 0.9) * equation.dim**0.5
        reaction = np.nan_to_num(np.abs(source_slopes(equation, state)[0][:, 0]))
        contrast = np.quantile(noise + drift + reaction, 0.95) > _CONTRAST * np.quantile(
            noise, 0.05
        )
    transient = 1 / rate if rate * equation.horizon > _CONTRAST**2 else 0.0
    # Near zero, and in the heavy tails that come with it, a few points carry the loss.
    concentrated = (
        sample.bounds.zero_limits is not None and _touches_zero(sample) or _is_rare(sample)
    )
    return replace(
        plan,
        transient=float(transient),
        local_weights=bool(transient or contrast or (not equation.timed and plan.absorption < 0.5)),
        candidates=_CANDIDATES if transient or contrast or concentrated else 1,
    )


def _touches_zero(sample: Sample) -> bool:
    share, floor = sample.bounds.zero_limits
    # Under a hundredth of the points would not carry the loss.
    return bool(np.mean(np.any((sample.x <= floor) & (share == 1), axis=1)) > 0.01)


def _is_rare(sample: Sample) -> bool:
    """Whether g differs from one value on few paths only."""
    payoffs = sample.equation.terminal(tf.constant(sample.paths[-1])).numpy()
    return bool(0 < np.mean(payoffs != np.median(payoffs)) < _RARE)
