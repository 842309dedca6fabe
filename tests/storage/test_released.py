"""What was released keeps working: programs, and the files that they stored."""

import json
import pickle
import shutil
import zipfile

import keras
import numpy as np
import pytest
import stored
import stored_3
import stored_3_more
import stored_4
import stored_5
import stored_6
import stored_7
import stored_7_more
import stored_8
import stored_9
import stored_10
import stored_11
import surface
import tensorflow as tf

from keras_shotgun import ShotgunModel, ShotgunSolver
from keras_shotgun.domains import Ball, Box, Sampled
from keras_shotgun.training import snapshots

ANSWERS = json.loads((stored.FOLDER / "answers.json").read_text())
ANSWERS |= json.loads((stored_3.FOLDER / "answers.json").read_text())
for module in (
    stored_3_more,
    stored_4,
    stored_5,
    stored_6,
    stored_7,
    stored_7_more,
    stored_8,
    stored_9,
    stored_10,
    stored_11,
):
    recorded = json.loads((module.FOLDER / "answers.json").read_text())
    ANSWERS |= {f"{module.FOLDER.name}/{name}": part for name, part in recorded.items()}

pytestmark = [
    pytest.mark.usefixtures("eager"),
    pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::keras_shotgun.ExtrapolationWarning"),
]


def test_no_name_argument_or_option_of_the_released_manual_has_disappeared():
    today = surface.surface()
    before = json.loads((stored_7_more.FOLDER / "surface.json").read_text())
    assert set(before) <= set(today)
    for name, released in before.items():
        if name.endswith(".error_table"):  # its default is still 100, but in very many dimensions
            released = [part.replace("paths=100", "paths=None") for part in released]
        named = [part for part in released if not part.startswith("**")]
        assert set(named) <= set(today[name]), name
        positional = [part for part in released if not part.startswith("*")]
        assert today[name][: len(positional)] == positional, name
        for added in set(today[name]) - set(released):
            assert "=" in added or "**" in added or name in ("options", "plan_"), (name, added)


def assert_gives(solver, name, tolerance=1e-4):
    found, recorded = stored_3_more.answers(solver), ANSWERS[name]
    for key in recorded.keys() - {"val_loss"}:
        size = np.abs(recorded[key]).max()
        np.testing.assert_allclose(found[key], recorded[key], atol=tolerance * size)
    if solver.model_.findings.bounds.zero_limits is not None and not tf.__version__.startswith(
        "2.22."
    ):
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


@pytest.mark.parametrize("name", stored_3_more.SOLVERS)
def test_every_other_kind_of_format_3_opens(name):
    build, _ = stored_3_more.SOLVERS[name]
    solver = stored_3_more.method(name).load(stored_3_more.FOLDER / f"{name}.keras", build())
    tf.config.run_functions_eagerly(solver.plan_.substeps < 8)
    assert_gives(solver, f"released-3/{name}")


def test_a_format_3_pickle_with_every_term_opens_and_trains_further():
    solver, plan = pickle.loads((stored_3_more.FOLDER / "solvers.pickle").read_bytes())
    assert plan == solver.plan_ and plan.jump_pools == ((0,),) and plan.exercise_rate > 30
    assert plan.barrier_form == "hard"
    assert_gives(solver, "released-3/pickle")
    solver.set_params(warm_start=True, steps=1).model_.fit(verbose=0, epochs=1, steps_per_epoch=1)
    assert int(solver.model_.optimizer.iterations) == stored_3_more.STEPS + 1


def test_a_format_3_backup_resumes_to_the_end_of_the_unbroken_fit(tmp_path):
    folder = shutil.copytree(stored_3_more.FOLDER / "backup", tmp_path / "backup")
    tf.config.run_functions_eagerly(False)  # this fit takes longer uncompiled
    solver = stored.solver(stored_3_more.BACKUP, {"paths": 4})
    solver.fit(callbacks=[keras.callbacks.BackupAndRestore(folder)])
    assert solver.history_[["epoch", "step"]].values.tolist() == [[10, 204]]
    assert_gives(solver, "released-3/backup")


def test_format_4_opens():
    solver = ShotgunSolver.load(stored_4.FOLDER / "heston.keras", stored_4.heston())
    assert_gives(solver, "format-4/heston")


@pytest.mark.parametrize("name", stored_5.CASES)
def test_format_5_opens(name):
    solver = ShotgunSolver.load(stored_5.FOLDER / f"{name}.keras", stored_5.CASES[name][0]())
    assert_gives(solver, f"format-5/{name}")


@pytest.mark.parametrize("name", stored_6.CASES)
def test_format_6_opens(name):
    solver = ShotgunSolver.load(stored_6.FOLDER / f"{name}.keras", stored_6.CASES[name]())
    assert_gives(solver, f"format-6/{name}")


@pytest.mark.parametrize("name", stored_7.CASES)
def test_format_7_opens(name):
    solver = ShotgunSolver.load(stored_7.FOLDER / f"{name}.keras", stored_7.CASES[name]())
    assert_gives(solver, f"format-7/{name}")


@pytest.mark.parametrize("name", stored_7_more.CASES)
def test_what_a_new_fit_treats_otherwise_opens_with_its_old_answers(name):
    build = stored_7_more.CASES[name]
    solver = ShotgunSolver.load(stored_7_more.FOLDER / f"{name}.keras", build())
    found, recorded = stored.answers(solver), ANSWERS[f"released-7/{name}"]
    for key in ("u", "grad_u"):
        np.testing.assert_allclose(
            found[key], recorded[key], atol=1e-4 * np.abs(recorded[key]).max()
        )


@pytest.mark.parametrize("name", ["own_names", "own_conditions", "labelled_rates"])
def test_a_new_fit_of_those_is_refused(name):
    with pytest.raises(ValueError, match="Rename|rename|one order"):
        ShotgunSolver(stored_7_more.CASES[name]()).fit()


def test_a_gauss_newton_fit_of_format_7_opens():
    solver = ShotgunSolver.load(stored_7_more.FOLDER / "gauss_newton.keras", stored_7.dividends())
    assert_gives(solver, "released-7/gauss_newton")


def test_a_pickle_a_checkpoint_and_a_backup_of_such_an_equation_open(tmp_path):
    folder, name = stored_7_more.FOLDER, "released-7/whole_fit"
    solver, plan = pickle.loads((folder / "solvers.pickle").read_bytes())
    assert plan == solver.plan_
    assert_gives(solver, name)
    assert_trains_further(solver, name)

    model = ShotgunModel(stored_7_more.OwnNames(), steps=204, paths=4, optimizer="rmsprop")
    model.compile()
    model.load_weights(folder / "last.weights.h5")
    x, t = stored.query(solver.pde)
    np.testing.assert_allclose(model((t, x))[:, 0], ANSWERS[name]["u"], rtol=1e-4)

    backup = keras.callbacks.BackupAndRestore(shutil.copytree(folder / "backup", tmp_path / "b"))
    resumed = ShotgunSolver(stored_7_more.OwnNames(), **stored_7_more.SETTINGS)
    assert_gives(resumed.fit(callbacks=[backup]), name)


@pytest.mark.parametrize("name", stored_8.CASES)
def test_format_8_opens(name):
    solver = ShotgunSolver.load(stored_8.FOLDER / f"{name}.keras", stored_8.CASES[name]())
    assert_gives(solver, f"format-8/{name}")


def test_format_9_opens_with_its_rounds_and_methods():
    solver = ShotgunSolver.load(stored_9.FOLDER / "stepped_rate.keras", stored_9.stepped_rate())
    assert_gives(solver, "format-9/stepped_rate")
    assert solver.predict() == pytest.approx(1.25 * np.exp(-0.4), rel=1e-3)
    assert {solver.method_, *solver.history_["method"]} == {"Gauss-Newton"}
    assert min(past.error for past in solver.model_.record.rounds) < 1e-3


@pytest.mark.parametrize("name", stored_10.CASES)
def test_format_10_opens_with_its_pooled_network(name):
    solver = ShotgunSolver.load(stored_10.FOLDER / f"{name}.keras", stored_10.CASES[name]())
    assert_gives(solver, f"format-10/{name}")
    assert solver.method_ == "pooled"


@pytest.mark.parametrize("name", stored_11.CASES)
def test_format_11_opens_with_what_its_pilot_found(name):
    solver = ShotgunSolver.load(stored_11.FOLDER / f"{name}.keras", stored_11.CASES[name]())
    assert_gives(solver, f"format-11/{name}")


@pytest.mark.slow
def test_a_format_7_backup_of_gauss_newton_resumes_with_what_it_had_set_aside(tmp_path):
    tf.config.run_functions_eagerly(False)
    backup = shutil.copytree(stored_7_more.FOLDER / "gauss_newton_backup", tmp_path / "backup")
    solver = stored_7_more.long_fit(backup, 22, KeyboardInterrupt)
    assert solver.history_[["epoch", "method"]].values.tolist() == [[22, "Gauss-Newton"]]
    assert solver.model_.record.methods == ("Gauss-Newton", "SOAP")
    assert snapshots.names(solver.model_) == {"best", "start"}
    # x² is discounted at 0.2, and x reverts to 1 with a variance that tends to 1/2.
    assert solver.predict() == pytest.approx(1.5 / 0.2 - 0.5 / 2.2, rel=1e-4)


def test_format_8_knows_a_digitals_strike():
    with pytest.raises(ValueError, match="differs in terminal"):
        ShotgunSolver.load(stored_8.FOLDER / "digital.keras", stored_8.digital(1.201))


@pytest.mark.parametrize("file", ["format-1.keras", "format-2/ShotgunSolver.keras"])
def test_keras_itself_opens_the_oldest_files(file):
    path = stored.FOLDER.parent / file
    solver = ShotgunSolver.load(path)
    x, t = stored.query(solver.pde)
    np.testing.assert_allclose(
        keras.saving.load_model(path)((t, x))[:, 0], solver.predict(x, t), 1e-5
    )


def configs(*folders):
    paths = [path for folder in folders for path in folder.glob("*.keras")]
    return [json.loads(zipfile.Path(path, "config.json").read_text())["config"] for path in paths]


def test_the_format_3_fixtures_cover_all_that_it_could_hold():
    stored_configs = configs(stored_3.FOLDER, stored_3_more.FOLDER)
    plans = [config["plan"] for config in stored_configs]
    assert {plan["network"] for plan in plans} == {"profiles", "gated", "paper", "user"}
    assert {plan["barrier_form"] for plan in plans} == {"none", "hard", "soft"}
    features = "radius index maximum minimum hinges running_cost terminal late_terminal own barrier"
    assert {name for plan in plans for name in plan["features"]} == {*features.split(), "surface"}
    # Those that never vary here shape no stored weight.
    fixed = {key for key in plans[0] if len({str(plan[key]) for plan in plans}) == 1}
    assert fixed <= {"steps", "shot_multiple", "doubts", "noiseless_coordinates"}
    arrays = {name for config in stored_configs for name in config["statistics"]}
    optional = "logarithmic relaxation positive descent exploration kink normals kink_widths facets"
    optional += " level_scales gap_scales open_bounds noise_controls edge_probe rotation"
    assert arrays >= set(optional.split())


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
    plans = [config["plan"] for config in configs(stored.FOLDER)]
    features = "radius index maximum minimum hinges running_cost terminal late_terminal"
    assert {name for plan in plans for name in plan["features"]} == set(features.split())
    for flag in ("aligned_axes", "steering", "fast_coordinates", "singular_source"):
        assert any(plan[flag] for plan in plans)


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
