"""What format 4 added: a fingerprint of each column, and the names of the columns of `X`.

`python tests/stored_4.py FOLDER` writes it. Those in `fixtures/format-4` are never written again.
"""

import json
import sys
import warnings
from pathlib import Path

import pandas as pd
import stored
from keras import ops

from keras_shotgun import PDE, ShotgunSolver

FOLDER = stored.FOLDER.with_name("format-4")
STARTS = pd.DataFrame({"spot": [39_000.0, 41_000.0], "variance": [0.03, 0.05]})


def heston(kappa=2.0, theta=0.04, xi=(0.1, 0.3), **parts):
    return PDE.from_functions(
        2, 1.0, [40_000.0, 0.04],
        drift=lambda x: ops.stack([0.05 * x[:, 0], kappa * (theta - x[:, 1])], 1),
        diffusion=lambda x, dw, xi: ops.abs(x[:, 1:]) ** 0.5 * dw * ops.hstack([x[:, :1], xi]),
        terminal=lambda x: ops.relu(x[:, 0] - 40_000),
        parameters={"xi": xi},
        **parts,
    )  # fmt: skip


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (folder := Path(sys.argv[1])).mkdir(parents=True)
    solver = ShotgunSolver(heston(), steps=12, random_state=0, verbose=0, **stored.LIGHT)
    solver.fit(STARTS).save(folder / "heston.keras")
    (folder / "answers.json").write_text(json.dumps({"heston": stored.answers(solver)}) + "\n")
