"""What format 5 added: taps, profiles from least squares, and sums over taps in the network.

`python tests/stored_5.py FOLDER` writes it. Those in `fixtures/format-5` are never written again.
"""

import json
import sys
import warnings
from pathlib import Path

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

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (folder := Path(sys.argv[1])).mkdir(parents=True)
    answers = {}
    for name, (build, settings) in CASES.items():
        solver = ShotgunSolver(build(), random_state=0, verbose=0, **stored.LIGHT | settings).fit()
        solver.save(folder / f"{name}.keras")
        answers[name] = stored.answers(solver)
    (folder / "answers.json").write_text(json.dumps(answers) + "\n")
