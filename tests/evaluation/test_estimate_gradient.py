"""Corrected derivatives and the gradient's error, against closed forms."""

import numpy as np
import pytest
from keras import ops
from scipy import special

from keras_shotgun import PDE, ConvergenceWarning, ShotgunSolver
from keras_shotgun.terms import Barrier
from keras_shotgun.training.controller import Goal, Round, counted_share

NOISES, WAVE = np.array([0.5, 0.8, 1.1]), np.array([1.0, 0.7, -0.4])
START = np.array([0.3, 0.2, -0.1])


def wave(t, x, noises=NOISES, wave=WAVE):
    return np.sin(x @ wave) * np.exp(-np.sum((noises * wave) ** 2) / 2 * (1 - t))


def slope(function, at):
    steps = 1e-6 * np.eye(np.size(at))
    return np.array([function(at + step) - function(at - step) for step in steps]).ravel() / 2e-6


@pytest.fixture(scope="module")
def rough():
    """A short fit, whose derivatives have errors to correct."""
    pde = PDE.from_functions(
        3, 1.0, START, 0.3,
        diffusion=lambda dw, noises: noises * dw,
        terminal=lambda x, wave: ops.sin(ops.sum(x * wave, axis=1)),
        constants={"noises": NOISES, "wave": WAVE},
    )  # fmt: skip
    return ShotgunSolver(pde, steps=160, features=False, random_state=0, verbose=0).fit()


pytestmark = [
    pytest.mark.xdist_group("rough"),
    pytest.mark.filterwarnings("ignore:.*has not converged"),
]
TRUTHS = {
    "x": slope(lambda x: wave(0, x), START),
    "t": slope(lambda t: wave(t, START), np.zeros(1)),
    "noises": slope(lambda noises: wave(0, START, noises), NOISES),
    "wave": slope(lambda direction: wave(0, START, wave=direction), WAVE),
}


@pytest.mark.parametrize(
    "wrt", ["x", "t", *(pytest.param(k, marks=pytest.mark.slow) for k in ("noises", "wave"))]
)
def test_the_corrected_derivatives_are_the_true_ones(rough, wrt):
    table, truth = rough.estimate_gradient(wrt=wrt, paths=4096), TRUTHS[wrt]
    half_widths = (table["high"] - table["low"]) / 2
    assert np.all(np.abs(table["value"] - truth) < 1.5 * half_widths)
    assert half_widths.max() < 0.03
    assert table["network"].isna().all() == (wrt in ("noises", "wave"))
    if wrt == "x":
        np.testing.assert_allclose(table["network"], rough.predict_gradient()[0], rtol=1e-4)
        errors = [np.linalg.norm(table[k] - truth) for k in ("value", "network")]
        assert errors[0] < errors[1] / 2


def test_the_table_has_a_row_for_each_point_and_entry(rough):
    table = rough.estimate_gradient([START, START + 0.1], 0.5, paths=2)
    assert list(table)[:3] == ["point", "entry", "network"] and list(table)[-1] == "reliable"
    assert table["point"].tolist() == [0] * 3 + [1] * 3 and table["entry"].tolist() == [0, 1, 2] * 2
    assert table.equals(rough.estimate_gradient([START, START + 0.1], 0.5, paths=2))
    assert list(rough.estimate_gradient(np.empty((0, 3)))) == list(table)


def test_far_from_the_trained_region_it_is_not_reliable(rough):
    with pytest.warns(ConvergenceWarning, match="not reliable"):
        assert not rough.estimate_gradient(START + 9, paths=2)["reliable"].any()


@pytest.mark.parametrize(("name", "value"), [("wrt", "vol"), ("paths", 0), ("tolerance", -1.0)])
def test_a_bad_argument_is_named(rough, name, value):
    with pytest.raises(ValueError, match=name):
        rough.estimate_gradient(**{name: value})


def true_errors(solver, t, x):
    u, gradient = (
        wave(t, x),
        np.array([slope(lambda y, s=s: wave(s, y), y) for s, y in zip(t, x, strict=True)]),
    )
    misses = solver.predict(x, t) - u, (solver.predict_gradient(x, t) - gradient) * NOISES
    return np.divide([*map(np.linalg.norm, misses)], [*map(np.linalg.norm, (u, gradient * NOISES))])


def test_the_gradients_error_is_known_over_the_trained_region(rough):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 1, 300)
    x = START + np.sqrt(0.09 + NOISES**2 * t[:, None]) * rng.standard_normal((300, 3))
    assert 0.5 < rough.gradient_error_ / true_errors(rough, t, x)[1] < 2


@pytest.mark.filterwarnings("ignore::keras_shotgun.ExtrapolationWarning")
def test_both_errors_are_known_over_a_stress_scenario(rough):
    x, t = START + np.random.default_rng(0).normal([2.0, 1.5, 0], 0.2, (40, 3)), np.full(40, 0.2)
    found = rough.estimate_error(x, t)
    assert list(found.index) == ["value", "gradient"] and found["value"] > 3 * rough.error_
    np.testing.assert_allclose(np.log(found), np.log(true_errors(rough, t, x)), atol=np.log(2))
    with pytest.raises(ValueError, match="`X` has no rows"):
        rough.estimate_error(x[:0])


def test_a_poor_gradient_earns_a_fit_all_its_work():
    sound, poor = ([Round("any", 0.5, 1e-5, counted_share(5e-5, k))] for k in (1e-3, 0.1))
    assert Goal().is_met(sound[0]) and not Goal().is_met(poor[0])
    assert Goal().work_left("any", sound) < 0 < Goal().work_left("any", poor)


@pytest.mark.slow
def test_the_derivatives_of_a_survival_chance_in_its_start_and_its_barrier():
    """u = erf((x - level) / sqrt(2 (1 - t))), so each of them is a normal density."""
    pde = PDE.from_functions(
        1, 1.0, 0.6, diffusion=lambda dw: dw, terminal=lambda: 1.0,
        terms=[Barrier(lambda x, level: x - level)], constants={"level": -0.2},
    )  # fmt: skip
    solver = ShotgunSolver(pde, steps=400, random_state=0, verbose=0).fit()
    (truth,) = slope(lambda x: special.erf((x + 0.2) / 2**0.5), np.array([0.6]))
    for wrt, sign in (("x", 1), ("level", -1)):
        row = solver.estimate_gradient(wrt=wrt, paths=2048).iloc[0]
        assert (
            row["reliable"]
            and abs(row["value"] - sign * truth) < row["high"] - row["low"] < 0.2 * truth
        )
        beyond = solver.estimate_gradient([-1.0], wrt=wrt).iloc[0]
        assert beyond["reliable"] and beyond["low"] == beyond["high"] == 0
