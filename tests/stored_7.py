"""What format 7 added: systems and infinite horizons.

`python tests/stored_7.py FOLDER` writes it. Those in `fixtures/format-7` are never written again.
"""

import sys

import numpy as np
import stored
from keras import ops

from keras_shotgun import PDE, ShotgunSolver
from keras_shotgun.terms import Control, Switching

FOLDER = stored.FOLDER.with_name("format-7")


def regimes():
    return PDE.from_functions(
        2, 1.0, 0.5, unknowns=["calm", "wild"], parameters={"rate": (0.0, 0.2)},
        diffusion=[lambda dw: 0.3 * dw, lambda dw: dw],
        source=lambda x, u, rate: rate * u[:, ::-1] - x,
        terminal=lambda x: ops.cos(x) * np.array([1.0, 0.1]),
        terms=[Switching([[0, 1], [2, 0]])],
    )  # fmt: skip


def saver():
    return PDE.from_functions(
        1, None, 1.0,
        drift=lambda x, control: 0.5 * x**0.3 - control,
        diffusion=lambda dw: 0 * dw,
        source=lambda u, control: 0.1 * u - ops.log(control),
        terms=[Control(1, low=0, goal="max")],
    )  # fmt: skip


def dividends():
    return PDE.from_functions(
        1, None, 1.0, drift=lambda x: 1 - x, diffusion=lambda dw: dw,
        source=lambda x, u: 0.2 * u - x**2,
    )  # fmt: skip


CASES = {"system": regimes, "perpetual_control": saver, "perpetual": dividends}


def fit(name):
    return ShotgunSolver(CASES[name](), steps=40, random_state=0, verbose=0).fit()


if __name__ == "__main__":
    stored.write_fits(sys.argv[1], CASES, fit)
