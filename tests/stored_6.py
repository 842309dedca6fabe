"""What format 6 added: small networks for Gauss-Newton, chosen transforms, dates and curves.

`python tests/stored_6.py FOLDER` writes it. Those in `fixtures/format-6` are never written again.
"""

import sys

import stored
from keras import ops

from keras_shotgun import PDE, FokkerPlanck, ShotgunSolver
from keras_shotgun.curves import Curve
from keras_shotgun.domains import Box
from keras_shotgun.terms import Barrier, Control, Event

FOLDER = stored.FOLDER.with_name("format-6")


def saver():
    return PDE.from_functions(
        1, 20.0, 5.0,
        drift=lambda t, x, control: 2 + 0.05 * control * (x + 2 * (20 - t)),
        diffusion=lambda t, x, control, dw: 0.25 * control * (x + 2 * (20 - t)) * dw,
        terminal=lambda x: -(x**-0.5),
        terms=[Control(1, goal="max")],
    )  # fmt: skip


def well():
    return FokkerPlanck.from_functions(
        1, 2.0, 0.3, domain=Box(-1.5, 1.5), drift=lambda x: x - x**3,
        diffusion=lambda dw: 0.7 * dw, initial=lambda x: ops.exp(-4 * x**2),
    )  # fmt: skip


def note():
    rate = Curve([0, 0.3], [0.01, 0.05], "previous")

    def paid(x, u):
        return ops.where(ops.min(x, axis=1, keepdims=True) > 1, 1.0, u) + ops.relu(x[:, :1] - 1.1)

    return PDE.from_functions(
        2, 1.0, 1.0,
        diffusion=lambda x, dw: 0.2 * x * dw,
        source=lambda t, u: rate(t) * u,
        terminal=lambda x: x[:, 0],
        terms=[Event([0.4, 0.8], lambda x: 0.98 * x, paid), Barrier(lambda x: x - 0.8, times=0.6)],
    )  # fmt: skip


CASES = {"negative_log": saver, "rest_shape": well, "dates": note}


def fit(name):
    pde = CASES[name]()
    solver = ShotgunSolver(pde, steps=500, tolerance=1e-6, random_state=0, verbose=0).fit()
    assert solver.plan_.transform in (name, "") and solver.plan_.start_steps
    return solver


if __name__ == "__main__":
    stored.write_fits(sys.argv[1], CASES, fit)
