"""The phase that finishes small problems."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from closed_forms import heat, total
from hypothesis import given
from hypothesis import strategies as st
from keras import ops
from problems import awkward, bounded, decisions

from keras_shotgun import ShotgunModel, ShotgunSolver
from keras_shotgun.error.derivatives import exact_generator
from keras_shotgun.error.fit_error import FitError
from keras_shotgun.paths.importance import choose_many
from keras_shotgun.training.controller import Offer
from keras_shotgun.training.methods import SmallNetworkRounds

ROUNDS = "keras_shotgun.training.methods.small_network"
misses_tolerance = pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")


def wave():
    return heat(
        1,
        terminal=lambda x: ops.cos(2 * x),
        exact=lambda t, x: np.cos(2 * x[:, 0]) * np.exp(2 * (t[:, 0] - 1)),
    )


def rounds_of(model):
    return SmallNetworkRounds(model, lambda: True)


def small_model(pde, **settings):
    """With random weights, so that every layer matters."""
    model, rng = ShotgunModel(pde, random_state=0, **settings), np.random.default_rng(0)
    assert rounds_of(model).begin(Offer("Gauss-Newton", 0))
    for weight in model.trainable_weights:
        weight.assign(weight.numpy() + 0.1 * rng.standard_normal(weight.shape))
    return model


@pytest.fixture
def tiny(monkeypatch):
    monkeypatch.setattr(SmallNetworkRounds, "sizes", [{"width": 4}, {"width": 6}])
    monkeypatch.setattr(f"{ROUNDS}._START", 20)
    monkeypatch.setattr(SmallNetworkRounds, "iterations", 2)


@pytest.mark.usefixtures("tiny")
def test_the_jacobian_is_the_slope_of_every_blocks_residuals():
    model = small_model(bounded.cooled_rod().pde, dtype="float64")
    points, rng = model.gauss_newton.batches, np.random.default_rng(1)
    batch, weights = points.even(0, 0), points.layers["network"]
    jacobians = points.linearised(batch)[1]
    steps, sides = [1e-6 * rng.standard_normal(weight.shape) for weight in weights], []
    for factor in (1, -2):
        for weight, step in zip(weights, steps, strict=True):
            weight.assign_add(factor * step)
        sides.append(points.residuals(batch))
    assert set(jacobians) == {"interior", "terminal", "boundary"}
    for name, jacobian in jacobians.items():
        expected = (sides[0][name] - sides[1][name]) / 2
        found = jacobian @ np.concatenate([step.ravel() for step in steps])
        np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def test_the_residual_has_no_noise_and_no_bias(monkeypatch):
    mixing = np.array([[1.0, 0.5, 0.0], [0.0, 1.0, -0.3], [0.2, 0.0, 0.7]])
    solution = ShotgunModel(heat(diffusion=lambda dw: dw @ mixing), dtype="float64").solution
    monkeypatch.setattr(type(solution), "varying", lambda _, t, x: tf.exp(total(x) + 2 * t))
    t, x = tf.fill((5, 1), np.float64(0.3)), tf.constant(np.linspace(-1, 1, 15).reshape(5, 3))
    found = solution.residuals(exact_generator(solution, t, x))
    rate = 2 + np.sum(mixing.sum(axis=1) ** 2) / 2
    np.testing.assert_allclose(found[0], rate * np.exp(np.sum(x, axis=1) + 0.6), rtol=1e-12)


@given(st.lists(st.floats(0, 1e6), min_size=8, max_size=20), st.integers(1, 4))
def test_points_that_are_chosen_by_their_scores_are_weighted_back(scores, count):
    counted, offsets = np.zeros(len(scores)), (np.arange(2000) + 0.5) / 2000
    for offset in offsets:
        np.add.at(counted, *choose_many(np.array(scores), count, offset))
    np.testing.assert_allclose(counted / len(offsets) / count, 1 / len(scores), rtol=0.06)


@pytest.mark.usefixtures("tiny")
def test_a_step_that_does_not_help_on_fresh_points_is_refused(monkeypatch):
    model = small_model(wave())
    before, solver = model.get_weights(), model.gauss_newton
    with monkeypatch.context() as patch:
        patch.setattr(solver, "_proposals", lambda *_: lambda damping, towards: towards + 3.0)
        refused = solver.iterate(1, 20)
    np.testing.assert_equal(model.get_weights(), before)
    assert min(solver.iterate(number, 20) for number in range(2, 6)) < refused / 2


def test_it_is_chosen_by_the_sizes_and_only_if_the_choice_is_free():
    def is_chosen(pde, optimizer=None, **settings):
        model = ShotgunModel(pde, **settings)
        model.compile(optimizer)
        return rounds_of(model).applies()

    assert is_chosen(wave())
    assert not is_chosen(heat(40))
    assert not is_chosen(wave(), "soap")
    for settings in ({"steps": 3000}, {"memory_limit": 2**22}, {"time_weights": False}):
        assert not is_chosen(wave(), **settings)
    assert not ShotgunModel(wave(), optimizer="soap").may_use_gauss_newton


class WithoutResiduals(ShotgunModel):
    steps_seen = 0

    def train_step(self, data):
        self.steps_seen += self.is_second_order
        return super().train_step(data)

    def loss_blocks(self, estimator, points, step):
        blocks, memory = super().loss_blocks(estimator, points, step)
        return [block._replace(residuals=0 * block.residuals) for block in blocks], memory


def stop_after(epochs, *also):
    stop = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda epoch, _: setattr(stop.model, "stop_training", epoch + 1 == epochs)
    )
    return [stop, *also]


def weights_at_each_epoch(model, *callbacks):
    seen = []
    note = keras.callbacks.LambdaCallback(
        on_epoch_begin=lambda *_: seen.append([w.numpy() for w in model.trainable_weights])
    )
    model.fit(steps_per_epoch=20, callbacks=stop_after(3, note, *callbacks), verbose=0)
    return [np.concatenate([*map(np.ravel, weights)]) for weights in seen]


@pytest.fixture
def unmeasured(monkeypatch):
    monkeypatch.setattr(ShotgunModel, "_measure_error", lambda _: FitError(0.1, 0.1))
    monkeypatch.setattr("keras_shotgun.training.compiling._COMPILING", 1e99)


@pytest.mark.usefixtures("tiny", "unmeasured")
def test_a_subclass_whose_residuals_are_zero_learns_nothing_under_either_optimizer():
    model = WithoutResiduals(wave(), paths=4, random_state=0)
    first, after_soap, after_gauss_newton = weights_at_each_epoch(model)
    assert model.method == "Gauss-Newton" and model.steps_seen == 2
    np.testing.assert_array_equal(after_soap, first)
    np.testing.assert_array_equal(after_gauss_newton, first)


def test_a_step_that_replaces_the_models_own_rules_gauss_newton_out():
    class Own(ShotgunModel):
        def train_step(self, data):
            return {"loss": tf.constant(0.0)}

    model = Own(wave())
    model.compile()
    assert not model.may_use_gauss_newton


@pytest.mark.usefixtures("tiny", "unmeasured")
def test_a_rate_of_zero_holds_the_weights_and_any_other_is_reported():
    model = ShotgunModel(wave(), paths=4, random_state=0)
    rates = keras.callbacks.LearningRateScheduler(lambda epoch, rate: [rate, 0.0, 1e-3][epoch])
    with pytest.warns(RuntimeWarning, match="heeds only a rate of zero"):
        first, after_soap, held = weights_at_each_epoch(model, rates)
    assert np.array_equal(held, after_soap) and not np.array_equal(held, first)
    assert not np.array_equal(np.concatenate([*map(np.ravel, model.trainable_weights)]), held)
    assert int(model.optimizer.iterations) == 60


@misses_tolerance
@pytest.mark.slow
@pytest.mark.usefixtures("tiny", "unmeasured")
def test_soap_starts_afresh_after_a_failure_and_a_stopped_fit_returns_the_best(monkeypatch):
    def measure(model):
        return FitError(*[0.02 if model.plan.is_for_gauss_newton else 0.5] * 2)

    def stop_in_soap(epoch, logs):
        if (model := stop.model).method == "SOAP":
            first_steps.append(model.plan.first_step)
            model.stop_training = True

    monkeypatch.setattr(ShotgunModel, "_measure_error", measure)
    monkeypatch.setattr("keras_shotgun.training.loop.steps_per_epoch", lambda steps: 20)
    first_steps, stop = [], keras.callbacks.LambdaCallback(on_epoch_end=stop_in_soap)
    solver = ShotgunSolver(wave(), paths=4, random_state=0, verbose=0).fit(callbacks=[stop])
    *earlier, last = solver.history_.itertuples()
    assert {row.method for row in earlier} == {"Gauss-Newton"} and last.method == "SOAP"
    assert first_steps == [earlier[-1].step] and solver.method_ == "Gauss-Newton"
    # On one scale, twenty steps of a fresh network are about where the first twenty were.
    assert 0.1 < last.val_loss / earlier[0].val_loss < 10


@misses_tolerance
@pytest.mark.slow
@pytest.mark.usefixtures("tiny")
def test_a_fit_resumes_exactly_and_ends_with_its_best_round(tmp_path, monkeypatch):
    def measure(model):
        """The second round is the best, and the third stalls, so the network is widened."""
        weights.setdefault(step := int(model.progress.numpy()[0]), model(points).numpy())
        is_second = step >= 120 and np.allclose(model(points), weights[120], rtol=1e-6)
        return FitError(*[1e-3 if is_second else 3e-3 if step < 120 else 1.5e-3] * 2)

    def crash(epoch, logs):
        if epoch == 7:
            raise RuntimeError("power cut")

    def fit(*callbacks):
        solver = ShotgunSolver(wave(), tolerance=1e-5, steps=300, random_state=0, verbose=0)
        return solver.fit(callbacks=list(callbacks))

    weights, points = {}, (np.full((3, 1), 0.5, "f"), np.array([[0], [0.5], [1]], "f"))
    monkeypatch.setattr(ShotgunModel, "_measure_error", measure)
    monkeypatch.setattr(SmallNetworkRounds, "iterations", 3)
    monkeypatch.setattr(f"{ROUNDS}._START", 40)
    monkeypatch.setattr("keras_shotgun.training.methods.gauss_newton.LONG_START", 40)
    monkeypatch.setattr("keras_shotgun.training.loop.steps_per_epoch", lambda steps: 20)
    monkeypatch.setattr(SmallNetworkRounds, "first_round", lambda self: [Offer(self.name, 60)])
    widths = []
    note = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: widths.append(dict(note.model.plan.network_options)["width"])
    )
    unbroken = fit(note)
    assert unbroken.history_["step"].tolist() == list(range(20, 301, 20)) and max(widths) == 6
    np.testing.assert_array_equal(unbroken.model_(points), weights[120])
    backup = keras.callbacks.BackupAndRestore(tmp_path)
    with pytest.raises(RuntimeError, match="power cut"):
        fit(backup, keras.callbacks.LambdaCallback(on_epoch_begin=crash))
    resumed = fit(backup)
    assert resumed.history_["val_loss"].tolist() == unbroken.history_["val_loss"].tolist()[7:]
    assert resumed.predict() == unbroken.predict()


@pytest.mark.slow
def test_a_tolerance_is_met_and_a_saved_fit_goes_further(tmp_path):
    pde = heat(
        2,
        terminal=lambda x: ops.cos(x[:, 0]) * ops.cos(2 * x[:, 1]),
        exact=lambda t, x: np.cos(x[:, 0]) * np.cos(2 * x[:, 1]) * np.exp(2.5 * (t[:, 0] - 1)),
    )
    solver = ShotgunSolver(pde, tolerance=2e-4, random_state=0, verbose=0).fit()
    error = solver.error_table(time_steps=10).attrs["rel_l2_error"]
    assert solver.error_ <= 2e-4 and solver.error_ / 3 < error < 3 * solver.error_
    solver.save(tmp_path / "wave.keras")
    loaded = ShotgunSolver.load(tmp_path / "wave.keras", pde)
    loaded.set_params(warm_start=True, tolerance=None, steps=400).fit()
    assert loaded.history_["val_loss"].iloc[-1] < solver.history_["val_loss"].iloc[-1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["burgers_front", "thin_layer", "two_media"])
def test_a_front_or_a_layer_is_resolved(name):
    problem = awkward.PROBLEMS[name]()
    t, x, truth = problem.points()
    found = ShotgunSolver(problem.pde, random_state=0, verbose=0).fit().predict(x, t)
    assert np.abs(found - truth).max() < 3e-3 * np.abs(truth).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["saver_forty_years", "merton_ten_years", "liquidation_in_a_day"])
def test_a_policy_is_found_over_decades_or_without_noise(name):
    problem = decisions.PROBLEMS[name]()
    solver = ShotgunSolver(problem.pde, tolerance=1e-3, random_state=0, verbose=0).fit()
    (truth, _), found = problem.truth(), solver.estimate(paths=512).iloc[0]
    assert found["network"] == pytest.approx(truth, rel=2e-3)
    assert found["low"] <= truth <= found["high"] < found["low"] + 5e-3 * abs(truth)
    best = problem.best(np.zeros((1, 1)), problem.pde.x0[None])
    np.testing.assert_allclose(solver.predict_control(), best, rtol=0.02)


@pytest.mark.usefixtures("tiny")
def test_the_validation_loss_sees_a_payoff_that_few_paths_reach():
    pde = heat(1, x0=0.0, terminal=lambda x: ops.cast(x > 2.0, x.dtype))
    batch = small_model(pde).gauss_newton.batches.for_validation(0)
    pays = batch.tables["terminal"][:, 1] > 2
    assert pays.mean() > 0.3
    assert np.mean(batch.weights["terminal"] * pays) == pytest.approx(0.0228, rel=0.6)
