"""Whether an equation is much harder at some times or places than at others."""

from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Stream
from keras_shotgun.findings import TINY, Scales
from keras_shotgun.paths.sample import Sample
from keras_shotgun.plan import Plan
from keras_shotgun.problem import State, evaluate, gradient_of
from keras_shotgun.problem.operator import source_slopes
from keras_shotgun.problem.rates import local_rates

# Four about double the cost of a step.
_CANDIDATES = 4
# Time scales this far apart make layers and fronts.
_CONTRAST = 4.0
# A payoff is rare if fewer than this share of the paths reach it.
_RARE = 1 / 8
# If a smaller share of the surface stops paths, a residual acts for much longer in some places.
_MOSTLY_ABSORBING = 0.5


def plan_for_unevenness(plan: Plan, sample: Sample, scales: Scales) -> Plan:
    """Adds graded times, local weights and candidates, where the equation's rates differ much."""
    equation = sample.equation
    if equation.is_logarithmic:  # the rates at g, under a constant control, are far from u's
        has_layer = equation.timed and equation.users.has("source")
        return replace(plan, boundary_layer=plan.boundary_layer or has_layer)
    state = evaluate(equation.initial_guess, tf.constant(sample.t), tf.constant(sample.x), True)
    state = state.finite(0.0)
    noise, drift, damping = np.nan_to_num(local_rates(equation, state, scales.x_unit))
    rate, contrast = np.quantile(damping, 0.9), False
    if not equation.has_paths:
        # Among many coordinates, one reaches the boundary sooner.
        rate += np.quantile(noise, 0.9) * equation.dim**0.5
        rate += _contraction(sample, scales)
        smoothing = _smoothing(sample, noise.mean(), scales) if plan.terminal == "smooth" else 0.0
        rate = smoothing if smoothing > _CONTRAST * rate else rate
        reaction = np.nan_to_num(np.abs(source_slopes(equation, state)[0][:, 0]))
        contrast = np.quantile(noise + drift + reaction, 0.95) > _CONTRAST * np.quantile(
            noise, 0.05
        )
    transient = 1 / rate if equation.timed and rate * equation.horizon > _CONTRAST**2 else 0.0
    # Near zero, and in the heavy tails that come with it, a few points carry the loss.
    concentrated = sample.bounds.touches_zero(sample.x) or has_rare_payoff(sample)
    return replace(
        plan,
        transient=float(transient),
        local_weights=bool(
            transient or contrast or (not equation.timed and plan.absorption < _MOSTLY_ABSORBING)
        ),
        candidates=_CANDIDATES if transient or contrast or concentrated else 1,
    )


def _contraction(sample: Sample, scales: Scales) -> float:
    """Returns the rate at which the drift draws neighbours together, as in a well."""
    equation, t, x = sample.equation, tf.constant(sample.t), tf.constant(sample.x)
    if equation.coupled:
        return 0.0
    signs = Stream.start(0, 0, tf.range(len(x))).signs(equation.dim, equation.dtype)
    slopes = gradient_of(lambda x: equation.drift(State(t, x)) * signs / scales.x_unit, x)[1]
    along = np.mean(slopes * signs * scales.x_unit, axis=1)
    return float(np.quantile(np.nan_to_num(-along), 0.95).clip(0))


def _smoothing(sample: Sample, noise: float, scales: Scales) -> float:
    """Returns the rate at which the noise flattens g, which is high if that is a narrow peak."""
    values, slopes = gradient_of(sample.equation.terminal, tf.constant(sample.x))
    steepness = np.mean(np.sum(np.nan_to_num(slopes * scales.x_unit).astype(float) ** 2, axis=1))
    return float(noise * steepness / (np.var(values, dtype=float) + TINY))


def has_rare_payoff(sample: Sample) -> bool:
    """Whether g differs from one value on few paths only."""
    payoffs = sample.equation.terminal(tf.constant(sample.paths[-1])).numpy()
    return bool(0 < np.mean(payoffs != np.median(payoffs)) < _RARE)
