"""Format 9 stores a fit's methods and rounds, and the method of each epoch.

`python tests/stored_9.py FOLDER` writes the file. The one in `fixtures/format-9` is never
written again.
"""

import sys

import stored
from closed_forms import heat
from keras import ops

from keras_shotgun import ShotgunSolver

FOLDER = stored.FOLDER.with_name("format-9")


def stepped_rate():
    return heat(
        1,
        constants={"rates": [0.1, 0.6]},
        source=lambda t, u, rates: ops.where(t < 0.4, rates[0], rates[1]) * u,
        exact=None,
    )


CASES = {"stepped_rate": stepped_rate}


def fit(name):
    return ShotgunSolver(CASES[name](), random_state=0, verbose=0).fit()


if __name__ == "__main__":
    stored.write_fits(sys.argv[1], CASES, fit)
