"""What format 5 added: taps, profiles from least squares, and sums over taps in the network.

`python tests/stored_5.py FOLDER` writes it. Those in `fixtures/format-5` are never written again.
"""

import sys

import stored
from keras import ops

from keras_shotgun import PDE, ShotgunSolver, pdes

FOLDER = stored.FOLDER.with_name("format-5")


def calls_and_a_log_contract():
    return PDE.from_functions(
        4, 1.0, 1.0,
        drift=lambda x: 0.05 * x,
        diffusion=lambda x, dw: 0.2 * x * dw,
        terminal=lambda x: ops.sum(ops.relu(x - 1), axis=1) + ops.log(x[:, 0] + x[:, 1]),
    )  # fmt: skip


CASES = {
    "profiles": (calls_and_a_log_contract, {"steps": 200}),
    "tap_sums": (lambda: pdes.AnisotropicHJB(40), {"steps": 12}),
}


def fit(name):
    build, settings = CASES[name]
    return ShotgunSolver(build(), random_state=0, verbose=0, **stored.LIGHT | settings).fit()


if __name__ == "__main__":
    stored.write_fits(sys.argv[1], CASES, fit)
