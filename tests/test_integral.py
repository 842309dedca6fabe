"""`Integral` against closed forms, and what is refused."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import ops

from keras_shotgun import PDE, InitialValueProblem, ShotgunModel, ShotgunSolver, shotgun_residual
from keras_shotgun.pilot.fingerprint import differences
from keras_shotgun.problem import adapted
from keras_shotgun.terms import Barrier, Integral, Jumps

PARTS = {"diffusion": lambda dw: dw, "terminal": lambda x: x[:, 0] ** 2}


def equation(*terms, dim=1, **parts):
    return PDE.from_functions(dim, 1.0, 0.5, terms=terms, **PARTS | parts)


def near(x, noise):
    return x + 0.5 * noise


def wave(t, x):
    return tf.cos(tf.reduce_sum(x, axis=1, keepdims=True))


def added(pde, plain, x, shots=4000):
    """The estimates of what the terms of `pde` add to the residual of a wave."""
    both = [
        shotgun_residual(p, wave, 0.5, np.array([x]), seed=1, shots=shots) for p in (pde, plain)
    ]
    return (both[0] - both[1]).numpy()[:, 0]


def assert_mean(found, truth):
    assert abs(found.mean() - truth) < 4 * found.std() / len(found) ** 0.5 + 1e-6


REFUSED = {
    "`integrand` must be a function": lambda: Integral(1.0, near, 1),
    "`move` must be a function": lambda: Integral(lambda u_y: u_y, 1.0, 1),
    "`noise_dim` is 0": lambda: Integral(lambda u_y: u_y, near, 0),
    "argument `v`": lambda: equation(Integral(lambda v: v, near, 1)),
    r"integrand` must return shape": lambda: equation(Integral(lambda y: y, near, 2), dim=2),
    "`parameters` has 'y'": lambda: equation(
        Integral(lambda y: y, near, 1), parameters={"y": (0, 1)}
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_faulty_integral_is_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        ShotgunModel(REFUSED[message]())


@settings(max_examples=8)
@given(st.floats(-1, 1), st.integers(1, 4))
def test_an_integrand_that_is_not_linear_has_no_bias(x, dim):
    pde = equation(Integral(lambda u, u_y: u * u_y**2, near, dim), dim=dim)
    found = added(pde, equation(dim=dim), [x] * dim)
    truth = -np.cos(dim * x) * (1 + np.cos(2 * dim * x) * np.exp(-dim / 2)) / 2
    assert_mean(found, truth)
    assert_mean(found[::2] * found[1::2], truth**2)  # as the loss multiplies them


def test_jumps_can_be_written_as_an_integral():
    jumps, integral = Jumps(2.0, near, 1), Integral(lambda u, u_y: -2 * (u_y - u), near, 1)
    truth = added(equation(jumps), equation(), [0.3], shots=4).mean()
    assert truth == pytest.approx(2 * np.cos(0.3) * np.expm1(-1 / 8), rel=1e-4)
    assert_mean(added(equation(integral), equation(), [0.3]), truth)


def test_in_a_forward_problem_it_adds_to_the_reaction():
    def forward(**parts):
        parts |= {"diffusion": lambda dw: dw, "initial": lambda x: x}
        return InitialValueProblem.from_functions(1, 1.0, 0.0, **parts)

    term = Integral(lambda t, u_y: t * u_y, lambda x: x + 1, 0)
    same = forward(reaction=lambda t, x: t * ops.cos(x + 1))
    np.testing.assert_allclose(added(forward(terms=[term]), same, [0.3], 2), 0, atol=1e-9)


def test_it_reads_parameters_and_the_value_beyond_a_barrier():
    term = Integral(lambda y, u_y, k: k * y * u_y, lambda x, k: x + k, 0)
    parts = {"parameters": {"k": (0, 2)}, "drift": lambda k, x: 0 * k * x}
    pde = equation(term, Barrier(lambda x: 1 - x, 7), **parts)
    found = added(pde, equation(**parts), [0.3, 1.5], 2)
    np.testing.assert_allclose(found, -1.5 * 1.8 * 7, rtol=1e-6)


def test_another_integrand_is_another_equation():
    model = ShotgunModel(equation(Integral(lambda u_y: u_y, near, 1)))
    other = adapted(equation(Integral(lambda u: u, near, 1)), "float32")
    assert differences(other, model.findings) == ["terms[0].integrand"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")
def test_the_error_and_the_estimate_follow_a_kernel_of_either_sign(tmp_path):
    def exact(t, x):
        return np.exp((t[:, 0] - 1) * (0.5 + np.exp(-1 / 8))) * np.cos(x[:, 0])

    term = Integral(lambda u_y: u_y, near, 1)
    pde = equation(term, terminal=lambda x: ops.cos(x), exact=exact)
    solver = ShotgunSolver(pde, steps=200, random_state=0, verbose=0).fit()
    error = solver.error_table().attrs["rel_l2_error"]
    assert error < 0.01 and error / 3 < solver.error_ < 3 * error
    row = solver.estimate(paths=4000).iloc[0]
    assert row["low"] < exact(np.zeros((1, 1)), pde.x0[None]) < row["high"] < row["low"] + 2 * error
    solver.save(path := tmp_path / "solver.keras")
    assert ShotgunSolver.load(path, pde).predict() == solver.predict()
