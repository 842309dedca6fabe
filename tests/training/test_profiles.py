"""Least squares for the profiles, against closed forms and dense linear algebra."""

from unittest import mock

import keras
import numpy as np
import pytest
import tensorflow as tf
from closed_forms import heat, total
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import ops
from problems import bounded, coupled

from keras_shotgun import PDE, ShotgunModel, ShotgunSolver, pdes
from keras_shotgun.basics import Stream
from keras_shotgun.curves import Curve
from keras_shotgun.domains import Box
from keras_shotgun.terms import Barrier, Jumps
from keras_shotgun.training import least_squares, profile_solver
from keras_shotgun.training.methods.profiles import Profiles
from keras_shotgun.training.profile_rows import Linearisation


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([10, 1200]))
def test_conjugate_gradients_solve_the_ridge_regression(seed, together):
    rng, shape = np.random.default_rng(seed), (3, 4, 2)
    factors = [(rng.normal(size=(90, 12)), rng.normal(size=(90, 2))) for _ in range(2)]
    matrix = sum(a[:, :, None] * c[:, None] for a, c in factors).reshape(90, -1)
    batch = [least_squares.Rows(factors, matrix @ rng.normal(size=24))]
    ridge = rng.uniform(1e-4, 1e-3, shape)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(least_squares, "_MOST_TOGETHER", together)
        precondition = least_squares.Preconditioner(batch, ridge)
    found = least_squares.solve(batch, np.zeros(shape), ridge, precondition, 0.0)[0]
    normal = matrix.T @ matrix + np.diag(ridge.ravel())
    expected = np.linalg.solve(normal, matrix.T @ batch[0].target)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-4)


def waves(x):
    return total(ops.sin(x * np.array([0.7, 1.3])))


LINEARISED = {
    "a nonlinear source": lambda: heat(
        2, terminal=waves, source=lambda u, grad_u: ops.sin(u) + total(grad_u**2)
    ),
    "kinks on prices": lambda: coupled.option_book(3, 2),
    "a barrier": lambda: heat(2, terminal=waves, terms=[Barrier(lambda x: 3 - total(x), 0.5)]),
    "a flux": lambda: bounded.cooled_rod().pde,
}


@pytest.mark.parametrize("name", LINEARISED)
def test_the_rows_are_the_residuals_derivatives(name):
    model = ShotgunModel(LINEARISED[name](), dtype="float64", steering=False, random_state=0)
    inputs = Profiles(model, None)._with_shots(model.solution.inputs)
    problem, stream = Linearisation(model, inputs, None), Stream.start(0, 0, tf.range(4))
    weights, change = 0.1 * np.random.default_rng(0).normal(size=(2, 6, inputs.plan.taps, 3))
    here, ahead, behind = (
        problem.rows(weights + h * change, stream, 1, 1) for h in (0, 1e-4, -1e-4)
    )
    for rows, up, down in zip(here, ahead, behind, strict=True):
        rise = up.times(weights + 1e-4 * change) - up.target
        rise -= down.times(weights - 1e-4 * change) - down.target
        np.testing.assert_allclose(
            rows.times(change), rise / 2e-4, atol=1e-3 * abs(rise / 2e-4).max()
        )


@pytest.fixture(scope="module")
def solved():
    return ShotgunSolver(coupled.spinning(4), random_state=0, verbose=0).fit()


def assert_known_error(solver, bound):
    table = solver.error_table(time_steps=20).attrs
    assert table["unexplained"] < bound and 1 / 3 < solver.error_ / table["rel_l2_error"] < 3


@pytest.mark.xdist_group("solved")
def test_a_sum_of_curves_is_solved_without_a_training_step(solved):
    assert solved.plan_.profiles == 4 and solved.method_ == "profiles"
    assert solved.history_[["step", "method"]].values.tolist() == [[0, "profiles"]]
    assert_known_error(solved, 2e-5)


@pytest.mark.xdist_group("solved")
def test_profiles_are_saved_with_their_own_taps_and_exported(solved, tmp_path):
    pde, x = solved.pde, np.random.default_rng(0).normal(size=(5, 4)).astype("float32") / 2
    solved.save(tmp_path / "solver.keras")
    # The same function, whose graph has other taps.
    rewritten = coupled.brownian(
        4, drift=pde.drift, terminal=lambda x: ops.log(ops.exp(pde.terminal(x)))
    )
    loaded = ShotgunSolver.load(tmp_path / "solver.keras", rewritten)
    np.testing.assert_array_equal(loaded.predict(x, 0.5), solved.predict(x, 0.5))
    loaded.export(tmp_path / "1")
    exported = tf.saved_model.load(str(tmp_path / "1"))
    served = exported.serve(tf.fill([5], 0.5), x)
    np.testing.assert_allclose(served["u"], pde.exact(0.5 + 0 * x[:, :1], x), atol=1e-4)


def with_jumps():
    numbers = np.linspace(0.5, 1.5, 4)

    def exact(t, x):
        rates = numbers**2 / 2 - np.expm1(-(numbers**2) / 8)
        return np.sum(np.exp(rates * (t - 1)) * np.sin(x * numbers), axis=1)

    jumps = Jumps(1.0, lambda x, noise: x + 0.5 * noise, 1)
    return coupled.brownian(
        4, terminal=lambda x: total(ops.sin(x * numbers)), terms=[jumps], exact=exact
    )


def poisson():
    return PDE.from_functions(
        4, None, domain=Box(-1.0, 1.0),
        diffusion=lambda dw: 2**0.5 * dw,
        source=lambda x: total(ops.exp(x)),
        boundary=lambda x: total(ops.exp(x) + x),
        exact=lambda t, x: np.sum(np.exp(x) + x, axis=1),
    )  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "settings", "bound"),
    [
        (lambda: coupled.option_book(5, 6), {}, 1e-4),
        (lambda: coupled.dense_regulator(6), {}, 1e-4),
        (lambda: pdes.HJB(30), {}, 1e-4),
        (with_jumps, {"optimizer": "soap"}, 2e-3),
        (poisson, {"optimizer": "soap"}, 1e-4),
        (lambda: coupled.chain(40), {"memory_limit": 2**23}, 1e-3),
        (lambda: coupled.waves(6), {"tolerance": 1e-7, "dtype": "float64"}, 3e-7),
    ],
    ids=["kinks", "nonlinear", "radial", "jumps", "a domain", "little memory", "a tolerance"],
)
def test_profiles_are_accurate_and_know_it(build, settings, bound, monkeypatch):
    # Riccati's equation would solve the regulator before least squares could.
    monkeypatch.setattr("keras_shotgun.pilot.survey.with_quadratic", lambda equation, _: equation)
    solver = ShotgunSolver(build(), random_state=0, verbose=0, **settings).fit()
    assert solver.plan_.profiles
    assert_known_error(solver, bound)


@pytest.mark.slow
def test_the_network_learns_what_profiles_leave_and_a_broken_fit_resumes(tmp_path):
    numbers = np.arange(1, 5) / 2

    def exact(t, x):
        each = np.exp(numbers**2 * (t - 1) / 2) * np.sin(x * numbers)
        widening = 1 + numbers**2 * (1 - t)
        return each.sum(1) + np.prod(
            np.exp(-((x * numbers) ** 2) / widening / 2) / widening**0.5, 1
        )

    def terminal(x):
        return total(ops.sin(x * numbers)) + ops.exp(-total((x * numbers) ** 2) / 2)

    def fit(*callbacks):
        pde = coupled.brownian(4, terminal=terminal, exact=exact)
        return ShotgunSolver(pde, steps=400, random_state=0, verbose=0).fit(callbacks=callbacks)

    def crash(epoch, logs):
        if epoch == 4:
            raise RuntimeError("crash")

    whole = fit(keras.callbacks.ModelCheckpoint(tmp_path / "last.keras"))
    assert whole.plan_.profiles and float(whole.model_.solution.profiles.gain) > 0
    assert_known_error(whole, 0.01)
    assert ShotgunSolver.load(tmp_path / "last.keras", whole.pde).predict() == whole.predict()
    backup = keras.callbacks.BackupAndRestore(str(tmp_path / "backup"))
    with pytest.raises(RuntimeError, match="crash"):
        fit(backup, keras.callbacks.LambdaCallback(on_epoch_end=crash))
    assert fit(backup).predict() == pytest.approx(whole.predict(), abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")
def test_profiles_that_do_not_fit_leave_no_trace(monkeypatch):
    monkeypatch.setattr(Profiles, "is_worthwhile", lambda self: applies)
    answers = []
    for applies in (True, False):
        with mock.patch.object(profile_solver, "solve", wraps=profile_solver.solve) as solve:
            solver = ShotgunSolver(
                pdes.AnisotropicHJB(6), steps=100, random_state=0, verbose=0
            ).fit()
        assert solve.called == applies
        answers.append((solver.plan_.profiles, solver.predict()[0]))
    assert answers[0] == answers[1]


@pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")
def test_a_fit_that_is_stopped_returns_the_profiles_that_it_has_found(monkeypatch):
    """Ctrl-C comes at the second degree. The first has solved this equation already."""

    def interrupted(self, basis, start):
        if basis.degree:
            raise KeyboardInterrupt
        return iterate(self, basis, start)

    iterate, calls = profile_solver.ProfileSolver._iterate, []
    monkeypatch.setattr(profile_solver.ProfileSolver, "_iterate", interrupted)
    monkeypatch.setattr(profile_solver.ProfileSolver, "_is_over", lambda *_: False)
    end = keras.callbacks.LambdaCallback(on_train_end=lambda _: calls.append("end"))
    solver = ShotgunSolver(coupled.waves(4), random_state=0, verbose=0).fit(callbacks=[end])
    assert calls == ["end"] and solver.method_ == "profiles"
    assert solver.predict() == pytest.approx(
        solver.pde.exact(np.zeros((1, 1)), solver.pde.x0[None]), abs=1e-3
    )


def test_a_long_table_in_time_keeps_the_taps():
    rate = Curve(np.linspace(0, 1, 100), np.linspace(0.02, 0.03, 100))
    mixing = np.random.default_rng(0).normal(size=(6, 5)) / 2
    pde = heat(
        6, terminal=lambda x: total(ops.softplus(x @ mixing)), source=lambda t, u: rate(t) * u
    )
    assert ShotgunModel(pde).plan.taps == 5
