"""What happens on dates: the order of the terms, the paths, the error, and whole fits."""

import datetime
import pickle

import numpy as np
import pytest
import tensorflow as tf
from closed_forms import heat
from hypothesis import given
from hypothesis import strategies as st
from keras import ops
from problems import dated

from keras_shotgun import PDE, InitialValueProblem, ShotgunModel, ShotgunSolver, pdes
from keras_shotgun.ansatz.date_layers import date_layers
from keras_shotgun.curves import Curve
from keras_shotgun.problem import adapted, dates, gradient_of
from keras_shotgun.problem.term import Wall
from keras_shotgun.terms import Barrier, EarlyExercise, Event, Jumps

short_fits = pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")


def before(pde, t, x):
    """Returns u on a date, where it is x just after."""
    equation = adapted(pde, "float64")
    x = tf.constant(np.reshape(x, (len(x), -1)), "float64")
    return dates.across(equation, 0 * x[:, :1] + t, x, lambda x: x[:, :1]).numpy()[:, 0].tolist()


def test_terms_that_share_a_date_act_in_the_order_listed():
    dividend, coupon = Event(0.5, move=lambda x: x - 3), Event([0.5], value=lambda u: 2 * u)
    knock_out, put = Barrier(lambda x: x - 8, -1.0, [0.5, 1.0]), EarlyExercise(9.0, [0.5])
    for terms, expected in [
        ([dividend, knock_out], [-1, 17]),
        ([knock_out, dividend], [7, 17]),
        ([put, dividend, coupon], [14, 34]),
        ([coupon, put, dividend], [18, 34]),
        ([dividend, EarlyExercise(lambda x: x - 1)], [9, 19]),
    ]:
        assert before(heat(1, terms=terms), 0.5, [10, 20]) == expected
    assert before(heat(1, terms=[dividend, knock_out]), 0.51, [10, 20]) == [10, 20]


def test_in_forward_time_the_first_listed_changes_u_first():
    terms = [Event(0.5, value=lambda u: 2 * u), Event(0.5, value=lambda t, u: u + t)]
    assert before(InitialValueProblem(1, 2.0, 0.0, terms=terms), 1.5, [10]) == [20.5]


def test_an_event_may_name_a_parameter_and_sit_under_a_logarithm():
    event = Event(0.5, move=lambda x, size: x + size, value=lambda u, size: u + size)
    pde = heat(1, terms=[event], parameters={"size": (1, 2)}, exact=None)
    assert before(pde, 0.5, [[1, 2]]) == [5]
    assert before(pdes.LogTransform(pde), 0.5, [[1, 2]]) == pytest.approx([np.log(np.e**3 + 2)])


def test_a_pickled_barrier_keeps_its_dates():
    twin = pickle.loads(pickle.dumps(Barrier(np.positive, 2.0, [0.5, 0.25])))
    assert twin.times.tolist() == [0.25, 0.5] and not issubclass(twin._effect, Wall)


def test_the_horizon_counts_only_if_it_is_listed():
    x = tf.constant([[1.0], [3.0]])
    for times, expected in (([0.5], [1, 9]), ([1.0, 0.5], [0, 9])):
        pde = heat(1, terms=[Barrier(lambda x: x - 2, times=times)])
        assert adapted(pde, "float32").terminal(x).numpy()[:, 0].tolist() == expected


@given(
    st.sets(st.integers(0, 250), min_size=1, max_size=40), st.sets(st.integers(1, 999), max_size=6)
)
def test_a_path_meets_each_date_once_however_its_steps_fall(days, cuts):
    pde = PDE(1, 3.0, 0.0, terms=[Event(np.array([*days]) * 3 / 250, move=lambda t, x: x + 1 + t)])
    equation, x = adapted(pde, "float32"), tf.zeros((1, 1))
    edges = np.array([0, *sorted(cuts), 1000], "float32")[:, None, None] * 3 / 1000
    for start, end in zip(edges[:-1], edges[1:], strict=True):
        x = dates.moved_between(equation, tf.constant(start), tf.constant(end), x)
    assert float(x[0, 0]) == pytest.approx(sum(1 + day * 3 / 250 for day in days - {250}), 1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Event([0.5]), "needs a `move` or a `value`"),
        (lambda: Event([], value=1.0), "at least one date"),
        (lambda: Event([np.nan], value=1.0), "`times` must be finite"),
        (lambda: Event([0.5], move=3.0), "`move` must be a function"),
        (lambda: Event([datetime.date(2026, 3, 1)], value=1.0), "`times` holds calendar dates"),
        (lambda: Barrier(abs, times=np.array(["2026-03"], "M8[D]")), "calendar dates"),
        (lambda: heat(terms=[Event([0.5, 30], value=1.0)]), "Event must lie in .0, 1.*got 30"),
        (lambda: heat(terms=[Event(0.5, value=1.0), Event(0.5001, value=1.0)]), "another term"),
        (lambda: ShotgunModel(heat(terms=[Event(0.5, lambda x: x[:, 0])])), r"terms\[0\].move"),
        (lambda: ShotgunModel(heat(terms=[Barrier(lambda x: x - 99, times=1)])), "its sign"),
    ],
)
def test_a_faulty_date_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_the_steps_of_an_autocallable_are_found_in_units_of_their_noise():
    inputs = ShotgunModel(dated.autocallable(3)).solution.inputs
    assert [(place, steps) for place, _, steps in inputs.plan.date_steps] == [
        ("terms[0]", 2), ("terminal", 2)
    ]  # fmt: skip
    x = tf.constant([[70.0, 120, 130], [120, 100, 130], [120, 130, 71]])
    layer = next(date_layers(inputs, tf.fill((3, 1), 0.5), x))
    depths = np.sort(layer.depths, axis=1)
    np.testing.assert_allclose([depths[0, 1], depths[1, 0]], 0, atol=1e-4)
    assert depths[2, 1] == pytest.approx(1 / (70 * 0.27), rel=0.3)


@pytest.mark.slow
def test_xla_compiles_the_worst_of_an_even_number_of_assets():
    model = ShotgunModel(dated.autocallable(2), steps=2, paths=4)
    model.compile(jit_compile=True)
    assert np.isfinite(model.fit(verbose=0).history["loss"]).all()


def test_a_kink_that_a_curve_places_has_a_slope_in_time():
    inputs = ShotgunModel(dated.PROBLEMS["seven_dividends"]().pde).solution.inputs
    x = tf.constant([[6.0], [7.5]])
    depths, slopes = gradient_of(
        lambda t: next(date_layers(inputs, t, x)).depths, tf.constant([[0.5], [3.5]])
    )
    np.testing.assert_allclose([depths, slopes], 0, atol=1e-5)


@short_fits
@pytest.mark.slow
def test_the_estimate_corrects_a_poor_fit_across_every_kind_of_date(tmp_path):
    """Y = 2 (X(0.5) - 1) + 0.3 + noise, with jumps of 0.5 at the rate 1, and u = 3 E[Y²] + 1."""
    terms = [
        Event([0.5, 0], move=lambda t, x: ops.where(t > 0, 2 * x, x - 1)),
        Event(0.75, value=lambda u: 3 * u + 1),
        Event(1.0, move=lambda x: x + 0.3),
        Jumps(1.0, lambda x: x + 0.5),
    ]
    pde = heat(1, terms=terms, exact=None)
    solver = ShotgunSolver(pde, steps=300, random_state=0, verbose=0).fit()
    truth = 3 * ((2 * -0.25 + 0.25 + 0.3) ** 2 + (4 + 1) * 0.625) + 1
    found = solver.estimate().iloc[0]
    assert found["low"] < truth < found["high"]
    assert found["high"] - found["low"] < abs(found["network"] - truth) / 2
    x, t = np.array([[0.2], [-0.3], [0.1]], "float32"), np.array([0.75, 0.7501, 1.0], "float32")
    values = solver.predict(x, t)
    assert values[0] == pytest.approx(3 * solver.predict(0.2, 0.75001)[0] + 1, rel=1e-3)
    assert values[2] == pytest.approx(0.16, rel=1e-5)
    solver.save(tmp_path / "dated.keras")
    np.testing.assert_array_equal(
        ShotgunSolver.load(tmp_path / "dated.keras", pde).predict(x, t), values
    )
    with pytest.raises(ValueError, match=r"terms\[1\].times"):
        other = [terms[0], Event(0.8, value=terms[1].value), *terms[2:]]
        ShotgunSolver.load(tmp_path / "dated.keras", heat(1, terms=other, exact=None))
    solver.export(tmp_path / "served")
    module = tf.saved_model.load(str(tmp_path / "served"))
    served = module.serve(t, x)
    np.testing.assert_allclose(served["u"], values, rtol=1e-5)
    np.testing.assert_allclose(served["grad_u"], solver.predict_gradient(x, t), rtol=1e-4)


@short_fits
@pytest.mark.slow
@pytest.mark.parametrize("name", ["american_dividend", "barrier_25_dates", "local_volatility"])
def test_a_contract_has_its_value(name):
    problem = dated.PROBLEMS[name]()
    steps = 1400 if name == "american_dividend" else 800
    solver = ShotgunSolver(
        problem.pde, steps=steps, tolerance=1e-4, random_state=0, verbose=0
    ).fit()
    assert solver.predict()[0] == pytest.approx(problem.truth()[0], rel=1e-3)
    if name == "american_dividend":  # only just before the dividend is it worth stopping
        assert solver.predict_exercise([140, 140, 100], [0.4, 0.5, 0.5]).tolist() == [0, 1, 0]


@short_fits
@pytest.mark.usefixtures("eager")
def test_a_forward_event_reads_the_amount_of_its_own_date():
    """In the solver's time, T - (T - date) may round to just before the knot."""
    dose = Curve([0.1, 0.2, 0.4, 0.7], [1.0, 10.0, 100.0, 1000.0], "previous")
    pde = InitialValueProblem.from_functions(
        1, 1.0, 0.0, diffusion=lambda dw: dw, initial=lambda x: x,
        terms=[Event(dose.knots, value=lambda t, u: u + dose(t))],
    )  # fmt: skip
    solver = ShotgunSolver(pde, steps=1, paths=4, random_state=0, verbose=0).fit()
    jumps = solver.predict(0.0, dose.knots) - solver.predict(0.0, dose.knots - 1e-5)
    np.testing.assert_allclose(jumps, dose.values, atol=0.5)
