import copy
import tracemalloc

import keras
import numpy as np
import pandas as pd
import pytest
from closed_forms import heat, total
from keras import ops
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.utils.validation import check_is_fitted

from keras_shotgun import ConvergenceWarning, ExtrapolationWarning, ShotgunSolver

POINTS = np.random.default_rng(0).standard_normal((7, 10))


def test_values_and_gradients_match_the_exact_solution(fitted):
    t, exact = np.full((7, 1), 0.5), fitted.pde.exact
    np.testing.assert_allclose(fitted.predict(POINTS, t=0.5), exact(t, POINTS), rtol=3e-3)
    slopes = [(exact(t, POINTS + s) - exact(t, POINTS - s)) / 2e-5 for s in 1e-5 * np.eye(10)]
    np.testing.assert_allclose(
        fitted.predict_gradient(POINTS, 0.5), np.transpose(slopes), atol=0.01
    )


def test_points_and_times_come_in_many_forms(fitted):
    expected = fitted.predict(POINTS, 0.5)
    assert expected.shape == (7,)
    for X, t in [(POINTS.tolist(), [0.5] * 7), (pd.DataFrame(POINTS), pd.Series([0.5] * 7))]:
        np.testing.assert_array_equal(fitted.predict(X, t), expected)
    np.testing.assert_allclose(fitted.predict(POINTS[0], 0.5), expected[:1], rtol=1e-6)
    assert fitted.predict() == fitted.predict(np.zeros(10))
    assert fitted.predict_gradient(np.empty((0, 10))).shape == (0, 10)


@pytest.mark.parametrize(
    ("X", "t", "message"),
    [
        (np.zeros((2, 3)), 0, r"`X`.*\(n, 10\)"),
        (np.full(10, np.nan), 0, "`X` must be finite"),
        (np.full(10, 1e200), 0, "not finite at row 0"),
        ("abc", 0, "`X` must hold real numbers"),
        (None, 1.5, r"`t` must lie in \[0, 1\]"),
        (None, -0.1, r"`t` must lie in \[0, 1\]"),
        (POINTS, [0, 1], "`t` must be a number or 7"),
    ],
)
def test_a_bad_query_is_refused(fitted, X, t, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted.predict(X, t)


@pytest.mark.parametrize(
    "method", ["predict", "predict_gradient", "estimate", "error_table", "score"]
)
def test_an_unfitted_solver_says_so(method):
    with pytest.raises(ValueError, match="Call `fit` first"):
        getattr(ShotgunSolver(heat()), method)()


def test_a_million_rows_go_through_in_batches(fitted):
    X = np.resize(POINTS.astype("float32"), (10**6, 10))
    tracemalloc.start()
    values = fitted.predict(X, 0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2
    np.testing.assert_allclose(values, np.resize(fitted.predict(POINTS, 0.5), 10**6), rtol=1e-5)


def test_only_far_points_raise_a_warning(fitted):
    rng = np.random.default_rng(1)
    t = rng.random(10_000)
    fitted.predict(rng.standard_normal((10_000, 10)) * np.sqrt(0.09 + 2 * t)[:, None], t)
    for far in (np.full(10, 3.0), 20 * np.eye(10)[0]):
        with pytest.warns(ExtrapolationWarning, match=r"1 of 1 points.*`spread`.*`fit\(X\)`"):
            fitted.predict(far)


def test_the_error_table_agrees_with_an_independent_sample(fitted, tmp_path):
    table = fitted.error_table(tmp_path / "new" / "errors.csv", paths=2000, time_steps=2)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "new" / "errors.csv"), table)
    assert table["t"].tolist() == [0, 0.5, 1]
    x = np.random.default_rng(0).standard_normal((2000, 10)) * np.sqrt(1.09)
    truth = fitted.pde.exact(np.full((2000, 1), 0.5), x)
    for column, guess in [("rel", fitted.predict(x, 0.5)), ("terminal_rel", fitted.pde(x))]:
        expected = np.linalg.norm(guess - truth) / np.linalg.norm(truth)
        assert table[f"{column}_l2_error"][1] == pytest.approx(expected, rel=0.25)
    assert table.attrs["rel_l2_error"] < table.attrs["constant_rel_l2_error"] / 50
    assert len(fitted.error_table()) == 101


@pytest.mark.slow
def test_a_float64_fit_shows_progress_and_changes_no_global_setting(capsys):
    solver = ShotgunSolver(heat(exact=None), steps=300, dtype="float64", random_state=0).fit()
    assert "step 300 of 300" in capsys.readouterr().out
    assert keras.config.floatx() == keras.config.dtype_policy().name == "float32"
    assert solver.predict().dtype == solver.predict_gradient().dtype == np.float64
    assert solver.predict() == pytest.approx(3.75, rel=2e-3)
    assert list(solver.error_table(time_steps=2)) == ["t", "residual_mean", "residual_rms"]


@pytest.mark.slow
def test_a_diverged_fit_is_an_error_and_leaves_no_solver():
    solver = ShotgunSolver(
        heat(source=lambda u: ops.exp(u / 9)), optimizer="sgd", learning_rate=1e6
    )
    with pytest.raises(FloatingPointError, match="lower `learning_rate`"):
        solver.set_params(verbose=0).fit(callbacks=[keras.callbacks.TerminateOnNaN()])
    assert not hasattr(solver, "model_")


def test_an_unconverged_fit_and_an_untrained_gradient_are_reported():
    pde = heat(diffusion=lambda dw: dw * np.array([1.0, 1, 0]), terminal=lambda x: total(x**3))
    with pytest.warns(ConvergenceWarning, match="has not converged"):
        solver = ShotgunSolver(pde, steps=3, optimizer="sgd", random_state=0, verbose=0).fit()
    with pytest.warns(ExtrapolationWarning, match=r"Coordinates \[2\]"):
        solver.predict_gradient()


def test_parameters_clone_and_repr(fitted):
    assert (
        repr(fitted) == "ShotgunSolver(HJB(dim=10, horizon=1.0, spread=0.3), "
        "steps=600, random_state=0, verbose=0)"
    )
    check_is_fitted(fitted)
    twin = clone(fitted)
    assert repr(twin) == repr(fitted) and not hasattr(twin, "model_")
    assert twin.set_params(shots=8).get_params()["shots"] == 8
    with pytest.raises(ValueError, match="no parameter 'shoots'"):
        twin.set_params(shoots=8)
    assert copy.deepcopy(fitted).predict() == fitted.predict()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")
def test_grid_search_in_joblib_workers_prefers_the_longer_fit():
    starts = np.random.default_rng(0).uniform(-1, 1, (40, 3))
    solver = ShotgunSolver(heat(exact=None), optimizer="adam", random_state=0, verbose=0)
    split = [(np.arange(30), np.arange(30, 40))]
    search = GridSearchCV(solver, {"steps": [20, 500]}, cv=split, n_jobs=2, refit=False).fit(starts)
    short, long = search.cv_results_["mean_test_score"]
    assert short < 3 * long < 0


def test_a_fit_knows_its_own_error(fitted):
    truth = fitted.error_table(paths=400, time_steps=20).attrs["rel_l2_error"]
    assert truth / 2 < fitted.error_ < 2 * truth
