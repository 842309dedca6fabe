"""What users of format 2 may have stored. `python tests/stored.py FOLDER` writes it.

The files in `fixtures/released` were written by commit 64e58cd, and are never written again.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import closed_forms
import keras
import numpy as np
from keras import ops

from keras_shotgun import ShotgunSolver, pdes
from keras_shotgun.domains import Box

FOLDER = Path(__file__).with_name("fixtures") / "released"
# SOAP's state is five times the network, so most files use a lighter optimizer.
LIGHT = {"optimizer": "rmsprop", "paths": 8}
STARTS = np.array([[95.0, 100.0], [100.0, 110.0], [105.0, 90.0]])


def with_a_norm():
    return closed_forms.heat(
        2, source=lambda z: ops.sqrt(closed_forms.total(z**2)) / 4, spread=0.2, exact=None
    )


def own_network():
    return keras.Sequential([keras.layers.Dense(8, "tanh"), keras.layers.Dense(1)])


# Name: the equation, and the settings.
SOLVERS = {
    "maximum": (lambda: pdes.MaxCall(2), LIGHT),
    "minimum": (lambda: pdes.DefaultRisk(2), LIGHT),
    "hinges": (closed_forms.book_of_calls, LIGHT),
    "running_cost": (lambda: pdes.LinearQuadratic(3, controls=2), LIGHT),
    "late_terminal": (lambda: pdes.AnisotropicHJB(24), {**LIGHT, "optimizer": "sgd"}),
    "rotated": (lambda: pdes.GeometricBasket(3, correlation=0.3), LIGHT),
    "relaxed": (closed_forms.stiff, LIGHT),
    "singular": (with_a_norm, LIGHT),
    "log_hard_float64": (
        lambda: pdes.LogTransform(pdes.BlackScholesBarenblatt(2)),
        {**LIGHT, "optimizer": "sgd", "terminal_form": "hard", "dtype": "float64"},
    ),
    "box": (closed_forms.heat_in_a_box, LIGHT),
    "ball": (closed_forms.laplace_in_a_ball, LIGHT),
    "sampled": (closed_forms.discounted_on_the_whole_space, LIGHT),
    "own_network": (
        closed_forms.digital,
        {"network": own_network(), "optimizer": keras.optimizers.Adam(0.01), "paths": 8},
    ),
}
CHECKPOINT = closed_forms.heat_in_a_box, {}
BACKUP = closed_forms.bond, {}


class InABox(pdes.BlackScholesBarenblatt):
    def boundary(self, x):
        return closed_forms.total(x**2)


def solver(build, settings):
    # The last epoch has four steps, so that a test can afford to finish it.
    return ShotgunSolver(build(), steps=204, random_state=0, verbose=0, **settings)


def query(pde):
    """Three times and points close to the start."""
    size = np.where(pde.x0 == 0, 1, pde.x0)
    x = pde.x0 + 0.03 * size * np.cos(np.arange(3 * pde.dim).reshape(3, -1))
    return x, (pde.horizon or 0) * np.array([0.1, 0.5, 0.97])


def answers(fitted):
    x, t = query(fitted.pde)
    ranges = getattr(fitted.pde, "_ranges", None)
    family = {"parameters": {name: low for name, (low, _) in ranges.items()}} if ranges else {}
    return {
        "u": fitted.predict(x, t, **family).tolist(),
        "grad_u": fitted.predict_gradient(x, t, **family).tolist(),
        "val_loss": float(fitted.model_.evaluate(verbose=0)),
    }


class Crash(keras.callbacks.Callback):
    def on_epoch_begin(self, epoch, logs=None):
        if epoch == 10:
            raise RuntimeError("power cut")


def write_fits(folder, cases, fit):
    """Saves `fit(name)` for each of the `cases` in a new folder, with the answers of all."""
    warnings.simplefilter("ignore")
    (folder := Path(folder)).mkdir(parents=True)
    found = {}
    for name in cases:
        (fitted := fit(name)).save(folder / f"{name}.keras")
        found[name] = answers(fitted)
    (folder / "answers.json").write_text(json.dumps(found) + "\n")


def write(folder):
    recorded = {}
    for name, case in SOLVERS.items():
        fitted = solver(*case).fit(STARTS if name == "maximum" else None)
        fitted.save(folder / f"{name}.keras")
        recorded[name] = answers(fitted)

    import stored  # so that the pickle names this module, and not __main__

    fitted = solver(lambda: pdes.HJB(2), {}).fit()
    unfitted = ShotgunSolver(stored.InABox(2, domain=Box(0.1, 2.0)), shots=4)
    (folder / "solvers.pickle").write_bytes(pickle.dumps([fitted, unfitted, fitted.plan_]))
    recorded["pickle"] = answers(fitted)

    keep = keras.callbacks.ModelCheckpoint(folder / "last.weights.h5", save_weights_only=True)
    recorded["checkpoint"] = answers(solver(*CHECKPOINT).fit(callbacks=[keep]))

    try:
        solver(*BACKUP).fit(
            callbacks=[keras.callbacks.BackupAndRestore(folder / "backup"), Crash()]
        )
    except RuntimeError:
        recorded["backup"] = answers(solver(*BACKUP).fit())
    (folder / "answers.json").write_text(json.dumps(recorded) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    Path(sys.argv[1]).mkdir(parents=True)
    write(Path(sys.argv[1]))
