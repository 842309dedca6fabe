"""Fits that go on, and grow, until their error is small enough."""

import itertools
import types

import keras
import numpy as np
import pytest
from closed_forms import heat, total
from keras import ops
from problems import coupled

from keras_shotgun.error.fit_error import FitError
from keras_shotgun.exceptions import ConvergenceWarning
from keras_shotgun.solver import ShotgunSolver
from keras_shotgun.training.growth import grow, grown_plan
from keras_shotgun.training.model import ShotgunModel
from keras_shotgun.training.profile_solver import ProfileSolver

POINTS = (
    np.full((3, 1), 0.5, "float32"),
    np.random.default_rng(0).standard_normal((3, 4)).astype("float32"),
)


def waves():
    numbers = np.arange(1, 5) / 2
    return heat(4, source=lambda z: total(z**2) / 9, terminal=lambda x: total(ops.sin(x * numbers)))


@pytest.fixture
def tiny_rounds(eager, monkeypatch):
    """Rounds of SOAP, of two steps and up, whose error never falls."""
    monkeypatch.setattr(
        "keras_shotgun.training.methods.gauss_newton.GaussNewtonRounds.applies", lambda _: False
    )
    monkeypatch.setattr("keras_shotgun.training.methods.soap._SHORT_ROUND", 2)
    monkeypatch.setattr("keras_shotgun.pilot.budget._FIRST_STEPS", (2, 2))
    monkeypatch.setattr(ShotgunModel, "_measure_error", lambda self: FitError(0.01, 0.01))
    monkeypatch.setattr(ShotgunModel, "shot_noise", lambda self: 0.0)
    monkeypatch.setattr(ShotgunModel, "test_step", lambda self, _: {"loss": self.progress[0]})


def grown_fit(*callbacks):
    solver = ShotgunSolver(
        waves(), tolerance=1e-3, steps=18, paths=2, path_steps=1, random_state=0, verbose=0
    )
    with pytest.warns(ConvergenceWarning, match="`tolerance` was not reached"):
        return solver.fit(callbacks=list(callbacks))


def width(solver):
    return dict(solver.plan_.network_options)["width"]


def test_each_growth_keeps_the_function(monkeypatch):
    model, rng = ShotgunModel(waves(), random_state=0), np.random.default_rng(0)
    model.compile()
    model.optimizer.learning_rate = 1e-4
    for weight in model.trainable_weights:
        weight.assign(weight.numpy() + 0.1 * rng.standard_normal(weight.shape))
    before, plans = model(POINTS), [model.plan]
    for noise in (0, 100, 0):
        monkeypatch.setattr(ShotgunModel, "shot_noise", lambda self, noise=noise: noise)
        grow(model, grown_plan(model, stalled=True))
        plans.append(model.plan)
        np.testing.assert_allclose(model(POINTS), before, rtol=1e-4)
    assert [(dict(p.network_options)["width"], p.shot_multiple, p.paths) for p in plans] == [
        (48, 1, 64), (96, 1, 64), (96, 2, 64), (96, 2, 128)
    ]  # fmt: skip
    assert float(model.optimizer.learning_rate) == pytest.approx(1e-4)
    assert np.isfinite(model.train_step(None)["loss"])


@pytest.mark.usefixtures("tiny_rounds")
def test_a_fit_that_grows_resumes_saves_and_trains_further(tmp_path):
    def crash(epoch, logs):
        if epoch == 4:
            raise RuntimeError("power cut")

    backup = keras.callbacks.BackupAndRestore(tmp_path / "backup")
    with pytest.raises(RuntimeError):
        ShotgunSolver(
            waves(), tolerance=1e-3, steps=18, paths=2, path_steps=1, random_state=0, verbose=0
        ).fit(callbacks=[backup, keras.callbacks.LambdaCallback(on_epoch_begin=crash)])
    resumed, unbroken = grown_fit(backup), grown_fit()
    assert width(resumed) == 96 and resumed.history_["epoch"].iloc[0] == 4
    assert unbroken.history_["step"].tolist() == list(range(2, 19, 2))
    assert resumed.predict() == unbroken.predict()
    resumed.save(tmp_path / "grown.keras")
    loaded = ShotgunSolver.load(tmp_path / "grown.keras", waves())
    assert loaded.predict() == resumed.predict()
    loaded.set_params(warm_start=True, tolerance=None, steps=2).fit()
    assert width(loaded) == 96 and loaded.history_["step"].iloc[-1] == 20


@pytest.mark.usefixtures("tiny_rounds")
def test_the_best_weights_come_back_from_before_a_growth():
    seen = []
    note = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: seen.append((note.model(POINTS), note.model.plan))
    )
    solver = grown_fit(note, keras.callbacks.EarlyStopping(patience=4, restore_best_weights=True))
    assert seen[-1][1] != seen[0][1] == solver.plan_
    np.testing.assert_array_equal(solver.model_(POINTS), seen[0][0])


@pytest.mark.usefixtures("tiny_rounds")
def test_a_request_to_stop_is_kept_where_the_model_would_grow():
    stop = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda epoch, _: setattr(stop.model, "stop_training", epoch == 2)
    )
    solver = grown_fit(stop)
    assert solver.history_["step"].iloc[-1] == 6 and width(solver) == 48
    solver.model_.optimizer.weight_decay = 0.5
    grow(solver.model_, grown_plan(solver.model_, stalled=True))
    assert solver.model_.stop_training and solver.model_.optimizer.weight_decay == 0.5


@pytest.mark.usefixtures("tiny_rounds")
def test_loading_a_finished_fit_ends_the_running_one(tmp_path):
    model = ShotgunModel(heat(1), paths=2, path_steps=1, steps=2)
    model.fit(verbose=0)
    model.save_weights(path := tmp_path / "finished.weights.h5")
    load = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: model.load_weights(path))
    assert model.fit(epochs=9, steps_per_epoch=1, callbacks=[load], verbose=0).epoch == [0]


def calls_that_take(seconds, monkeypatch):
    """A callback that moves the fit's clock on by each of `seconds` in turn."""
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    for module in ("rounds", "time_limit"):
        monkeypatch.setattr(f"keras_shotgun.training.{module}.time", clock)
    return keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda *_, **__: setattr(clock, "now", clock.now + next(seconds))
    )


@pytest.mark.usefixtures("tiny_rounds")
@pytest.mark.parametrize("pauses", [[1, 60], [1, 1, 30, 30]])
def test_early_pauses_do_not_cut_a_fit_short(pauses, monkeypatch):
    tick = calls_that_take(itertools.chain(pauses, itertools.repeat(1)), monkeypatch)
    model = ShotgunModel(heat(1), time_limit=100, paths=2, path_steps=1)
    model.compile(steps_per_execution=1)
    model.fit(epochs=1, steps_per_epoch=9, callbacks=[tick], verbose=0)
    assert int(model.optimizer.iterations) == 9


@pytest.mark.usefixtures("tiny_rounds")
def test_a_time_limit_shortens_the_schedule(monkeypatch, capsys):
    tick = calls_that_take(itertools.repeat(200), monkeypatch)
    solver = ShotgunSolver(heat(1), time_limit=1500, paths=2, path_steps=1).fit(callbacks=[tick])
    step, _, last = solver.model_.progress.numpy()
    assert step == last == 14  # of 100 seconds each
    assert "error_ 1.0e-02" in capsys.readouterr().out


@pytest.mark.usefixtures("tiny_rounds")
def test_a_default_fit_goes_on_only_if_it_falls_short(monkeypatch):
    def steps(unexplained, **settings):
        monkeypatch.setattr(ShotgunModel, "_measure_error", lambda _: FitError(1e-3, unexplained))
        solver = ShotgunSolver(pde, paths=2, path_steps=1, verbose=0, **settings).fit()
        return solver.history_["step"].iloc[-1]

    numbers = np.arange(1, 5) / 2
    pde = heat(
        4,
        terminal=lambda x: total(ops.sin(x * numbers)) + ops.prod(ops.sin(x), 1, keepdims=True) / 2,
    )
    assert [steps(1e-3), steps(0.03), steps(0.03, steps=3)] == [2, 10, 3]


@pytest.mark.slow
def test_a_tolerance_is_reached_on_a_sum_of_waves():
    solver = ShotgunSolver(coupled.waves(12), tolerance=3e-3, random_state=0, verbose=0).fit()
    assert solver.error_ <= 3e-3 and solver.error_table(time_steps=10).attrs["rel_l2_error"] < 6e-3
    assert solver.history_["step"].iloc[-1] <= 5400


@pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")
def test_no_network_is_compiled_when_least_squares_has_left_too_little_time(monkeypatch):
    def slow_measure(model):
        tick.on_train_batch_end(0)
        return FitError(0.01, 0.01)

    tick = calls_that_take(itertools.repeat(20), monkeypatch)
    monkeypatch.setattr(ShotgunModel, "_measure_error", slow_measure)
    monkeypatch.setattr(ProfileSolver, "_is_over", lambda *_: True)
    solver = ShotgunSolver(coupled.waves(4), time_limit=100, optimizer="soap", verbose=0).fit()
    assert solver.history_[["step", "method"]].values.tolist() == [[0, "profiles"]]
