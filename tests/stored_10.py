"""Format 10 stores the pooled network, with its features as an expression.

`python tests/stored_10.py FOLDER` writes the files. Those in `fixtures/format-10` are never
written again.
"""

import sys

import numpy as np
import stored
from keras import ops
from pooled_models import claim, correlated

from keras_shotgun import ShotgunSolver, pdes
from keras_shotgun.terms import EarlyExercise, Event

FOLDER = stored.FOLDER.with_name("format-10")


def callable_note():
    """It has correlated noises, a named constant, a step, and a kink that depends on u."""

    def worst(x):
        return ops.min(x, axis=1, keepdims=True)

    called = Event([0.5], value=lambda x, u: ops.where(worst(x) > 0.3, 1.0, u))
    return claim(
        lambda x, floor: ops.maximum(worst(x), floor),
        5,
        constants={"floor": -1.0},
        diffusion=correlated(5),
        terms=[called, EarlyExercise(lambda x: worst(x) / 2, [0.25, 0.75])],
    )


CASES = {
    "own_noises": lambda: pdes.MaxCall(dim=20, volatility=np.linspace(0.15, 0.3, 20)),
    "callable_note": callable_note,
}


def fit(name):
    return ShotgunSolver(CASES[name](), steps=420, tolerance=1e-5, random_state=0, verbose=0).fit()


if __name__ == "__main__":
    stored.write_fits(sys.argv[1], CASES, fit)
