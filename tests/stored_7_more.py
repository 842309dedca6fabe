"""A file of each kind that version 0.1.0 wrote, for equations that a new fit now treats otherwise.

`python tests/stored_7_more.py FOLDER` writes them. Those in `fixtures/released-7` were written by
commit 04d3804, and are never written again.
"""

import contextlib
import json
import pickle
import sys
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import stored
import stored_7
from closed_forms import heat
from keras import ops

from keras_shotgun import PDE, InitialValueProblem, ShotgunSolver
from keras_shotgun.boundaries import Dirichlet, Flux
from keras_shotgun.curves import Curve, Surface
from keras_shotgun.domains import Box
from keras_shotgun.terms import EarlyExercise, Event, Switching

FOLDER = stored.FOLDER.with_name("released-7")
# The backup is of the epoch before the last, which has four steps.
SETTINGS = {"steps": 204, "paths": 4, "optimizer": "rmsprop", "random_state": 0, "verbose": 0}


class OwnNames(PDE):
    """Its attributes and its argument `control` have the package's names, and were ignored."""

    terms = [EarlyExercise(1.0)]
    parameters = {"rate": 0.05}
    unknowns = 3

    def __init__(self):
        super().__init__(1, 1.0, 0.5)

    def summaries(self):
        return "a call"

    def diffusion(self, dw, control=0.3):
        return control * dw

    def source(self, u):
        return self.parameters["rate"] * u

    def terminal(self, x):
        return ops.cos(x)


def own_conditions():
    cooling = Flux(lambda u, normal=-3.0: normal * u)
    return heat(2, domain=Box(0, 1), boundary=[Dirichlet(1.0, lambda x: x[:, 0] > 9), cooling])


def monthly_doses():
    dose = Curve(np.arange(1, 12) / 12, np.arange(11.0), "previous")
    return InitialValueProblem.from_functions(
        1, 1.0, 0.5, diffusion=lambda dw: dw, initial=lambda x: x,
        terms=[Event(dose.knots, value=lambda t, u: u + dose(t))],
    )  # fmt: skip


def overshooting_surface():
    values = [[8, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
    surface = Surface([0, 1, 2, 3], [-1, 0, 1, 2], values, "pchip")
    return heat(1, x0=-0.5, drift=lambda t, x: surface(t, x))


def labelled_rates():
    names = ["crisis", "calm"]
    rates = pd.DataFrame([[0, 5.0], [0.1, 0]], index=names, columns=names)
    return heat(
        1, unknowns=names[::-1], terminal=lambda x: x * np.array([1, 2]), terms=[Switching(rates)]
    )


CASES = {
    "own_names": OwnNames,
    "own_conditions": own_conditions,
    "monthly_doses": monthly_doses,
    "overshooting_surface": overshooting_surface,
    "labelled_rates": labelled_rates,
}


def long_fit(backup, last_epoch, error):
    """Its backup is from early in the second round of Gauss-Newton."""

    def cut(epoch, logs):
        if epoch > last_epoch:
            raise error

    solver = ShotgunSolver(stored_7.dividends(), tolerance=5e-7, random_state=0, verbose=0)
    stop = keras.callbacks.LambdaCallback(on_epoch_begin=cut)
    return solver.fit(callbacks=[keras.callbacks.BackupAndRestore(backup), stop])


def write(folder):
    import stored_7_more  # so that the pickle names this module, and not __main__

    def fit(pde, *callbacks, **changes):
        return ShotgunSolver(pde, **SETTINGS | changes).fit(callbacks=list(callbacks))

    stored.write_fits(folder, CASES, lambda name: fit(CASES[name](), steps=20))
    recorded = json.loads((folder / "answers.json").read_text())
    checkpoint = keras.callbacks.ModelCheckpoint(folder / "last.weights.h5", save_weights_only=True)
    fitted = fit(stored_7_more.OwnNames(), checkpoint)
    (folder / "solvers.pickle").write_bytes(pickle.dumps([fitted, fitted.plan_]))
    recorded["whole_fit"] = stored.answers(fitted)
    with contextlib.suppress(RuntimeError):
        fit(OwnNames(), keras.callbacks.BackupAndRestore(folder / "backup"), stored.Crash())
    # A default fit, which Gauss-Newton finishes.
    fitted = ShotgunSolver(stored_7.dividends(), random_state=0, verbose=0).fit()
    fitted.save(folder / "gauss_newton.keras")
    recorded["gauss_newton"] = stored.answers(fitted)
    (folder / "answers.json").write_text(json.dumps(recorded) + "\n")
    with contextlib.suppress(RuntimeError):
        long_fit(folder / "gauss_newton_backup", 21, RuntimeError)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
