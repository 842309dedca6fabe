"""Riccati's equation along a path, and the search for the best path.

This is differential dynamic programming (Jacobson and Mayne, 1970). The quadratic solution about
one path gives a feedback, which leads along a better path, and a line search on the cost keeps each
step safe. Noise enters only through the trace of P.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, interpolate, linalg

from keras_shotgun.basics import Array
from keras_shotgun.pilot.quadratic.expansion import ControlProblem, Expansion, NoQuadratic, Path

# The pieces of time. Half are even, and half resolve the layer at the horizon.
PIECES = 256
# Splines of this degree have a slope in time that is right to five digits on such pieces.
DEGREE = 5
# Of the horizon: float32 cannot resolve the times within a thinner layer.
_THINNEST_LAYER = 3e-5
# A quadcopter takes about 15 iterations. An equation that needs more than this is too rough.
_MOST_ITERATIONS, _MOST_EVALUATIONS = 50, 20_000
# In a search by stages, each has a g that is so many times larger, and so many iterations.
_GROWTH, _ITERATIONS_OF_STAGE = 4.0, 3
# The shares of a step that the line search tries.
_LENGTHS = 1.0, 0.5, 0.25, 0.1, 0.03, 0.01
# A step must gain this share of what the expansion promises for it.
_LEAST_PROGRESS = 0.1
# The search ends once a step would gain only this share of the cost. v includes that gain.
_SETTLED = 1e-5
# The relative errors of the ordinary equations: during the search, and for the result.
_ROUGH, _FINE = 1e-5, 1e-8
# A solution that has grown by this factor beyond what g and the costs explain is blowing up.
_BLOWN_UP = 1e5


class Solved(NamedTuple):
    """`forms` holds S at each time of the `path`."""

    path: Path
    expansion: Expansion
    forms: Array


def spline(times: Array, values: Array, degree: int = DEGREE) -> Any:
    """Returns the spline that interpolates the `values`."""
    return interpolate.make_interp_spline(times, values, degree, check_finite=False)


def integrated(
    speed: Callable[[float, Array], Array], times: Array, first: Array, error: float, size: Any
) -> Array:
    """Returns the solution at the `times`, to an `error` relative to itself or to a `size`."""
    evaluations = itertools.count()

    def checked(t: float, y: Array) -> Array:
        y = y.reshape(first.shape)
        if next(evaluations) > _MOST_EVALUATIONS or not np.all(np.abs(y) <= _BLOWN_UP * size):
            raise NoQuadratic
        return speed(t, y).ravel()

    least = np.ravel(error * size * np.ones(first.shape) / 100) + 1e-30
    options = {"rtol": error, "atol": least, "first_step": abs(times[1] - times[0])}
    # Longer steps could jump over what happens between the times.
    longest = 16 * np.abs(np.diff(times)).max()
    ends = times[[0, -1]]
    found = integrate.solve_ivp(
        checked, ends, first.ravel(), t_eval=times, max_step=longest, **options
    )
    if not found.success:
        raise NoQuadratic
    return found.y.T.reshape(len(times), *first.shape)


def resting_path(problem: ControlProblem, times: Array, x: Array) -> Path:
    """Returns the path that stays at `x`. Unlike a free one, it cannot explode."""
    places, level = np.tile(x, (len(times), 1)), problem.terminal_form(x)[-1, -1] / 2
    control = problem.first_control(places)
    return Path(times, places, 0 * places, control, level + 0 * times, 0 * places)


def layer_time(problem: ControlProblem, x: Array) -> float:
    """Returns the time before the horizon within which P leaves the curvature of g."""
    horizon = problem.equation.horizon
    local = problem.expanded(resting_path(problem, np.array([horizon]), x))
    matrices = _hamiltonian_matrix(local), local.reach[0] @ problem.terminal_form(x)
    rate = max(np.abs(np.linalg.eigvals(matrix)).max() for matrix in matrices)
    return float(1 / np.clip(rate, 1 / horizon, 1 / (_THINNEST_LAYER * horizon)))


def graded_times(horizon: float, layer: float, dtype: str) -> Array:
    """Returns times that are half even, and half crowded into the `layer` before the horizon."""
    left = layer * np.expm1(np.linspace(0, np.log1p(horizon / layer), 4096))
    clock = (left / horizon + np.linspace(0, 1, len(left))) / 2
    times = horizon - np.interp(np.linspace(1, 0, PIECES + 1), clock, left)
    return np.r_[0, times[1:-1].astype(dtype), horizon]


def along(problem: ControlProblem, path: Path, local: Expansion, error: float = _FINE) -> Solved:
    """Solves Riccati's equation back from g."""
    variance = np.pad(local.noise @ np.swapaxes(local.noise, 1, 2), [(0, 0), (0, 1), (0, 1)])
    flow = local.flow - local.rate[:, None, None] / 2 * np.eye(variance.shape[1])
    matrices = spline(path.t, np.stack([flow, local.cost, local.reach, variance], axis=1))

    def speed(t: float, form: Array) -> Array:
        flow, cost, reach, variance = matrices(t)
        half = form @ (flow - reach @ form / 2)
        change = half + half.T + cost
        change[-1, -1] += np.sum(variance * form)
        return -change

    last = problem.terminal_form(path.x[-1])
    size = np.abs(last).max() + path.t[-1] * np.abs(local.cost).max() + 1e-30
    return Solved(path, local, integrated(speed, path.t[::-1], last, error, size)[::-1])


def best_path(problem: ControlProblem, times: Array, start: Array, layer: float) -> Solved:
    """Returns the solution about a path from `start` that no small change improves.

    Where g is steep, full steps can end at a poor local optimum. So unless the first expansion
    was exact, a second search raises g by stages from a size at which it has no `layer`.
    """
    found: list[Solved] = []
    with contextlib.suppress(NoQuadratic):
        solved, steps = _descended(problem, _first_path(problem, times, start), _MOST_ITERATIONS)
        found.append(along(problem, *solved[:2]))
        if not steps:
            return found[0]
    stages = int(np.log(times[-1] / layer) / np.log(_GROWTH))
    with contextlib.suppress(NoQuadratic):
        for stage in range(stages, 0, -1):
            problem.share = _GROWTH**-stage
            if stage == stages:
                path = _first_path(problem, times, start)
            path = _descended(problem, path, _ITERATIONS_OF_STAGE)[0].path
        problem.share = 1.0
        if stages:
            found.append(along(problem, *_descended(problem, path, _MOST_ITERATIONS)[0][:2]))
    if not found:
        raise NoQuadratic
    return max(found, key=lambda solved: problem.sense * solved.forms[0, -1, -1])


def _first_path(problem: ControlProblem, times: Array, start: Array) -> Path:
    path = resting_path(problem, times, start)
    first = along(problem, path, problem.expanded(path), _ROUGH)
    trials = (_followed(problem, first, length) for length in (1.0, 0.25, 0.0))
    if not (paths := [trial for trial in trials if trial]):
        raise NoQuadratic
    return max(paths, key=lambda trial: problem.sense * _parts_of_cost(problem, first, trial).sum())


def _descended(problem: ControlProblem, path: Path, most: int) -> tuple[Solved, int]:
    """Returns the solution about a better path, and the steps that led there: up to `most`."""
    for steps in itertools.count():
        found, better = [], None
        # Newton's expansion may have no solution far from the best path. Gauss-Newton's does.
        for is_newton in (True, False):
            with contextlib.suppress(NoQuadratic):
                found.append(
                    solved := along(problem, path, problem.expanded(path, is_newton), _ROUGH)
                )
                cost, promise = _parts_of_cost(problem, solved, path), _promised_gain(solved)
                if promise <= _SETTLED * np.abs(cost).sum() or steps == most:
                    break
                if better := _line_search(problem, solved, cost.sum(), promise):
                    break
        if not better:
            break
        path = better
    if not found or steps == _MOST_ITERATIONS:
        raise NoQuadratic
    return found[0], steps


def _line_search(problem: ControlProblem, solved: Solved, cost: float, promise: float) -> Any:
    for length in _LENGTHS:
        if trial := _followed(problem, solved, length):
            gain = problem.sense * (_parts_of_cost(problem, solved, trial).sum() - cost)
            if gain > _LEAST_PROGRESS * length * promise:
                return trial
    return None


def _followed(problem: ControlProblem, solved: Solved, length: float) -> Path | None:
    """Returns the path under the feedback, with a share `length` of its change at the old path."""
    (old, local, forms), dim = solved, solved.path.x.shape[1]
    feedback = local.feedback(forms)
    planned = old.control + length * feedback[..., -1]
    vectors = spline(old.t, np.column_stack([old.u, old.x, planned]), 3)
    matrices = spline(old.t, feedback[..., :-1], 3)

    def control(t: Array, x: Array) -> tuple[Array, Array]:
        u, centre, wanted = np.split(vectors(t), [1, 1 + dim], axis=1)
        wanted += (matrices(t) @ (x - centre)[..., None])[..., 0]
        return u[:, 0], wanted.clip(problem.low, problem.high)

    def speed(time: float, x: Array) -> Array:
        t = np.array([time])
        return problem.motion_and_gain(t, x[None], *control(t, x[None]))[0][0]

    try:
        x = integrated(speed, old.t, old.x[0], _ROUGH / 10, np.abs(old.x).max() or 1.0)
    except NoQuadratic:
        return None
    z = np.column_stack([x - old.x, np.ones(len(x))])
    slopes = (forms @ z[..., None])[..., 0]
    speeds, u = spline(old.t, x)(old.t, 1), np.sum(z * slopes, axis=1) / 2
    path = Path(old.t, x, speeds, control(old.t, x)[1], u, slopes[:, :-1])
    return path if np.isfinite(_parts_of_cost(problem, solved, path)).all() else None


def _discounts(solved: Solved) -> Array:
    return np.exp(-integrate.cumulative_trapezoid(solved.expansion.rate, solved.path.t, initial=0))


def _parts_of_cost(problem: ControlProblem, solved: Solved, path: Path) -> Array:
    """Returns what a path gains without noise: on its way, and at its end."""
    (old, local, _), discounts = solved, _discounts(solved)
    gains = problem.motion_and_gain(path.t, path.x, old.u, path.control)[1] + local.rate * old.u
    g = np.asarray(problem.equation.terminal(path.x[-1:].astype(problem.equation.dtype)))
    return np.array(
        [integrate.simpson(discounts * gains, x=path.t), discounts[-1] * problem.share * g[0, 0]]
    )


def _promised_gain(solved: Solved) -> float:
    change = solved.expansion.feedback(solved.forms)[..., -1]
    squares = np.einsum("ni,nij,nj->n", change, solved.expansion.hessian, change)
    return abs(integrate.trapezoid(_discounts(solved) * squares, solved.path.t)) / 2


def _hamiltonian_matrix(local: Expansion) -> Array:
    flow = local.flow[0] - local.rate[0] / 2 * np.eye(local.flow.shape[1])
    return np.block([[flow, -local.reach[0]], [-local.cost[0], -flow.T]])


def at_rest(problem: ControlProblem, start: Array) -> Solved:
    """On an infinite horizon, returns the solution about the state where the best path settles.

    Of the roots of Riccati's algebraic equation, only one has a feedback that is stable.
    """
    control, zero = problem.first_control(start[None]), np.zeros((1, len(start)))
    path = Path(np.zeros(1), start[None], zero, control, np.zeros(1), zero)
    local = problem.expanded(path)
    # The slope of u at which that control would be the best.
    slope = np.linalg.lstsq(local.control_matrix[0, :-1].T, -local.mixed[0, -1], rcond=None)[0]
    path, moved = path._replace(grad_u=slope[None]), np.inf
    for _ in range(_MOST_ITERATIONS):
        local = problem.expanded(path)
        form = _stable_root(local)
        loop = local.closed_loop(form)[0]
        if np.linalg.eigvals(loop[:-1, :-1]).real.max() >= 0:
            raise NoQuadratic
        if moved <= _ROUGH * 10:
            return Solved(path, local, form[None])
        z = np.append(np.linalg.solve(loop[:-1, :-1], -loop[:-1, -1]), 1)
        moved = np.abs(z[:-1]).max() / (np.abs([path.x[0], start]).max() or 1.0)
        path = _towards(problem, path, z[:-1], local.feedback(form) @ z)
        path = path._replace(u=np.array([z @ form @ z / 2]), grad_u=(form @ z)[None, :-1])
    raise NoQuadratic


def _stable_root(local: Expansion) -> Array:
    size = local.flow.shape[1]
    matrix, (units, _) = linalg.matrix_balance(
        _hamiltonian_matrix(local), permute=False, separate=True
    )
    _, vectors, stable = linalg.schur(matrix, sort="lhp")
    if stable != size or local.rate[0] <= 0:
        raise NoQuadratic
    upper, lower = np.split(units[:, None] * vectors[:, :size], 2)
    form = np.linalg.solve(upper.T, lower.T)
    form = (form + form.T) / 2
    form[-1, -1] += np.sum(local.noise[0] * (form[:-1, :-1] @ local.noise[0])) / local.rate[0]
    return form


def _towards(problem: ControlProblem, path: Path, move: Array, change: Array) -> Path:
    """Returns as much of a step as stays where the equation is defined."""
    for length in _LENGTHS:
        x, control = path.x + length * move, path.control + length * change
        parts = problem.motion_and_gain(path.t, x, path.u, control)
        is_allowed = np.all((problem.low < control) & (control < problem.high))
        if is_allowed and all(np.isfinite(part).all() for part in parts):
            return path._replace(x=x, control=control)
    raise NoQuadratic
