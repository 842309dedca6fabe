"""The weights of the interior's residuals, and importance sampling of their points."""

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.ansatz.walls import point_weights
from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.paths.importance import choose
from keras_shotgun.paths.sampler import Points
from keras_shotgun.problem import State
from keras_shotgun.problem.rates import local_rates

# Near a rounded kink, a residual grows like the inverse root of the time left, and near a step like
# its inverse. Weights of these powers of that time keep the layers from drowning the rest.
_POWER_AT_A_KINK, _POWER_AT_A_STEP = 0.6, 1.2


def resampled(solution: Solution, drawn: Points, stream: Stream) -> Points:
    """One of the plan's `candidates` for each point, by one shot of its own or the gap to g."""
    equation, plan = solution.inputs.equation, solution.inputs.plan
    t = equation.shot_start(drawn.t, plan.shot_dt)
    state, centre = solution.state(t, drawn.x, equation.needs_gradient)
    shots = solution.shots(state, drawn.stream.fork(0), 1)
    local = solution.local_generator(state, centre, shots, plan.shot_dt)
    scores = tf.abs(solution.residuals(local, drawn.stream.fork(0)))[0]
    scores *= point_weights(solution.inputs, t, drawn.x)
    if plan.local_weights:
        scores *= response_time(solution.inputs, state)
    rows, weights = choose(scores, plan.candidates, stream.fork(0))
    t, x, keys = (tf.gather(part, rows) for part in (drawn.t, drawn.x, drawn.stream.keys))
    points = Points(t, x, Stream(keys), weights=weights)
    if equation.region.guesses_terminal:  # steered paths keep some, though no block reads them
        points = points._replace(ends=_first(drawn.ends, plan.candidates, stream))
    elif drawn.ends is not None:
        horizon = equation.final_times(drawn.ends)
        gaps = tf.abs(solution.call(horizon, drawn.ends) - equation.terminal(drawn.ends))
        gaps = gaps[:, 0] * point_weights(solution.inputs, horizon, drawn.ends)
        rows, weights = choose(gaps, plan.candidates, stream.fork(1))
        points = points._replace(ends=tf.gather(drawn.ends, rows), end_weights=weights)
    if drawn.edge is not None:
        points = points._replace(
            edge=drawn.edge.map(lambda part: _first(part, plan.candidates, stream))
        )
    return points


def _first(rows: Tensor, candidates: int, stream: Stream) -> Tensor:
    shape = (-1, candidates, stream.keys.shape[0], rows.shape[1])
    return tf.reshape(tf.reshape(rows, shape)[:, 0], (-1, rows.shape[1]))


def interior_weights(inputs: Inputs, points: Points, state: State, by_time: bool) -> Tensor:
    """Returns the weights of the squared residuals at the `points`, whose solution is `state`."""
    weights = point_weights(inputs, state.t, state.x)
    weights *= 1.0 if points.weights is None else points.weights
    if inputs.plan.local_weights:
        weights *= tf.square(response_time(inputs, state) / inputs.plan.time_scale)
    return weights * time_weights(inputs, state.t) if by_time else weights


def time_weights(inputs: Inputs, t: Tensor) -> Tensor:
    """Returns weights that fall towards the horizon, where a kink makes the residual large."""
    if inputs.plan.is_pooled:
        equation, pooled = inputs.equation, inputs.plan.pooled
        has_kinks = pooled.formula or inputs.plan.terminal == "kinked" or equation.is_bounded
        if not (pooled.has_steps or has_kinks):
            return 1.0
        longest = float(np.diff([0, *equation.dates, equation.horizon]).max())
        left = tf.abs(equation.period_end(t) - t)[:, 0] / longest
        return left ** (_POWER_AT_A_STEP if pooled.has_steps else _POWER_AT_A_KINK)
    if inputs.equation.quadratic and inputs.plan.transient:
        # Each power of ten of the time left has as many points, and adds to u for that long.
        return tf.square(
            2 * (inputs.remaining(t[:, 0]) + inputs.plan.transient / inputs.plan.time_scale)
        )
    if inputs.plan.hinges:  # which meet g nearly by themselves, so the interior may weigh more
        return 4.0
    # In a boundary layer the residual is large, and its noise would drown the rest.
    return 2 * inputs.remaining(t[:, 0]) + 0.05 if inputs.plan.boundary_layer else 1.0


def response_time(inputs: Inputs, state: State) -> Tensor:
    """For how long a residual adds to the error before it is damped or carried away: shape (n,)."""
    equation = inputs.equation
    rates = local_rates(equation, state.map(tf.stop_gradient), inputs.scales.x_unit)
    escape = 0.0 if equation.has_paths else rates.noise + rates.drift
    if (absorption := inputs.plan.absorption) < 1:
        # Sides that reflect let nothing escape, but each age has its own share of the points.
        age = equation.horizon - state.t[:, 0] + inputs.plan.transient
        ageing = tf.minimum(escape, 1 / age) if equation.timed else 0.0
        escape = absorption * escape + (1 - absorption) * ageing
    ending = 1 / equation.horizon if equation.timed else 0.01 / inputs.plan.time_scale
    return tf.stop_gradient(1 / (rates.damping + escape + ending))


def flux_reach(inputs: Inputs, state: State) -> Tensor:
    """Over how many units of x a flux adds to u, (n, 1): more, the longer paths come back."""
    noise = local_rates(inputs.equation, state.map(tf.stop_gradient), inputs.scales.x_unit).noise
    return tf.maximum(tf.stop_gradient(noise) * response_time(inputs, state) / 3, 1)[:, None]
