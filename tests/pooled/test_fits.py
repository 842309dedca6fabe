"""Fits by the pooled network, against quadrature and Monte Carlo."""

import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
from exported import assert_exported_alike
from keras import ops
from pooled_models import TINY, claim

from keras_shotgun import ConvergenceWarning, ShotgunSolver, pdes
from keras_shotgun.terms import EarlyExercise
from keras_shotgun.training.methods import PooledRounds

pytestmark = pytest.mark.slow


def test_a_default_fit_of_a_maximum_is_accurate_knows_it_and_is_served(tmp_path):
    pde = pdes.MaxCall(dim=20, volatility=np.linspace(0.15, 0.3, 20))
    solver = ShotgunSolver(pde, random_state=0, verbose=0).fit()
    table = solver.error_table(time_steps=10).attrs
    assert solver.method_ == "pooled" and table["unexplained"] < 1.5e-3
    assert solver.error_ / 3 < table["rel_l2_error"] < 3 * solver.error_
    assert table["gradient_rel_l2_error"] < 1e-2
    found, truth = solver.estimate().iloc[0], pde.exact(np.zeros((1, 1)), pde.x0[None])[0]
    assert found["low"] < truth < found["high"] and found["reliable"]
    solver.save(tmp_path / "maximum.keras")
    assert ShotgunSolver.load(tmp_path / "maximum.keras").predict() == solver.predict()
    assert_exported_alike(solver, tmp_path)
    solver.export(tmp_path / "served")
    serve = tf.saved_model.load(tmp_path / "served").signatures["serving_default"]
    served = serve(t=tf.zeros((1,)), x=tf.constant(pde.x0[None], "float32"))
    np.testing.assert_allclose(served["u"], solver.predict(), rtol=1e-5)
    hessian = solver.predict_hessian()[0]
    assert np.all(np.diag(hessian) > 0) and np.allclose(hessian, hessian.T, atol=1e-6)


def test_a_bermudan_call_on_five_assets_has_its_published_price():
    """Andersen and Broadie (2004) bound it by 26.109 and 26.292."""
    plain = pdes.MaxCall(dim=5, horizon=3.0)
    pde = pdes.MaxCall(
        dim=5, horizon=3.0, terms=[EarlyExercise(plain.terminal, np.arange(1, 10) / 3)]
    )
    solver = ShotgunSolver(pde, steps=800, tolerance=5e-3, random_state=0, verbose=0).fit()
    assert solver.method_ == "pooled" and 26.08 < solver.predict()[0] < 26.292


@pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")
def test_a_fit_resumes_exactly_within_a_small_memory(tmp_path, monkeypatch):
    def crash(epoch, logs):
        if epoch == 3:
            raise RuntimeError("power cut")

    def fit(*callbacks):
        settings = {"tolerance": 1e-5, "steps": 420, "memory_limit": 2**22}
        return ShotgunSolver(claim(), random_state=0, verbose=0, **settings).fit(
            callbacks=[*callbacks]
        )

    monkeypatch.setattr(PooledRounds, "sizes", TINY)
    unbroken, backup = fit(), keras.callbacks.BackupAndRestore(tmp_path)
    assert unbroken.method_ == "pooled" and unbroken.model_.gauss_newton.batches.pieces > 1
    with pytest.raises(RuntimeError, match="power cut"):
        fit(backup, keras.callbacks.LambdaCallback(on_epoch_begin=crash))
    resumed = fit(backup)
    assert resumed.history_["val_loss"].tolist() == unbroken.history_["val_loss"].tolist()[3:]
    assert resumed.predict() == unbroken.predict()
    # Any other optimizer trains the same network further, by random shots.
    resumed.set_params(warm_start=True, tolerance=None, steps=20, optimizer="soap").fit()
    assert resumed.plan_.is_pooled and resumed.predict() != unbroken.predict()
    assert resumed.predict() == pytest.approx(unbroken.predict(), rel=0.02)


def test_a_system_with_a_parameter_has_each_unknown_to_its_own_size():
    """The second unknown is a thousandth of the first's integral over the time left."""

    def terminal(x, slope):
        return ops.prod(ops.cos(slope * x), axis=1, keepdims=True) * np.array([1.0, 0.0])

    pde = claim(
        terminal,
        x0=0.0,
        diffusion=lambda dw: dw,
        source=lambda u: -u[:, :1] * np.array([0.0, 1e-3]),
        unknowns=2,
        parameters={"slope": (0.4, 0.6)},
    )
    solver = ShotgunSolver(pde, steps=600, tolerance=1e-3, random_state=0, verbose=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        found = solver.fit().predict(parameters={"slope": 0.45})
    assert solver.method_ == "pooled"
    np.testing.assert_allclose(
        np.ravel(found), np.exp(-3 * 0.45**2) * np.array([1, 1e-3]), rtol=3e-3
    )
