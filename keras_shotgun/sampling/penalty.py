"""Exercise at any time, as a term of the equation.

With h the exercise value, and q = source - L h the rate at which waiting loses,

    L u - source + (q / 2 + rate (h - u))⁺ = 0.

Where one should stop, u settles q / (2 rate) below h. Without q it would settle twice as far below,
and so would u everywhere else; with half of q, that first-order bias cancels. The term is free of
the noise in L u, which a maximum of the two branches would turn into a bias.
"""

from __future__ import annotations

import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.findings import PathBounds
from keras_shotgun.problem import PDEAdapter, State, evaluate
from keras_shotgun.sampling.jump_term import JumpTerm
from keras_shotgun.sampling.shots import shot_residuals


def penalised(
    equation: PDEAdapter,
    rate: float,
    bounds: PathBounds,
    state: State,
    residuals: Tensor,
    shots: Tensor,
    dt: Tensor,
    jumps: JumpTerm | None = None,
) -> Tensor:
    """The plain `residuals` (count, n) of `shots` at `state`, with the term added."""

    def value(t: Tensor, x: Tensor) -> Tensor:
        return equation.exercise_value(t, bounds.reflect(equation.wrap(x)))

    needs_gradient = equation.paths_need_gradient or equation.source_needs_gradient
    stopped = evaluate(value, state.t, state.x, needs_gradient)._replace(control=state.control)
    waiting = shot_residuals(equation, value, stopped.u, stopped, shots, dt, bounds.descent)
    if jumps is not None:
        waiting += jumps(value, stopped, stopped.u, 1)
    loss = tf.stop_gradient(-tf.reduce_mean(waiting, axis=0))
    penalty = tf.nn.relu(loss / 2 + rate * (stopped.u - state.u)[:, 0])
    # Where waiting is free, as out of the money, the term would only turn errors into a bias.
    return residuals + penalty * tf.cast(loss != 0, equation.dtype)
