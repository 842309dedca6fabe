"""A stored solver tells another equation from its own, however small the part that differs."""

import shutil

import keras
import numpy as np
import pytest
import stored_3_more
import stored_4
from closed_forms import heat
from keras import ops

from keras_shotgun import ShotgunModel, ShotgunSolver
from keras_shotgun.domains import Box
from keras_shotgun.pilot.fingerprint import differences
from keras_shotgun.problem import adapted
from keras_shotgun.terms import Barrier, Control, EarlyExercise

HESTON = stored_4.FOLDER / "heston.keras"


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"kappa": 2.01}, "drift"),
        ({"theta": 0.0401}, "drift"),
        ({"xi": (0.11, 0.31)}, "ranges"),
        ({"spread": [0.0, 1e-4]}, "spread"),
        # These need a network with other inputs, so that the weights would not load.
        ({"terms": [EarlyExercise(0.0, times=[0.5])]}, r"terms\[0\]"),
    ],
)
def test_load_names_the_part_that_differs(change, part):
    with pytest.raises(ValueError, match=f"not the one.*{part}"):
        ShotgunSolver.load(HESTON, stored_4.heston(**change))


SCALES = np.array([1e6, 1.0])
KINDS = {
    "domain": lambda k: heat(2, domain=Box(0, SCALES * [1, k]), x0=0.5, boundary=lambda: 1.0),
    "level": lambda k: heat(2, terms=[Barrier(lambda x: (x + np.array([9, 9 * k])) * SCALES)]),
    "high": lambda k: heat(
        1,
        drift=lambda control: ops.tanh(control),
        terms=[Control(1, -1, 1e5 * k)],
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("part", KINDS)
def test_no_small_number_hides_behind_a_large_one(part):
    findings = ShotgunModel(KINDS[part](1.0), features=False).findings
    assert differences(adapted(KINDS[part](1.0), "float32"), findings) == []
    assert part in " ".join(differences(adapted(KINDS[part](1.01), "float32"), findings))


def test_a_backup_of_a_network_of_another_shape_blames_the_equation(tmp_path):
    folder = shutil.copytree(stored_3_more.FOLDER / "backup", tmp_path / "backup")
    solver = ShotgunSolver(heat(1), steps=204, paths=4, verbose=0)
    with pytest.raises(ValueError, match="backup is of another fit.*terminal"):
        solver.fit(callbacks=[keras.callbacks.BackupAndRestore(folder)])
