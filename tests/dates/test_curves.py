"""`Curve` and `Surface`, against SciPy, and what the solver makes of their knots."""

import copy
import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from closed_forms import heat
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, interpolate

from keras_shotgun import InitialValueProblem, ShotgunModel
from keras_shotgun.curves import Curve, Surface
from keras_shotgun.pilot.fingerprint import differences
from keras_shotgun.problem import adapted, gradient_of

REFERENCES = {
    "linear": lambda x, y: interpolate.make_interp_spline(x, y, k=1),
    "previous": lambda x, y: interpolate.PPoly(y[None], np.append(x, x[-1] + 1)),
    "pchip": interpolate.PchipInterpolator,
    "cubic": lambda x, y: interpolate.CubicSpline(x, y, bc_type="natural"),
}


@given(st.sampled_from(list(REFERENCES)), st.sampled_from([2, 3, 9, 80]), st.integers(0, 99))
def test_a_curve_is_scipys_within_its_knots_and_flat_outside(kind, count, seed):
    rng = np.random.default_rng(seed)
    knots, values = np.cumsum(rng.uniform(0.2, 1, count)), rng.standard_normal(count)
    order, reference = rng.permutation(count), REFERENCES[kind](knots, values)
    curve, t = Curve(knots[order], values[order], kind), rng.uniform(-1, knots[-1] + 1, 20)
    inside = t.clip(knots[0], knots[-1])
    found, slopes = gradient_of(curve, tf.constant(t))
    np.testing.assert_allclose(found, reference(inside), atol=1e-11)
    np.testing.assert_allclose(slopes, reference(inside, 1) * (t == inside), atol=1e-10)
    np.testing.assert_allclose(curve(knots), values, atol=1e-11)


@pytest.mark.parametrize("kind", ["linear", "previous", "cubic"])
def test_a_surface_is_a_curve_of_curves(kind):
    rng = np.random.default_rng(0)
    rows, columns, values = [0.1, 0.5, 2.0, 1.0], [3, 1, 2], rng.standard_normal((4, 3))
    surface = Surface(pd.DataFrame(values, rows, columns), kind=kind)
    for t, s in rng.uniform(0, [2.5, 4], (10, 2)):
        expected = Curve(rows, [Curve(columns, row, kind)(s) for row in values], kind)(t)
        assert float(surface(t, s)) == pytest.approx(float(expected), abs=1e-12)


def test_a_pchip_surface_follows_its_rows_and_columns():
    values = np.array([[0, 0, 1], [0, 1, 1], [1, 1, 3.0]])
    surface, between = Surface([0, 1, 3], [0, 2, 3], values, "pchip"), np.linspace(0, 3, 13)
    np.testing.assert_allclose(surface(1, between), Curve([0, 2, 3], values[1], "pchip")(between))
    np.testing.assert_allclose(
        surface(between, 3), Curve([0, 1, 3], values[:, 2], "pchip")(between)
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_tables_work_under_xla_in_their_arguments_precision(dtype):
    curve = Curve(np.arange(100) / 99, np.arange(100) / 3)
    surface = Surface([0, 1], [0, 1], [[0, 1], [2, 3]])
    t, x = tf.constant([[0.25], [0.5]], dtype), tf.constant([[0.1, 2.0], [0.3, -1.0]], dtype)
    found = tf.function(lambda t, x: curve(t) + surface(t, x), jit_compile=True)(t, x)
    expected = 35 * t.numpy() + x.numpy().clip(0, 1)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, rtol=10 * np.finfo(dtype).eps)


def test_short_rates_give_back_their_discounts():
    times, rates = np.array([2.0, 0.5, 1.0]), np.array([0.03, 0.01, 0.04])
    factors = pd.Series(np.append(np.exp(-rates * times), 1), np.append(times, 0))
    for curve in (Curve.from_zero_rates(times, rates), Curve.from_discounts(factors)):
        for twin in (curve, pickle.loads(pickle.dumps(curve)), copy.deepcopy(curve)):
            means = [
                integrate.quad(twin, 0, end, points=[0.5, 1][: int(end)])[0] / end for end in times
            ]
            np.testing.assert_allclose(means, rates, rtol=1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Curve([1, 2, 1], [1, 2, 3]), "`knots` holds 1 more than once"),
        (lambda: Curve([1, np.nan], [1, 2]), "`knots` must be finite"),
        (lambda: Curve([1, 2], [1, np.nan]), "`values` must be finite"),
        (lambda: Curve([1, 2], [1, 2, 3]), r"`values` must have shape \(2,\)"),
        (lambda: Curve([1, 2]), "`values` is missing"),
        (lambda: Curve([1, 2], [1, 2], "spline"), "`kind` must be one of"),
        (lambda: Curve(pd.Series([1, 2], pd.date_range("2025", periods=2))), "calendar dates"),
        (lambda: Curve([datetime.date(2025, 1, 1)], [1]), "`knots` holds calendar dates"),
        (lambda: Curve(["2025-01-31"], [1]), "`knots` holds calendar dates"),
        (lambda: Curve.from_discounts([1, 2], [0.9, 0]), "`factors` must be positive"),
        (lambda: Curve.from_zero_rates([1, 1], [0.1, 0.1]), "distinct"),
        (lambda: Surface([1, 2], [1, 2, 3], np.ones((3, 2))), "Transpose it"),
        (lambda: Surface([1, 2], [1, 1], np.ones((2, 2))), "`columns` holds 1 more than once"),
        (
            lambda: ShotgunModel(discounted(Curve([45_700, 45_800], [0.1, 0.2]))),
            "years from today",
        ),
    ],
)
def test_a_faulty_table_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def discounted(rate):
    return heat(1, source=lambda t, u: rate(t) * u, exact=None)


@pytest.mark.parametrize("forward", [False, True])
def test_no_shot_straddles_a_jump_in_a_rate(forward):
    rate = Curve([0, 0.3, 0.55], [0.1, 0.5, 0.2], "previous")
    pde = InitialValueProblem.from_functions(
        1, 1.0, 0.0, diffusion=lambda dw: dw, initial=lambda x: x, reaction=lambda t, u: rate(t) * u
    )
    model = ShotgunModel(pde if forward else discounted(rate))
    equation, dt = model.equation, model.plan.shot_dt
    near = equation.users_time(np.array([[0.3], [0.55]])) + np.linspace(-2, 2, 41) * dt
    t = equation.shot_start(tf.constant(near.reshape(-1, 1), "float32"), dt)
    first, last = (rate(equation.users_time(t + share * dt)) for share in (0, 1))
    np.testing.assert_array_equal(first, last)
    assert np.abs(t - near.reshape(-1, 1)).max() < 1.01 * dt


def test_a_solver_knows_a_curve_by_all_its_numbers():
    knots, values = np.linspace(0, 1, 50), np.full(50, 0.1)
    findings = ShotgunModel(discounted(Curve(knots, values))).findings
    assert not differences(adapted(discounted(Curve(knots[::-1], values)), "float32"), findings)
    values[3] += 1e-4  # between the times at which the source is probed
    assert differences(adapted(discounted(Curve(knots, values)), "float32"), findings) == ["curves"]


def test_a_curve_is_flat_out_to_infinity_and_takes_no_calendar_dates():
    curve = Curve([0, 1, 2], [1, 2, 4])
    assert curve([-np.inf, np.inf]).numpy().tolist() == [1, 4]
    with pytest.raises(TypeError):
        curve(np.array(["2026-01-01"], "datetime64[D]"))


@given(st.lists(st.sampled_from([0.0, 0.0, 1.0, 8.0]), min_size=16, max_size=16))
def test_a_pchip_surface_stays_between_the_corners_of_each_cell(values):
    table = np.reshape(values, (4, 4))
    surface = Surface(range(4), range(4), table, "pchip")
    found = surface(*np.meshgrid(*[np.linspace(1, 2, 9)] * 2)).numpy()
    assert (
        table[1:3, 1:3].min() - 1e-9 <= found.min() <= found.max() <= table[1:3, 1:3].max() + 1e-9
    )


@pytest.mark.parametrize(
    ("drift", "knots"),
    [
        (lambda t: tf.where(t < 0.3, 0.2, tf.where(t < 0.7, 0.9, 0.4)), [0.3, 0.7]),
        (lambda t: tf.sin(9 * t) + tf.floor(3 * t), [1 / 3, 2 / 3]),
        (lambda t: tf.tanh(300 * (t - 0.5)) + tf.abs(t - 0.2), []),
        (lambda t, x: tf.where(x > 3 * t - 1, 1.0, 0.0), []),
    ],
    ids=["where", "floor", "steep or kinked", "a moving front"],
)
def test_jumps_in_time_are_found_however_they_are_written(drift, knots):
    found = ShotgunModel(heat(1, drift=drift)).findings.numbers.get("knots", [])
    np.testing.assert_allclose(found, knots, atol=5e-7)
