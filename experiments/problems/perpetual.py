"""Problems on an infinite horizon. Those in `HELD_BACK` played no part in any change."""

from __future__ import annotations

import numpy as np
from keras import ops
from scipy import linalg

from keras_shotgun import PDE
from keras_shotgun.terms import Control, EarlyExercise
from problems.decisions import Decision

# The best in `growth`, at its start.
FIRST_CONSUMPTION = 0.391864


def perpetual_put() -> Decision:
    power = min(np.roots([0.045, 0.03 - 0.045, -0.05]))
    edge = 100 * power / (power - 1)

    def exact(t, x):
        return np.where(x > edge, (100 - edge) * (x / edge) ** power, 100 - x)[:, 0]

    pde = PDE.from_functions(
        1, None, 100.0,
        drift=lambda x: 0.03 * x,
        diffusion=lambda x, dw: 0.3 * x * dw,
        source=lambda u: 0.05 * u,
        terms=[EarlyExercise(lambda x: ops.relu(100 - x))],
        exact=exact,
    )  # fmt: skip
    return Decision(pde)


def regulator(flow, push, cost, noise, discount: float, x0, has_control: bool) -> Decision:
    """The least discounted cost x cost x + |a|², where dx = (flow x + push a) dt + noise dW."""
    eye = np.eye(len(flow))
    form = linalg.solve_continuous_are(flow - discount / 2 * eye, np.diag(push), cost, eye)

    def exact(t, x):
        return np.sum(x @ form * x, axis=1) + noise**2 @ np.diag(form) / discount

    def running(x, u):
        return discount * u - ops.sum((x @ cost) * x, axis=1, keepdims=True)

    def square(vectors):
        return ops.sum(vectors**2, axis=1, keepdims=True)

    stated = {
        "drift": lambda x: x @ flow.T,
        "source": lambda x, u, grad_u: running(x, u) + square(grad_u * push) / 4,
    }
    if has_control:
        stated = {
            "drift": lambda x, control: x @ flow.T + control * push,
            "source": lambda x, u, control: running(x, u) - square(control),
            "terms": [Control(len(flow))],
        }
    pde = PDE.from_functions(
        len(flow), None, x0, diffusion=lambda dw: dw * noise, exact=exact, **stated
    )
    return Decision(pde, best=(lambda t, x: -(x @ form) * push) if has_control else None)


def chain_regulator(dim: int = 20) -> Decision:
    flow = -0.2 * np.eye(dim) + 0.4 * np.eye(dim, k=1) - 0.1 * np.eye(dim, k=-1)
    cost = linalg.toeplitz(0.5 ** np.arange(dim)) / dim
    push, noise = np.linspace(1, 0.5, dim), np.linspace(0.2, 0.4, dim)
    return regulator(flow, push, cost, noise, 0.1, 1.0, has_control=False)


def unstable_regulator(has_control: bool = True) -> Decision:
    """Left alone it explodes, and the Riccati equation's root that is nearest to zero is wrong."""
    one = np.ones(1)
    return regulator(0.5 * np.eye(1), one, np.eye(1), 0.3 * one, 0.1, 1.0, has_control)


def perpetual_merton() -> Decision:
    """The controls are the shares of wealth that are consumed and held in the stock."""
    consumed = (0.05 + 0.02 + 0.05**2 / (4 * 0.2**2)) / 2
    pde = PDE.from_functions(
        1, None, 1.0,
        drift=lambda x, control: (0.02 + 0.05 * control[:, 1:] - control[:, :1]) * x,
        diffusion=lambda x, control, dw: 0.2 * control[:, 1:] * x * dw,
        source=lambda x, u, control: 0.05 * u + 1 / (control[:, :1] * x),
        terms=[Control(2, low=[0, None], goal="max")],
        exact=lambda t, x: -1 / (consumed**2 * x[:, 0]),
    )  # fmt: skip
    return Decision(pde, best=lambda t, x: 0 * x + [consumed, 0.625])


def growth() -> Decision:
    """EconPDEs.jl's example, without noise. The control is consumption."""
    pde = PDE.from_functions(
        1, None, 1.0,
        drift=lambda x, control: 0.5 * x**0.3 - 0.05 * x - control,
        diffusion=lambda dw: 0 * dw,
        source=lambda u, control: 0.05 * u + 1 / control,
        terms=[Control(1, low=0, goal="max")],
    )  # fmt: skip
    return Decision(pde, (-43.466206,))


def pendulum() -> Decision:
    """A linear pendulum that is held upright."""
    flow, push, noise = np.array([[0, 1], [2, -0.2]]), np.array([0, 1.0]), np.array([0.05, 0.3])
    return regulator(flow, push, np.diag([1, 0.2]), noise, 0.2, [0.5, 0], has_control=True)


def levitation() -> Decision:
    """A ball hangs under a magnet, whose current lags behind the control."""
    flow, noise = np.array([[0, 1, 0], [1.5, 0, -1], [0, 0, -2]]), np.array([0.05, 0.2, 0.2])
    cost, push = np.diag([2, 0.5, 0.1]), np.array([0, 0, 2.0])
    return regulator(flow, push, cost, noise, 0.3, [0.3, 0, 0], has_control=True)


def option_to_invest() -> Decision:
    """McDonald and Siegel's: pay 1 for a project whose value moves geometrically."""
    power = max(np.roots([0.02, 0.02 - 0.02, -0.06]))
    edge = power / (power - 1)
    pde = PDE.from_functions(
        1, None, 1.0,
        drift=lambda x: 0.02 * x,
        diffusion=lambda x, dw: 0.2 * x * dw,
        source=lambda u: 0.06 * u,
        terms=[EarlyExercise(lambda x: x - 1)],
        exact=lambda t, x: np.where(x < edge, (edge - 1) * (x / edge) ** power, x - 1)[:, 0],
    )  # fmt: skip
    return Decision(pde)


def ball_and_beam() -> Decision:
    """A ball rolls on a beam, whose angle the control turns."""
    flow, noise = np.array([[0, 1, 0], [0, -0.1, 1], [0, 0, -0.5]]), np.array([0.05, 0.15, 0.1])
    cost, push = np.diag([1, 0.3, 0.2]), np.array([0, 0, 1.0])
    return regulator(flow, push, cost, noise, 0.4, [0.4, 0, 0], has_control=True)


def option_to_abandon() -> Decision:
    """A plant earns x, which moves geometrically, and may be scrapped for 10 at any time."""
    power = min(np.roots([0.045, 0.01 - 0.045, -0.08]))
    edge = 0.7 * power / (power - 1)

    def exact(t, x):
        return np.where(x > edge, x / 0.07 + (10 - edge / 0.07) * (x / edge) ** power, 10)[:, 0]

    pde = PDE.from_functions(
        1, None, 0.8,
        drift=lambda x: 0.01 * x,
        diffusion=lambda x, dw: 0.3 * x * dw,
        source=lambda x, u: 0.08 * u - x,
        terms=[EarlyExercise(10.0)],
        exact=exact,
    )  # fmt: skip
    return Decision(pde)


PROBLEMS = {
    build.__name__: build
    for build in (
        perpetual_put,
        chain_regulator,
        unstable_regulator,
        pendulum,
        perpetual_merton,
        growth,
        levitation,
        option_to_invest,
    )
}
HELD_BACK = {build.__name__: build for build in (ball_and_beam, option_to_abandon)}
