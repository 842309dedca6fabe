"""Looks for a first solution that is quadratic in x, and keeps it if it is close to u.

With little noise, a steep cost or an unstable state, plain paths do not go where u is needed, and
say nothing of its size there. Riccati's equation finds both. `peak.py` does the same for a
narrow density.
"""

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.findings import TINY, PathBounds
from keras_shotgun.paths.tube import tube_times
from keras_shotgun.pilot.quadratic import riccati
from keras_shotgun.pilot.quadratic.expansion import ControlProblem, NoQuadratic
from keras_shotgun.pilot.quadratic.tables import tabulated
from keras_shotgun.pilot.quadratic.tube import closed_loop_tube
from keras_shotgun.pilot.sample import first_points
from keras_shotgun.problem import PDEAdapter, State, evaluate, operator
from keras_shotgun.problem.quadratic import PREFIX
from keras_shotgun.problem.term import Steering

# The coordinates and the controls together. The expansions' memory grows like their square.
_MOST_VARIABLES = 256
# If the quadratic leaves more than this share of u's variation, the usual networks do better.
USEFUL = 0.05
# Without noise, or without a horizon, its tube and its stable feedback are worth having anyway.
_USEFUL_AS_A_GUIDE = 2.0
# The share of the variation of g, and of the running cost, that a parabola may miss along a line.
# With more they may have a second minimum, which a search from one path would overlook.
_MOST_UNLIKE_PARABOLA = 0.1
# The points, and the times, at which the residual of v is measured.
_POINTS, _TIMES = 32, 32
# The network's outputs are then of the size that its learning rate suits.
_GAIN_OVER_ERROR, _LEAST_GAIN = 2.0, 1e-4


def with_quadratic(equation: PDEAdapter, starts: Array | None) -> PDEAdapter:
    """Returns the equation with its quadratic first solution, or as it is."""
    if not _is_of_the_kind(equation):
        return equation
    first = first_points(equation, PathBounds(starts), 256)
    mean, covariance = equation.pde.x0, np.diag(equation.pde.spread**2)
    if starts is not None:
        mean, covariance = starts.mean(0, float), np.atleast_2d(np.cov(starts.T, bias=True))
    noise = _free_noise(equation, first)
    if not _is_like_parabola(equation, mean, first - mean + noise):
        return equation
    try:
        with np.errstate(all="ignore"):
            solved, renewal, layer = _solved(ControlProblem(equation), mean)
            tube = closed_loop_tube(solved, mean, covariance, renewal)
            numbers = tabulated(solved, tube, bool(equation.playing(Steering)))
    except (NoQuadratic, LookupError, np.linalg.LinAlgError):  # LookupError: no such derivative
        return equation
    signs = np.random.default_rng(0).choice([-1, 1], first.shape)
    if not _is_like_parabola(equation, tube.means[-1], signs * (tube.travel + tube.spreads)):
        return equation
    error, variation = sizes_of_residual(with_numbers(equation, numbers))
    error /= variation + TINY
    is_guide = equation.region.guesses_terminal or not noise.any()
    if not error < (_USEFUL_AS_A_GUIDE if is_guide else USEFUL):
        return equation
    gain = np.clip(_GAIN_OVER_ERROR * error, _LEAST_GAIN, 1)
    return with_numbers(equation, numbers | {"gain": np.array([gain]), "layer": np.array([layer])})


def with_numbers(equation: PDEAdapter, numbers: dict[str, Array]) -> PDEAdapter:
    """Returns the equation with the first solution that these tables describe."""
    named = {PREFIX + k: tf.constant(part.astype(equation.dtype)) for k, part in numbers.items()}
    return equation.calibrated(named)


def _is_of_the_kind(equation: PDEAdapter) -> bool:
    """Either a control moves the drift, or the source reads grad u; and nothing else acts."""
    controls = equation.argument_widths("source")["control"]
    has_other_terms = len(equation.effects) > bool(controls) or equation.ranges
    has_plain_noise = not (equation.coupled or "control" in equation.names["diffusion"])
    is_small = equation.dim + (controls or equation.dim) <= _MOST_VARIABLES
    is_steered = bool(controls) != equation.source_needs_gradient
    return (
        is_steered and equation.has_paths and has_plain_noise and is_small and not has_other_terms
    )


def _solved(problem: ControlProblem, start: Array) -> tuple[riccati.Solved, float, float]:
    """Returns the solution, the rate at which to scatter its tube, and the time of its layer."""
    equation = problem.equation
    if equation.timed:
        layer = riccati.layer_time(problem, start)
        times = riccati.graded_times(equation.horizon, layer, equation.dtype)
        return riccati.best_path(problem, times, start, layer), 1 / equation.horizon, layer
    rest = riccati.at_rest(problem, start)
    slowest = -np.linalg.eigvals(rest.expansion.closed_loop(rest.forms)[0, :-1, :-1]).real.max()
    times = tube_times(equation, np.linspace(0, 1, riccati.PIECES + 1)).astype(equation.dtype)
    rest = tf.nest.map_structure(lambda part: np.repeat(part, len(times), axis=0), rest)
    return rest._replace(path=rest.path._replace(t=times.astype(float))), slowest, equation.horizon


def _free_noise(equation: PDEAdapter, x: Array) -> Array:
    """Returns how far the noise alone would move each start while u is wanted."""
    dw = Stream.start(0, 3, tf.range(len(x))).normal(equation.noise_dim, equation.dtype)
    time = equation.horizon if equation.timed else 1 / equation.discount
    state = State(tf.constant(0 * x[:, :1] + equation.horizon / 2), tf.constant(x))
    return equation.diffusion(state, time**0.5 * dw).numpy()


def _is_like_parabola(equation: PDEAdapter, centre: Array, offsets: Array) -> bool:
    """Returns whether g and the running cost are, on lines that reach twice the `offsets`."""
    shares, offsets = np.linspace(-2, 2, 9), offsets[:64]
    x = (centre + shares[:, None, None] * offsets).reshape(-1, equation.dim).astype(equation.dtype)
    t, x = tf.constant(0 * x[:, :1] + equation.horizon / 2), tf.constant(x)
    parts = [equation.source(State(t, x, 0 * t, 0 * x))]
    parts += [equation.terminal(x)] if equation.timed else []
    basis = np.vander(shares, 3)
    for part in parts:
        values = part.numpy().reshape(len(shares), -1).astype(float)
        if not np.isfinite(values).all():
            return False
        missed = values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]
        variation = np.sqrt(values.var(axis=0).mean()) + 1e-5 * np.abs(values).max()
        if missed.std() > _MOST_UNLIKE_PARABOLA * variation:
            return False
    return True


def sizes_of_residual(equation: PDEAdapter) -> tuple[float, float]:
    """Returns a rough bound on the error of v, and how much v varies within its tube."""
    quadratic, shares = equation.quadratic, np.linspace(0, 1, _TIMES + 1)
    assert quadratic
    edges = tube_times(equation, shares)
    t = np.repeat((edges[1:] + edges[:-1]) / 2, _POINTS)[:, None].astype(equation.dtype)
    stream = Stream.start(0, 4, tf.range(len(t)))
    x = quadratic.tube(t := tf.constant(t), stream.normal(equation.dim, equation.dtype))
    state = evaluate(quadratic.value, t, x, gradient=True)
    for steering in equation.playing(Steering):
        state = state._replace(control=steering.near_quadratic(state))
    dw = stream.fork(0).signs(equation.noise_dim, equation.dtype)
    generator = operator.quadratic_generator(equation, state, dw)
    sizes = _root_mean_squares(operator.residual(equation, state, generator))
    error = sizes @ (np.diff(edges) * np.exp(-equation.discount * edges[:-1]))
    values = state.u.numpy().astype(float).reshape(_TIMES, -1)
    if not equation.timed:
        return float(error), float(values.std())
    ends = quadratic.tube(end := equation.final_times(x), stream.normal(x.shape[1], equation.dtype))
    error += _root_mean_squares(equation.terminal(ends) - quadratic.value(end, ends)).mean()
    return float(error), float(np.sqrt(values.var(axis=1).mean()))


def _root_mean_squares(values: Tensor) -> Array:
    return np.sqrt(np.mean(values.numpy().astype(float).reshape(_TIMES, -1) ** 2, axis=1))
