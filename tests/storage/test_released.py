"""What was released keeps working: programs, and the files that they stored."""

import json
import pickle
import shutil

import keras
import numpy as np
import pytest
import stored
import stored_3
import surface
import tensorflow as tf

from keras_shotgun import ShotgunModel, ShotgunSolver
from keras_shotgun.domains import Ball, Box, Sampled

ANSWERS = json.loads((stored.FOLDER / "answers.json").read_text())
ANSWERS |= json.loads((stored_3.FOLDER / "answers.json").read_text())
RELEASED = json.loads((stored.FOLDER / "surface.json").read_text())

pytestmark = [
    pytest.mark.usefixtures("eager"),
    pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::keras_shotgun.ExtrapolationWarning"),
]


def test_no_name_argument_or_option_has_disappeared():
    today = surface.surface()
    assert set(RELEASED) <= set(today)
    for name, released in RELEASED.items():
        # Without a `t`, a query is still at 0, for every equation that could be written then.
        released = ["t=None" if part == "t=0.0" else part for part in released]
        # "auto" still compiles, where that is quicker.
        released = [part.replace("jit_compile=True", "jit_compile='auto'") for part in released]
        named = [part for part in released if not part.startswith("**")]
        assert set(named) <= set(today[name]), name
        positional = [part for part in released if not part.startswith("*")]
        assert today[name][: len(positional)] == positional, name
        for added in set(today[name]) - set(released):
            assert "=" in added or "**" in added or name in ("options", "plan_"), (name, added)


def assert_gives(solver, name, tolerance=1e-4):
    found, recorded = stored.answers(solver), ANSWERS[name]
    for key in ("u", "grad_u"):
        size = np.abs(recorded[key]).max()
        np.testing.assert_allclose(found[key], recorded[key], atol=tolerance * size)
    if solver.model_.findings.bounds.descent is not None and not tf.__version__.startswith("2.22."):
        return  # such paths are keyed by the last digits of their noise, which vary with TensorFlow
    # The same loss on the same points: the settings are those that it was trained with.
    assert found["val_loss"] == pytest.approx(recorded["val_loss"], rel=0.02, abs=2e-6)


def assert_trains_further(solver, name):
    before = solver.predict(*stored.query(solver.pde))
    solver.set_params(warm_start=True, steps=2).fit()
    assert solver.history_["step"].iloc[-1] == int(solver.model_.optimizer.iterations) == 206
    assert not np.array_equal(solver.predict(*stored.query(solver.pde)), before)
    assert solver.history_["val_loss"].iloc[-1] < 1.5 * ANSWERS[name]["val_loss"] + 2e-6


@pytest.mark.parametrize("name", stored.SOLVERS)
def test_a_saved_solver_opens_and_trains_further(name, tmp_path):
    pde = stored.SOLVERS[name][0]()
    built_in = type(pde).__name__ != "PDE"
    solver = ShotgunSolver.load(stored.FOLDER / f"{name}.keras", None if built_in else pde)
    solver.save(tmp_path / "again.keras")
    solver = ShotgunSolver.load(tmp_path / "again.keras", pde)
    tf.config.run_functions_eagerly(solver.plan_.substeps < 8)
    assert_gives(solver, name)
    assert_trains_further(solver, name)


@pytest.mark.parametrize("name", stored_3.EQUATIONS)
def test_format_3_opens_and_trains_further(name):
    solver = ShotgunSolver.load(stored_3.FOLDER / f"{name}.keras", stored_3.EQUATIONS[name]())
    assert_gives(solver, name)
    assert solver.set_params(warm_start=True, steps=1).fit().history_["step"].iloc[-1] == 13


def test_the_format_3_fixtures_cover_what_it_added():
    plans = [
        ShotgunSolver.load(stored_3.FOLDER / f"{name}.keras", build()).plan_
        for name, build in stored_3.EQUATIONS.items()
    ]
    assert {"own", "barrier", "surface"} <= {name for plan in plans for name in plan.features}
    assert {plan.barrier_form for plan in plans} == {"none", "hard", "soft"}
    assert all(plan.profiles for plan in plans[:2]) and plans[2].candidates > 1
    assert any(plan.hinges for plan in plans) and any(plan.jump_pools for plan in plans)
    assert plans[3].transient and plans[-1].absorption < 1


def test_pickles_open_and_train_further():
    fitted, unfitted, plan = pickle.loads((stored.FOLDER / "solvers.pickle").read_bytes())
    assert plan.turned_shots and plan.features == fitted.plan_.features
    assert_gives(fitted, "pickle")
    assert_trains_further(fitted, "pickle")
    assert unfitted.shots == 4 and unfitted.pde.domain.high == 2
    assert unfitted.set_params(steps=1, verbose=0).fit().predict() > 0


def test_a_weights_checkpoint_opens_and_trains_further(tmp_path):
    pde = stored.CHECKPOINT[0]()
    model = ShotgunModel(pde, steps=204)
    model.compile()
    model.load_weights(stored.FOLDER / "last.weights.h5")
    model.save(tmp_path / "whole.keras")
    solver = ShotgunSolver.load(tmp_path / "whole.keras", pde).set_params(verbose=0)
    assert_gives(solver, "checkpoint")
    assert_trains_further(solver, "checkpoint")


def test_a_backup_resumes_to_the_end_of_the_unbroken_fit(tmp_path):
    folder = shutil.copytree(stored.FOLDER / "backup", tmp_path / "backup")
    solver = stored.solver(*stored.BACKUP).fit(callbacks=[keras.callbacks.BackupAndRestore(folder)])
    assert solver.history_[["epoch", "step"]].values.tolist() == [[10, 204]]
    assert_gives(solver, "backup")
    assert_trains_further(solver, "backup")


def test_the_fixtures_cover_every_feature():
    plans = [
        ShotgunSolver.load(stored.FOLDER / f"{name}.keras", build()).plan_
        for name, (build, _) in stored.SOLVERS.items()
    ]
    features = "radius index maximum minimum hinges running_cost terminal late_terminal"
    assert {name for plan in plans for name in plan.features} == set(features.split())
    for flag in ("aligned_axes", "steering", "fast_coordinates", "singular_source"):
        assert any(getattr(plan, flag) for plan in plans)


@pytest.mark.parametrize(
    ("name", "domain"),
    [
        ("box", Box(-0.5, 1.5)),
        ("ball", Ball(1.0, 2.1)),
        ("sampled", Sampled(lambda n, rng: 2 * rng.standard_normal((n, 3)))),
    ],
)
def test_an_old_file_knows_its_domain(name, domain):
    pde = stored.SOLVERS[name][0]()
    pde.domain = domain
    with pytest.raises(ValueError, match="differs in domain"):
        ShotgunSolver.load(stored.FOLDER / f"{name}.keras", pde)
