"""What format 3 added. `python tests/stored_3.py FOLDER` writes it, with `experiments` on the path.

The files in `fixtures/format-3` were written once, and are never written again.
"""

import json
import sys
import warnings
from pathlib import Path

import closed_forms
import stored
import tensorflow as tf
from problems import awkward, bounded, coupled, families, jumping

from keras_shotgun import ShotgunSolver, pdes

FOLDER = stored.FOLDER.with_name("format-3")
EQUATIONS = {
    "turning_profiles": lambda: coupled.spinning(4),
    "kink_profiles": lambda: closed_forms.book_of_calls(4),
    "touching_zero": lambda: awkward.heston(1.0, 100.0, 0.04, 0.5, 0.04, 1.0, -0.9).pde,
    "transient": lambda: closed_forms.heat(1, source=lambda u: 40 * u, summaries=lambda x: x**3),
    "facets": lambda: bounded.corridor(3).pde,
    "soft_barrier": lambda: bounded.closing_ball(3).pde,
    "mixed_conditions": lambda: bounded.cooled_rod().pde,
    "dates": lambda: pdes.BermudanMaxCall(2, dates=3),
    "policy": pdes.MertonPortfolio,
    "family": families.puts,
    "jumps": jumping.merton_call,
    "periodic": lambda: bounded.channel().pde,
}


def write(folder):
    recorded = {}
    for name, build in EQUATIONS.items():
        solver = ShotgunSolver(build(), steps=12, random_state=0, verbose=0, **stored.LIGHT).fit()
        solver.save(folder / f"{name}.keras")
        recorded[name] = stored.answers(solver)
    (folder / "answers.json").write_text(json.dumps(recorded) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tf.config.run_functions_eagerly(True)
    Path(sys.argv[1]).mkdir(parents=True)
    write(Path(sys.argv[1]))
