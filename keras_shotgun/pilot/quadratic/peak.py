"""A first solution for a linear equation on a domain whose g is a narrow, normal peak.

log u solves an equation that is quadratic in its gradient. So Riccati's equation, along the path
that the drift carries the peak on, gives its place, its height and its covariance at all times.
"""

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream
from keras_shotgun.findings import TINY, PathBounds
from keras_shotgun.pilot.quadratic import USEFUL, riccati, sizes_of_residual, with_numbers
from keras_shotgun.pilot.quadratic.expansion import ControlProblem, NoQuadratic
from keras_shotgun.pilot.quadratic.tables import tabulated
from keras_shotgun.pilot.quadratic.tube import Tube, fastest_rates
from keras_shotgun.pilot.sample import first_points
from keras_shotgun.problem import PDEAdapter, State
from keras_shotgun.problem.transforms.chosen import transformed

# A peak is narrow if g is over a tenth of its height on less than this share of the domain.
_NARROW = 0.05
# Of its height: how far g may be from the normal peak with the same curvature.
_MOST_UNLIKE_NORMAL = 0.05
# Newton's method finds the top of a normal peak in one step, and of a similar one in a few.
_STEPS_TO_THE_TOP = 4


def with_peak(equation: PDEAdapter, must_be_close: bool) -> PDEAdapter:
    """Returns the equation with such a first solution, or as it is.

    Unless it `must_be_close` to u at all times, it is kept for how well it fits the early ones.
    """
    is_plain = not (equation.terms or equation.ranges or equation.sides or equation.coupled)
    if not (equation.timed and is_plain and equation.users is equation):
        return equation
    x = first_points(equation, PathBounds(), min(2048, 2**18 // equation.dim + 1))
    g = equation.terminal(tf.constant(x)).numpy()[:, 0]
    if not (g.min() >= 0 and 0 < np.mean(g > g.max() / 10) < _NARROW and _is_linear(equation, x)):
        return equation
    logarithm = transformed(equation, "log")
    try:
        with np.errstate(all="ignore"):
            found = with_numbers(equation, numbers := _numbers(logarithm, x[g.argmax()]))
    except (NoQuadratic, LookupError, np.linalg.LinAlgError):
        return equation
    assert found.quadratic
    end, normal = equation.final_times(x), Stream.start(0, 5, tf.range(len(x))).normal
    near = found.quadratic.tube(end, normal(equation.dim, equation.dtype))
    gaps = [found.quadratic.peak(end, y)[0] - equation.terminal(y) for y in (x, near)]
    if not np.abs(gaps).max() < _MOST_UNLIKE_NORMAL * np.max(equation.terminal(near)):
        return equation
    if not must_be_close:
        return found
    lost = np.mean(
        equation.is_outside(found.quadratic.tube(0 * end, normal(x.shape[1], x.dtype.name)))
    )
    return (
        found
        if lost + sizes_of_residual(with_numbers(logarithm, numbers))[0] < USEFUL
        else equation
    )


def _is_linear(equation: PDEAdapter, x: Array) -> bool:
    """Returns whether the source is a multiple of u."""
    if equation.source_needs_gradient:
        return False
    t, x = tf.constant(0 * x[:256, :1]), tf.constant(x[:256])
    small, large = (equation.source(State(t, x, t + size, 0 * x)) / size for size in (0.5, 64))
    return bool(np.allclose(small, large, rtol=1e-4, atol=TINY))


def _numbers(logarithm: PDEAdapter, top: Array) -> dict[str, Array]:
    """Solves Riccati's equation for log u along the path of the peak, and returns its tables."""
    problem, top = ControlProblem(logarithm), top.astype(float)
    for _ in range(_STEPS_TO_THE_TOP):
        form = problem.terminal_form(top)
        top -= np.linalg.solve(form[:-1, :-1], form[:-1, -1])
    layer = riccati.layer_time(problem, top)
    times = riccati.graded_times(logarithm.horizon, layer, logarithm.dtype)

    def drift(t: float, x: Array) -> Array:
        return problem.motion_and_gain(np.array([t]), x[None], np.zeros(1), 0 * x[None])[0][0]

    x = riccati.integrated(drift, times[::-1], top, 1e-6, np.abs(top).max() or 1.0)[::-1]
    path = riccati.Path(times, x, riccati.spline(times, x)(times, 1), 0 * x, 0 * times, 0 * x)
    _, local, forms = solved = riccati.along(problem, path, problem.expanded(path))
    covariances = -np.linalg.inv(forms[:, :-1, :-1])
    np.linalg.cholesky(covariances)  # raises unless it stays a peak
    shifts = (covariances @ forms[:, :-1, -1:])[..., 0]
    heights = np.exp(forms[:, -1, -1] / 2 + np.sum(shifts * forms[:, :-1, -1], axis=1) / 2)
    tube = Tube(x + shifts, covariances, fastest_rates(times, local.flow))
    further = {"floor": heights.min(keepdims=True), "layer": np.array([layer])}
    return tabulated(solved, tube, has_control=False) | further
