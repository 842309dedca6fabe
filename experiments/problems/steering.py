"""Little noise, steep costs, unstable states and narrow densities.

Those in `HELD_BACK` played no part in any change.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops
from scipy import optimize

from keras_shotgun import PDE, FokkerPlanck, InitialValueProblem
from keras_shotgun.boundaries import Flux
from keras_shotgun.domains import Box
from keras_shotgun.terms import Control
from problems import densities, perpetual
from problems.case import Case, squares

# From the library (NumPy or `keras.ops`), the columns of x and those of the control: x's speeds.
Motion = Callable[[Any, Any, Any], list]


def least_cost(motion: Motion, controls: int, start, goal, penalty, horizon, knots=25) -> float:
    """The least of the integral of |control|², plus penalty |x - goal|² at the horizon.

    The control is linear between `knots` times, and Runge-Kutta steps follow it.
    """
    steps = 8 * (knots - 1)
    dt, halves = horizon / steps, np.linspace(0, knots - 1, 2 * steps + 1)
    hats = np.maximum(1 - np.abs(halves[:, None] - np.arange(knots)), 0)
    simpson = np.r_[1, np.resize([4, 2], 2 * steps - 1), 1] * dt / 6
    root = np.linalg.cholesky(hats.T @ (simpson[:, None] * hats)).T

    def misfits(trials):
        values = trials.reshape(len(trials), knots, controls)
        plan, x = (hats @ values).transpose(1, 2, 0), np.outer(start, np.ones(len(trials)))
        for step in range(steps):
            slopes = [0.0]
            for half in (0, 1, 1, 2):
                moved = x + half * dt / 2 * slopes[-1]
                slopes.append(np.array(motion(np, moved, plan[2 * step + half])))
            x = x + dt / 6 * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4])
        effort = (root @ values).reshape(len(trials), -1)
        return np.hstack([effort, penalty**0.5 * (x.T - goal)])

    def jacobian(values):
        return misfits(values + 1e-20j * np.eye(len(values))).imag.T / 1e-20

    first = np.full(knots * controls, 0.1)
    return 2 * optimize.least_squares(lambda v: misfits(v[None])[0], first, jacobian).cost


def manoeuvre(motion: Motion, controls: int, start, goal, penalty, horizon, upkeep=0.0) -> Case:
    """The problem of `least_cost`, with a further cost `upkeep` for each unit of time."""

    def drift(x, control):
        return ops.stack(motion(ops, ops.unstack(x, axis=1), ops.unstack(control, axis=1)), axis=1)

    pde = PDE.from_functions(
        len(start), horizon, start,
        drift=drift,
        diffusion=lambda dw: 0 * dw,
        source=lambda control: -upkeep - squares(control),
        terminal=lambda x: penalty * squares(x - np.array(goal, float)),
        terms=[Control(controls)],
    )  # fmt: skip
    arguments = motion, controls, start, goal, penalty, horizon
    return Case.at(pde, start, lambda: [upkeep * horizon + least_cost(*arguments)])


def flight(lib, x, control):
    """The place, then the yaw, pitch and roll, then their speeds; under thrust and torques."""
    yaw, pitch, roll = x[3:6]
    forward, sideways = lib.sin(pitch) * lib.cos(roll), lib.sin(roll)
    lift = [
        lib.cos(yaw) * forward + lib.sin(yaw) * sideways,
        lib.sin(yaw) * forward - lib.cos(yaw) * sideways,
        lib.cos(pitch) * lib.cos(roll),
    ]
    pulls = [control[0] * part - weight for part, weight in zip(lift, (0, 0, 9.81), strict=True)]
    return [*x[6:], *pulls, *control[1:]]


def quadcopter() -> Case:
    """From rest to rest in a second, as in Onken and others' NeuralOC."""
    return manoeuvre(flight, 4, [-1.5] * 3 + [0] * 9, [2] * 3 + [0] * 9, 2500, 1.0, upkeep=2.0)


def crane() -> Case:
    """A trolley carries a hanging load three metres, and must leave it still."""

    def motion(lib, x, control):
        swing = -9.81 / 2 * lib.sin(x[1]) - control[0] / 2 * lib.cos(x[1])
        return [x[2], x[3], control[0], swing]

    return manoeuvre(motion, 1, [0, 0.2, 0, 0], [3, 0, 0, 0], 400, 2.5)


def swarm_in_a_moving_trap(count: int = 50) -> Case:
    """The log density of Boffi and Vanden-Eijnden's particles, at eight draws from it.

    Each is drawn to a trap that goes round a circle, and to the mean of them all.
    """
    horizon, turning, variance, planar = 5.0, np.pi**2, 0.0625, np.tile(np.eye(2), count)

    def drift(t, x):
        trap = 2 * ops.concatenate([ops.cos(turning * t), ops.sin(turning * t)], axis=1)
        return x / 2 + (x @ planar.T / (2 * count) - trap) @ planar

    orbit = 2 / (1 + 1j * turning)
    centre = orbit * np.exp(1j * turning * horizon) + (2 - orbit) * np.exp(-horizon)
    centre = np.array([centre.real, centre.imag]) @ planar
    own, shared = (1 / (4 * k) + (variance - 1 / (4 * k)) * np.exp(-10 * k) for k in (0.5, 1))
    height = -count * np.log(2 * np.pi * variance)
    pde = InitialValueProblem.from_functions(
        2 * count, horizon, centre, own**0.5,
        drift=drift,
        diffusion=lambda dw: 0.5**0.5 * dw,
        reaction=lambda z: squares(z) / 2 + count + 1,
        initial=lambda x: height - squares(x - 2 * planar[0]) / (2 * variance),
    )  # fmt: skip
    draws = np.random.default_rng(0).standard_normal((8, 2 * count))
    means = draws @ planar.T @ planar / count
    level = -count * np.log(2 * np.pi) - (count - 1) * np.log(own) - np.log(shared)
    x = centre + own**0.5 * (draws - means) + shared**0.5 * means
    return Case.at(pde, x, level - np.sum(draws**2, axis=1) / 2, horizon)


def narrow_cloud_expanded() -> Case:
    """`narrow_cloud_3`, with the divergence and the walls' condition written out."""
    problem = densities.cloud(3, 0.05)
    pde = InitialValueProblem.from_functions(
        3, 1.0,
        domain=Box(-1.0, 1.0),
        drift=lambda x: x,
        diffusion=lambda dw: 0.08**0.5 * dw,
        reaction=lambda u: 3 * u,
        initial=problem.pde.initial,
        boundary=Flux(lambda u: -25 * u),
        exact=problem.pde.exact,
    )  # fmt: skip
    return Case.of(problem._replace(pde=pde))


def cloud_in_a_stiff_trap() -> Case:
    """A narrow cloud slides into a trap in a plane, which stiffens outwards."""

    def pull(x, exp=None):
        return -x - 2 * x**3

    def first(x, exp=ops.exp):
        return exp(-(((x - 0.4) / 0.05) ** 2)) / (0.05 * np.pi**0.5)

    pde = FokkerPlanck.from_functions(
        2, 1.0,
        domain=Box(-1.2, 1.2),
        drift=pull,
        diffusion=lambda dw: 0.3 * dw,
        initial=lambda x: first(x[:, :1]) * first(x[:, 1:]),
    )  # fmt: skip
    t = np.repeat([0.2, 1.0], 3)
    x = np.array([[0.3, 0.3], [0.2, 0.35], [0.4, 0.3], [0.1, 0.1], [0, 0.2], [0.3, 0.1]])
    along = densities.by_modes(-1.2, 1.2, pull, lambda x: 0.09 + 0 * x, first)
    return Case.at(pde, x, lambda: along(t[:, None], x[:, :1]) * along(t[:, None], x[:, 1:]), t)


PROBLEMS: dict[str, Callable[[], Case]] = {
    "quadcopter": quadcopter,
    "levitation": lambda: Case.of(perpetual.levitation()),
    "growth": lambda: Case.of(perpetual.growth()),
    "swarm_in_a_moving_trap": swarm_in_a_moving_trap,
    "narrow_cloud_3": lambda: Case.of(densities.cloud(3, 0.05)),
    "narrow_cloud_expanded": narrow_cloud_expanded,
    "two_wells": lambda: Case.of(densities.two_wells()),
    "uneven_wells": lambda: Case.of(densities.uneven_wells()),
}
HELD_BACK = {build.__name__: build for build in (crane, cloud_in_a_stiff_trap)}
