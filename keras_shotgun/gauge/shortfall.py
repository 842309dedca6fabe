"""How much better than the learned control the best one might do.

If some control improves the Hamiltonian of the policy's value by a gap, the best value differs from
the policy's by at most that gap's integral along the best paths. The network stands in for the
policy's value here, so its derivatives are also varied by as much as they may be wrong.
"""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.findings import TINY
from keras_shotgun.gauge.derivatives import hamiltonian, linearised_residuals
from keras_shotgun.networks.solution import Solution
from keras_shotgun.sampling.hamiltonian import RUNAWAY, Trials
from keras_shotgun.sampling.shots import frame_size

_MOST_DIRECTIONS = 32
# Of the control's units: a policy that has gone so far has no optimum to stop at.
_FARTHEST = 300


def _directions(solution: Solution) -> int:
    noises = solution.inputs.equation.noise_dim
    return min(frame_size(noises), _MOST_DIRECTIONS)


def _trials(solution: Solution, t: Tensor, x: Tensor, change: Tensor = 0.0) -> Trials:
    state = solution.state(t, x, True)[0]
    found = hamiltonian(solution, Stream.start(0, 8, tf.range(len(x))), _directions(solution))
    return found.trials(state, change)


def gaps(solution: Solution, t: Array, x: Array, gradient_errors: tuple[Tensor, ...] = ()) -> Array:
    """At each point, what the best of some other controls adds to the Hamiltonian: shape (n,)."""
    equation = solution.inputs.equation
    t, x = tf.constant(t, equation.dtype), tf.constant(x, equation.dtype)
    doubt = 0.0
    if gradient_errors and equation.controls_noise:
        stream = Stream.start(0, 9, tf.range(len(x)))
        residuals = linearised_residuals(solution, t, x, stream, _directions(solution))[1]
        # The trace may be wrong by about as much as the residual is.
        doubt = np.abs(np.mean(residuals, axis=(0, 1)))
    found = []
    for index, change in enumerate(gradient_errors or (0.0,)):
        trials = _trials(solution, t, x, change)
        share = (-1) ** (index // 2) * np.minimum(doubt / (np.abs(trials.curvature) + TINY), 2)
        gains = (trials.first + (1 + share) * trials.second)[:-2]
        found.append(np.nanmax(gains, axis=0, initial=0))
    # Where one stops, no control matters.
    stops = np.ravel(solution.decisions(t, x).get("exercise", False))
    return np.mean(found, axis=0) * ~stops


def check_optimum(solution: Solution, t: Tensor, x: Tensor) -> None:
    """Raises if a free control has no best value at many of the points."""
    found = solution.inputs.findings.controls
    control = solution.state(t, x, True)[0].control
    distance = np.abs((control - found.resting_control) / found.control_units).max(axis=1)
    if _trials(solution, t, x).unbounded_share() > 0.4 or not np.median(distance) < _FARTHEST:
        raise ValueError(RUNAWAY)
