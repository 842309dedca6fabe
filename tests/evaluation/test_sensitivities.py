import numpy as np
import pytest

from keras_shotgun import ShotgunSolver
from keras_shotgun.evaluation import hessian

X, STEP = np.random.default_rng(0).normal(size=(3, 10)), 0.02


def test_the_hessian_is_the_change_of_the_gradient_whatever_the_batches(fitted, monkeypatch):
    def change(step):
        return fitted.predict_gradient(X + step, 0.5) - fitted.predict_gradient(X - step, 0.5)

    differences = np.stack([change(step) for step in STEP * np.eye(10)], axis=1) / (2 * STEP)
    np.testing.assert_allclose(fitted.predict_hessian(X, 0.5), differences, atol=1e-4)
    monkeypatch.setattr(hessian, "rows_in_memory", lambda *_: 7)
    diagonal = fitted.predict_hessian(X, 0.5, diagonal=True)
    np.testing.assert_allclose(diagonal, np.einsum("nii->ni", differences), atol=1e-4)


def test_the_derivative_in_time_is_that_of_the_exact_solution(fitted):
    t = np.full((3, 1), 0.5)
    truth = (fitted.pde.exact(t + STEP, X) - fitted.pde.exact(t - STEP, X)) / (2 * STEP)
    np.testing.assert_allclose(fitted.predict_gradient(X, t, wrt="t"), truth.ravel(), rtol=0.02)


def test_hessians_over_the_memory_limit_are_refused(saved):
    with pytest.raises(ValueError, match="`memory_limit`.*`diagonal=True`"):
        ShotgunSolver.load(saved).predict_hessian(np.zeros(10), np.linspace(0, 1, 3 * 10**6))


def test_an_equation_without_parameters_refuses_them(fitted):
    with pytest.raises(ValueError, match="'vol'.*It has none"):
        fitted.predict(parameters={"vol": 0.2})
