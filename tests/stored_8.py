"""Format 8 adds the scan by which an equation is recognised, and the plan's refusals.

`python tests/stored_8.py FOLDER` writes the files. Those in `fixtures/format-8` are never written
again.
"""

import sys

import stored
from closed_forms import heat
from keras import ops

from keras_shotgun import ShotgunSolver

FOLDER = stored.FOLDER.with_name("format-8")


def digital(strike=1.2):
    return heat(1, terminal=lambda x: ops.where(x > strike, 1.0, 0.0), exact=None)


def far_from_zero():
    """The pilot moves it to float64."""
    return heat(1, x0=1e5, terminal=lambda x: ops.cos((x - 1e5) / 2), exact=None)


CASES = {"digital": digital, "far_from_zero": far_from_zero}


def fit(name):
    return ShotgunSolver(CASES[name](), steps=20, paths=4, random_state=0, verbose=0).fit()


if __name__ == "__main__":
    stored.write_fits(sys.argv[1], CASES, fit)
