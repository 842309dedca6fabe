"""Format 11 stores first solutions, explored regions, and scales that vary with prices or periods.

`python tests/stored_11.py FOLDER` writes the files. Those in `fixtures/format-11` are never
written again.
"""

import sys

import numpy as np
import stored
from keras import ops

from keras_shotgun import PDE, FokkerPlanck, ShotgunSolver
from keras_shotgun.boundaries import StateConstraint
from keras_shotgun.domains import Box
from keras_shotgun.terms import Barrier, Control, EarlyExercise, Event

FOLDER = stored.FOLDER.with_name("format-11")


def swing():
    """A pendulum under a torque, whose terminal cost is steep."""
    return PDE.from_functions(
        2, 1.0, [0.5, 0.0],
        drift=lambda x, control: ops.concatenate([x[:, 1:], control - ops.sin(x[:, :1])], axis=1),
        diffusion=lambda dw: 0.05 * dw,
        source=lambda control: -(control**2),
        terminal=lambda x: 20 * ops.sum(x**2, axis=1),
        terms=[Control(1, low=-10)],
    )  # fmt: skip


def peak():
    return FokkerPlanck.from_functions(
        1, 0.5,
        domain=Box(-1.0, 1.0),
        drift=lambda t, x: -(1 + t) * ops.sin(x),
        diffusion=lambda dw: 0.2 * dw,
        initial=lambda x: 20 * ops.exp(-((x / 0.02) ** 2)),
    )  # fmt: skip


def committor():
    ends = [Barrier(lambda x: 1 + x, 2.0), Barrier(lambda x: 1 - x, 5.0)]
    return PDE.from_functions(1, None, 0.0, drift=lambda x: x, diffusion=lambda dw: dw, terms=ends)


def exit_time():
    return PDE.from_functions(
        1, None, 0.1,
        domain=Box(-np.inf, 2.0),
        drift=lambda x: -x,
        diffusion=lambda dw: dw,
        source=lambda: -1.0,
        boundary=lambda: 0.0,
    )  # fmt: skip


def perpetual_call():
    return PDE.from_functions(
        1, None, 1.0,
        diffusion=lambda x, dw: 0.3 * x * dw,
        source=lambda u: 0.06 * u,
        terms=[EarlyExercise(lambda x: x - 1)],
    )  # fmt: skip


def tripling():
    event = Event([0.3, 0.6], move=lambda x: 2 * x, value=lambda u: 3 * u)
    return PDE.from_functions(
        1, 1.0, 1.0, diffusion=lambda dw: dw / 2, terminal=lambda x: x**2, terms=[event]
    )


def saver():
    return PDE.from_functions(
        1, None,
        domain=Box(0.0, 4.0),
        drift=lambda control: 1 - control,
        diffusion=lambda dw: 0 * dw,
        source=lambda u, control: 0.1 * u + 1 / control,
        boundary=StateConstraint(),
        terms=[Control(1, low=0, goal="max")],
    )  # fmt: skip


CASES = {
    build.__name__: build
    for build in (swing, peak, committor, exit_time, perpetual_call, tripling, saver)
}


def fit(name):
    return ShotgunSolver(CASES[name](), steps=40, tolerance=1e-6, random_state=0, verbose=0).fit()


if __name__ == "__main__":
    stored.write_fits(sys.argv[1], CASES, fit)
