"""Whatever Keras lets people pass takes effect, or is refused with the reason."""

import contextlib
import copy

import keras
import numpy as np
import pytest
import sklearn.exceptions
from closed_forms import heat
from keras import layers, ops, optimizers
from sklearn.base import clone

from keras_shotgun.solver import ShotgunSolver
from keras_shotgun.training.fitting import _for_this_worker
from keras_shotgun.training.model import ShotgunModel

pytestmark = [
    pytest.mark.usefixtures("eager"),
    pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning"),
]
needs_multi = pytest.mark.skipif(not hasattr(optimizers, "MultiOptimizer"), reason="too new")


def network(**options):
    first = layers.Dense(
        4, "tanh", kernel_initializer="ones", bias_initializer="ones", name="first", **options
    )
    return keras.Sequential([keras.Input((2,)), first, layers.Dense(1, kernel_initializer="ones")])


def solver(**settings):
    plain = {"network": network(), "steps": 1, "paths": 4, "schedule": None, "random_state": 0}
    return ShotgunSolver(heat(1), verbose=0, **plain | settings)


def weights(fitted):
    return np.concatenate([np.ravel(weight) for weight in fitted.model_.trainable_weights])


def after(optimizer, **settings):
    return weights(solver(optimizer=optimizer, **settings).fit())


class Halving(optimizers.schedules.LearningRateSchedule):
    def __call__(self, step):
        return 0.01 * 0.5 ** ops.cast(step, "float32")


class Wave(layers.Layer):
    def call(self, x):
        return ops.sin(x)


def swish(x):
    return x * ops.sigmoid(2 * x)


def test_a_regularizer_adds_its_gradient():
    plain = after(optimizers.SGD(0.01))
    penalised = after(
        optimizers.SGD(0.01), network=network(kernel_regularizer=keras.regularizers.L2(3.0))
    )
    np.testing.assert_allclose(plain - penalised, [0.01 * 2 * 3] * 8 + [0] * 9, atol=1e-6)


def test_what_a_residual_cannot_bear_is_named():
    with pytest.raises(ValueError, match="activity_regularizer"):
        solver(network=network(activity_regularizer="l2")).fit()
    for layer in (layers.Dropout(0.5), layers.BatchNormalization()):
        with pytest.warns(UserWarning, match="as in inference"):
            solver(network=keras.Sequential([layer, layers.Dense(1)])).fit()


@pytest.mark.parametrize(
    "build",
    [
        lambda: optimizers.LossScaleOptimizer(optimizers.SGD(0.01)),
        lambda: optimizers.SGD(0.01, loss_scale_factor=64.0),
        lambda: optimizers.SGD(lambda: 0.01),
        lambda: optimizers.SGD(Halving()),
    ],
)
def test_scaled_losses_and_rates_in_code_step_like_plain_descent(build):
    np.testing.assert_allclose(after(build()), after(optimizers.SGD(0.01)), rtol=1e-5)


def test_a_schedule_in_code_survives_a_pickle_and_spoils_no_saved_solution(tmp_path):
    fitted = solver(optimizer=optimizers.SGD(Halving(), momentum=0.9), warm_start=True).fit()
    fitted.save(tmp_path / "solver.keras")
    with pytest.warns(UserWarning, match="solution is whole"):
        assert ShotgunSolver.load(tmp_path / "solver.keras", heat(1)).predict() == fitted.predict()
    np.testing.assert_array_equal(weights(copy.deepcopy(fitted).fit()), weights(fitted.fit()))
    assert float(fitted.model_.optimizer.learning_rate) == pytest.approx(0.0025)


@needs_multi
@pytest.mark.parametrize("by_function", [False, True])
def test_a_multi_optimizer_moves_each_layer_at_its_own_rate(by_function):
    moving, still = optimizers.SGD(0.01), optimizers.SGD(0.0)
    chooser = optimizers.OptimizerMap(moving, {".*first.*": still})
    multiple = optimizers.MultiOptimizer((lambda v: chooser(v)) if by_function else chooser)
    found, plain = (
        after(multiple, schedule="cosine"),
        after(optimizers.SGD(0.01), schedule="cosine"),
    )
    np.testing.assert_allclose(found, [1] * 12 + list(plain[12:]), rtol=1e-6)
    assert not moving.built and (plain[:12] != 1).all()


@pytest.mark.parametrize("by_name", [False, True])
def test_exclusions_from_weight_decay_survive_copies_and_files(by_name, tmp_path):
    own, optimizer = network(), optimizers.SGD(1e-9, weight_decay=1e8)
    optimizer.exclude_from_weight_decay(*((None, ["bias"]) if by_name else ([own.weights[1]],)))
    fitted = solver(network=own, optimizer=optimizer, warm_start=True).fit()
    fitted.save(tmp_path / "solver.keras")
    loaded = ShotgunSolver.load(tmp_path / "solver.keras", heat(1))
    for continued in (loaded, copy.deepcopy(fitted), fitted):
        np.testing.assert_allclose(weights(continued.fit())[:12], [0.81] * 8 + [1] * 4, rtol=1e-5)


def test_a_warm_start_takes_a_new_optimizer_and_seed_but_no_new_network():
    fitted = solver(optimizer=optimizers.SGD(0.01), warm_start=True).fit()
    before = weights(fitted)
    np.testing.assert_array_equal(
        weights(fitted.set_params(optimizer=optimizers.SGD(0.0)).fit()), before
    )
    fitted.set_params(optimizer=optimizers.SGD(1.0, clipvalue=1e-4), random_state=5).fit()
    assert np.abs(weights(fitted) - before).max() == pytest.approx(1e-4, rel=0.01)
    assert int(fitted.model_.seed) == 5
    with pytest.raises(ValueError, match="network changed"):
        fitted.set_params(network=network(use_bias=False)).fit()


def test_a_functional_network_with_operations_and_own_layers_is_copied_and_saved(tmp_path):
    rows = keras.Input((2,))
    hidden = layers.Dense(2, swish)(rows)
    own = keras.Model(rows, layers.Dense(1)(ops.sin(hidden) + Wave()(rows)))
    fitted = clone(solver(network=own, optimizer=optimizers.SGD(0.0), scaling=False)).fit()
    expected = own(np.array([[0.0, 0.5]]))[0]
    assert fitted.predict() == pytest.approx(expected) and copy.deepcopy(
        fitted
    ).predict() == pytest.approx(expected)
    fitted.save(tmp_path / "solver.keras")
    with keras.saving.custom_object_scope({"Wave": Wave, "swish": swish}):
        assert ShotgunSolver.load(tmp_path / "solver.keras", heat(1)).predict() == pytest.approx(
            expected
        )
    with pytest.raises(TypeError, match="custom_object_scope"):
        ShotgunSolver.load(tmp_path / "solver.keras", heat(1))


def test_scikit_learns_error_is_ours():
    with pytest.raises(sklearn.exceptions.NotFittedError):
        solver().predict()


def test_an_interrupt_averages_the_weights_ends_the_callbacks_and_keeps_the_backup(tmp_path):
    def interrupt(epoch, logs):
        if epoch == 1:
            raise KeyboardInterrupt

    ended = []
    hooks = keras.callbacks.LambdaCallback(on_epoch_begin=interrupt, on_train_end=ended.append)
    model = ShotgunModel(heat(1), network=network(), paths=4, schedule=None)
    seen = []
    note = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda *_, **__: seen.append(model.get_weights()[-1])
    )
    model.compile(optimizers.SGD(0.1, use_ema=True, ema_momentum=1.0), steps_per_execution=1)
    with pytest.raises(KeyboardInterrupt):
        model.fit(
            epochs=3,
            steps_per_epoch=2,
            verbose=0,
            callbacks=[keras.callbacks.BackupAndRestore(tmp_path), note, hooks],
        )
    # With a momentum of one, the average stays at the first step's weights.
    assert model.get_weights()[-1] == seen[0] != seen[1]
    assert "val_loss" in ended[0] and (tmp_path / "latest.weights.h5").exists()


def test_other_workers_write_nothing():
    names = ["CSVLogger", "TensorBoard", "ModelCheckpoint", "OrbaxCheckpoint", "EarlyStopping"]
    kinds = [getattr(keras.callbacks, name) for name in names if hasattr(keras.callbacks, name)]
    given = [object.__new__(kind) for kind in kinds]
    assert _for_this_worker(given, chief=False) == given[-1:]
    assert _for_this_worker(given, chief=True) == given


class TestResuming:
    """Three epochs of four steps, two to a call."""

    def run(self, folder, crash_at=None, save_freq="epoch", **settings):
        def crash(batch, logs):
            if model.progress.numpy()[0] == crash_at:
                raise RuntimeError("power cut")

        plain = {"optimizer": "sgd", "learning_rate": 0.01, "random_state": 0, "paths": 4}
        model = ShotgunModel(heat(1), network=network(), **plain | settings)
        model.compile(steps_per_execution=2)
        backup = keras.callbacks.BackupAndRestore(folder, save_freq, double_checkpoint=True)
        hooks = [backup, keras.callbacks.LambdaCallback(on_train_batch_end=crash)]
        with pytest.raises(RuntimeError) if crash_at else contextlib.nullcontext():
            model.fit(epochs=3, steps_per_epoch=4, callbacks=hooks, verbose=0)
        return model

    @pytest.mark.parametrize(
        ("crash_at", "save_freq", "cut", "epochs"),
        [
            (6, 2, None, [1, 2]),
            (8, 2, None, [2]),
            (10, "epoch", "training_metadata.json", [2]),
            (10, "epoch", "latest.weights.h5", [1, 2]),
        ],
    )
    def test_it_ends_like_an_unbroken_fit(self, crash_at, save_freq, cut, epochs, tmp_path):
        self.run(tmp_path, crash_at, save_freq)
        if cut:
            (tmp_path / cut).write_bytes((tmp_path / cut).read_bytes()[:7])
        resumed, unbroken = (self.run(tmp_path, None, save_freq) for _ in range(2))
        assert resumed.history.epoch == epochs and all(resumed.history.history["loss"])
        assert (
            resumed.history.history["val_loss"] == unbroken.history.history["val_loss"][epochs[0] :]
        )

    def test_a_new_rate_takes_effect_and_other_changes_are_refused(self):
        folder = "ram://backups/changed"
        self.run(folder, 6)
        for name, value in {"random_state": 1, "shots": 4, "optimizer": "adam"}.items():
            with pytest.raises(ValueError, match=f"differs in {name}"):
                self.run(folder, **{name: value})
        resumed = self.run(folder, learning_rate=1e-4)
        assert resumed.history.epoch == [1, 2]
        assert float(resumed.optimizer.learning_rate) == pytest.approx(1e-4)
