import signal

import numpy as np
import pandas as pd
import pytest
from closed_forms import heat
from keras import callbacks
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from keras_shotgun import ConvergenceWarning, ShotgunSolver, pdes
from keras_shotgun.callbacks import TrueError

pytestmark = pytest.mark.xdist_group("callbacks")


@pytest.fixture(scope="module")
def trained():
    """Warm starts reuse its compiled step, which keeps these tests quick."""
    pde = pdes.ReactionDiffusion(3)
    return ShotgunSolver(
        pde, steps=1000, paths=16, warm_start=True, random_state=0, verbose=0
    ).fit()


@pytest.fixture
def solver(trained):
    """`trained`, put back as it was after each test, so that their order does not matter."""
    model, attributes = trained.model_, dict(vars(trained))
    optimizer_spec = model.optimizer_spec
    settings, plan, variables = (
        model.settings,
        model.plan,
        model.variables + model.optimizer.variables,
    )
    values = [variable.numpy() for variable in variables]
    yield trained.set_params(steps=100)
    vars(trained).update(attributes)
    model.settings, model.plan, model.optimizer_spec = settings, plan, optimizer_spec
    for variable, value in zip(variables, values, strict=True):
        variable.assign(value)


def weights(solver):
    return np.concatenate([np.ravel(weight) for weight in solver.model_.trainable_weights])


def test_the_history_has_epochs_and_a_steady_validation_loss(trained):
    history = trained.history_
    assert len(history) >= 5 and history["step"].iloc[-1] == 1000
    assert (history["val_loss"] >= 0).all()
    assert history["val_loss"].iloc[-1] < history["val_loss"].iloc[0] / 10
    assert trained.model_.evaluate(verbose=0) == trained.model_.evaluate(verbose=0)


def test_loggers_see_the_true_error(solver, tmp_path):
    loggers = [callbacks.CSVLogger(tmp_path / "log.csv"), callbacks.TensorBoard(tmp_path)]
    solver.fit(callbacks=[*loggers, TrueError()])
    logged, history = pd.read_csv(tmp_path / "log.csv"), solver.history_.tail(5)
    columns = ["epoch", "step", "loss", "val_loss", "true_error"]
    np.testing.assert_allclose(logged[columns], history[columns])
    error = solver.error_table(time_steps=10).attrs["rel_l2_error"]
    assert logged["true_error"].iloc[-1] == pytest.approx(error, rel=0.01)
    events = EventAccumulator(str(tmp_path / "validation")).Reload().Tensors("epoch_loss")
    assert [event.step for event in events] == history["epoch"].tolist()


def test_true_error_needs_an_exact_solution():
    with pytest.raises(ValueError, match="`exact`"):
        ShotgunSolver(heat(exact=None)).fit(callbacks=[TrueError()])


def test_checkpoints_hold_the_best_epoch(solver, tmp_path):
    paths = tmp_path / "best.keras", tmp_path / "best.weights.h5"
    solver.fit(
        callbacks=[
            callbacks.ModelCheckpoint(paths[0], save_best_only=True),
            callbacks.ModelCheckpoint(paths[1], save_best_only=True, save_weights_only=True),
        ]
    )
    best = ShotgunSolver.load(paths[0])
    lowest = solver.history_["val_loss"].tail(5).min()
    assert best.model_.evaluate(verbose=0) == pytest.approx(lowest, rel=1e-4)
    solver.model_.load_weights(paths[1])
    np.testing.assert_array_equal(weights(solver), weights(best))


def test_early_stopping_restores_the_best_weights(solver):
    seen, before = [], len(solver.history_)
    note = callbacks.LambdaCallback(on_epoch_end=lambda *_: seen.append(weights(solver)))
    stop = callbacks.EarlyStopping(min_delta=1, patience=2, restore_best_weights=True)
    solver.fit(callbacks=[note, stop])
    assert len(solver.history_) - before == 3
    assert solver.model_.progress.numpy()[0] == solver.history_["step"].iloc[-1] == 1060
    np.testing.assert_array_equal(weights(solver), seen[0])
    assert not np.array_equal(seen[0], seen[-1])


def test_callbacks_set_the_learning_rate(solver):
    solver.fit(callbacks=[callbacks.ReduceLROnPlateau(factor=0.5, patience=2, min_delta=1)])
    assert float(solver.model_.optimizer.learning_rate) == pytest.approx(8e-3 / 4)
    before = weights(solver)
    solver.fit(callbacks=[callbacks.LearningRateScheduler(lambda epoch: 0.0)])
    np.testing.assert_array_equal(weights(solver), before)


def test_an_interrupt_leaves_a_usable_solver(solver):
    interrupt = callbacks.LambdaCallback(on_epoch_end=lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    with pytest.warns(ConvergenceWarning, match="stopped early, after 20 of 100 steps"):
        solver.fit(callbacks=[interrupt])
    assert solver.predict() == pytest.approx(1.6, rel=0.01)


def test_a_warm_start_that_fails_loses_nothing(solver):
    before = weights(solver)
    with pytest.raises(FloatingPointError):
        solver.fit(callbacks=[callbacks.LearningRateScheduler(lambda epoch: 1e30)])
    np.testing.assert_array_equal(weights(solver), before)
    with pytest.raises(ValueError, match="shots changed"):
        solver.set_params(shots=4).fit()


def test_a_backup_of_another_fit_is_refused(solver, tmp_path):
    solver.fit(callbacks=[callbacks.BackupAndRestore(tmp_path, delete_checkpoint=False)])
    other = ShotgunSolver(pdes.ReactionDiffusion(3, horizon=1.1), paths=16)
    with pytest.raises(ValueError, match="backup is of another fit"):
        other.fit(callbacks=[callbacks.BackupAndRestore(tmp_path)])
