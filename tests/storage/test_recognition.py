"""Stored weights are refused for another equation, but not for one that is written otherwise."""

import pickle

import keras
import numpy as np
import pytest
import tensorflow as tf
from closed_forms import heat, total
from hypothesis import given
from hypothesis import strategies as st
from keras import ops

from keras_shotgun import ShotgunModel, ShotgunSolver, pdes
from keras_shotgun.pilot.fingerprint import differences
from keras_shotgun.problem import adapted

TINY = {"steps": 2, "paths": 4, "random_state": 0, "verbose": 0}
pytestmark = [
    pytest.mark.usefixtures("eager"),
    pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning"),
]


def note(strike=1.2, window=(0.0, 0.0), dim=1, **changes):
    """A digital, whose discount rate is raised within a `window` of time."""

    def source(t, u):
        return (0.05 + ops.cast((t > window[0]) & (t < window[1]), u.dtype)) * u

    functions = {"terminal": lambda x: ops.where(total(x) > strike, 1.0, 0.0), "source": source}
    return heat(dim, **functions | changes)


@pytest.fixture(scope="module")
def changes():
    findings = {dim: ShotgunModel(note(dim=dim)).findings for dim in (1, 20)}
    return lambda pde: differences(adapted(pde, "float32"), findings[pde.dim])


@given(st.floats(2e-3, 1.0), st.sampled_from([-1, 1]))
def test_any_move_of_a_strike_shows(changes, shift, sign):
    assert "terminal" in changes(note(1.2 + sign * shift))


@given(st.floats(0.0, 0.998))
def test_any_short_change_of_a_rate_shows(changes, start):
    assert changes(note(window=(start, start + 2e-3))) == ["source"]


def test_a_strike_shows_in_many_dimensions(changes):
    assert "terminal" in changes(note(1.3, dim=20))


@pytest.mark.parametrize("dim", [1, 20])
def test_other_formulas_for_the_same_functions_are_accepted(changes, dim):
    rewritten = note(
        dim=dim,
        terminal=lambda x: tf.cast(tf.exp(x @ tf.ones((dim, 1)) / 3) > np.exp(0.4), x.dtype),
        source=lambda x, u: u / 20 + 0 * x[:, :1],
        diffusion=lambda t, dw: dw * (ops.cos(t) ** 2 + ops.sin(t) ** 2),
        drift=lambda x: 0 * x,
    )
    assert changes(rewritten) == []


def test_every_way_to_reuse_weights_checks_the_equation(tmp_path):
    backup = keras.callbacks.BackupAndRestore(tmp_path / "backup", delete_checkpoint=False)
    solver, edited = ShotgunSolver(note(), **TINY).fit(callbacks=[backup]), note(1.19)
    solver.save(tmp_path / "note.keras")
    solver.model_.save_weights(tmp_path / "note.weights.h5")
    model = ShotgunModel(edited, paths=4)
    before = model.get_weights()
    for reuse in (
        lambda: ShotgunSolver.load(tmp_path / "note.keras", edited),
        lambda: ShotgunSolver(edited, **TINY).fit(callbacks=[backup]),
        lambda: model.load_weights(tmp_path / "note.weights.h5"),
        lambda: model.load_weights(tmp_path / "note.keras"),
        lambda: solver.set_params(pde=edited, warm_start=True).fit(),
    ):
        with pytest.raises(ValueError, match="in terminal|terminal changed"):
            reuse()
    assert all(map(np.array_equal, model.get_weights(), before))


def test_a_backup_is_refused_for_other_start_points(tmp_path):
    backup = keras.callbacks.BackupAndRestore(tmp_path / "backup", delete_checkpoint=False)
    ShotgunSolver(heat(1), **TINY).fit([[0.0], [1.0]], callbacks=[backup])
    with pytest.raises(ValueError, match="differs in X"):
        ShotgunSolver(heat(1), **TINY).fit([[0.0], [1.5]], callbacks=[backup])


def test_no_pickle_is_written_that_would_not_open():
    solver = ShotgunSolver(pde := pdes.MaxCall(2), **TINY).fit()
    strike, pde.strike = pde.strike, 110.0
    with pytest.raises(ValueError, match="changed since the fit, in terminal"):
        pickle.dumps(solver)
    pde.strike = strike
    assert pickle.loads(pickle.dumps(solver)).predict() == solver.predict()
