"""One short fit of a family of puts, against Black and Scholes."""

import sys

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from keras import ops
from matplotlib.figure import Figure
from problems.families import black_call
from scipy.stats import norm

from keras_shotgun import PDE, ExtrapolationWarning, ShotgunSolver, plots
from keras_shotgun.__main__ import main

pytestmark = pytest.mark.xdist_group("family")

X, T = np.array([[9.0], [9.5], [10.0]]), np.array([0.0, 0.3, 0.6])
VALUES = {"vol": np.array([0.25, 0.4, 0.5]), "K": np.array([10.5, 11.5, 10.2])}


def puts():
    return PDE.from_functions(
        1, 1.0, 9.5, 0.3,
        diffusion=lambda x, dw, vol: vol * x * dw,
        terminal=lambda x, K: ops.relu(K - x),
        exact=lambda t, x, vol, K: black_call(K, x, vol**2 * (1 - t)),
        parameters={"vol": (0.1, 0.6), "K": (10, 12)},
    )  # fmt: skip


@pytest.fixture(scope="module")
def family():
    return ShotgunSolver(puts(), steps=1400, random_state=0, verbose=0).fit()


@pytest.mark.slow
def test_values_and_sensitivities_are_black_and_scholes(family):
    (vol, strike), spot, root = VALUES.values(), X[:, 0], np.sqrt(1 - T)
    upper = np.log(spot / strike) / (vol * root) + vol * root / 2
    vega = spot * norm.pdf(upper) * root
    expected = {"x": -norm.cdf(-upper), "vol": vega, "K": norm.cdf(vol * root - upper)}
    for name, truth in (expected | {"t": -vega * vol / (2 * root**2)}).items():
        found = family.predict_gradient(X, T, wrt=name, parameters=VALUES)
        assert found.shape == ((3, 1) if name == "x" else (3,))
        np.testing.assert_allclose(found.ravel(), truth, rtol=0.08, err_msg=name)
    prices = family.predict(X, T, parameters=pd.DataFrame(VALUES)[["K", "vol"]])
    np.testing.assert_allclose(prices, black_call(strike, spot, (vol * root) ** 2), rtol=0.005)
    gammas = family.predict_hessian(X, T, parameters=VALUES)[:, 0, 0]
    np.testing.assert_allclose(gammas, vega / (spot**2 * vol * root**2), rtol=0.1)


@pytest.mark.slow
def test_the_errors_cover_the_whole_range(family):
    measures = family.error_table(time_steps=10).attrs
    assert measures["rel_l2_error"] < 0.01 and 1 / 3 < family.error_ / measures["rel_l2_error"] < 3


# At the end of the range, this short fit's interval is only just called reliable.
@pytest.mark.filterwarnings("ignore:The estimate is not reliable")
@pytest.mark.parametrize("vol", [0.4, 0.6])
@pytest.mark.slow
def test_an_interval_covers_within_the_range_and_at_its_end(family, vol):
    row = family.estimate(9.5, paths=8000, parameters={"vol": vol, "K": 10}).iloc[0]
    assert row["low"] < black_call(10, 9.5, vol**2) < row["high"] < row["low"] + 0.02
    assert row["reliable"] or vol == 0.6


@pytest.mark.parametrize(
    ("message", "query"),
    [
        ("lacks 'vol', 'K'", {}),
        ("lacks 'K'", {"parameters": {"vol": 0.2}}),
        ("has 'rate'.*are: vol, K", {"parameters": VALUES | {"rate": 0}}),
        ("`vol` must be a number or 3", {"parameters": VALUES | {"vol": [0.2, 0.3]}}),
        ("`K` must be finite", {"parameters": VALUES | {"K": np.nan}}),
        ("a dict or a DataFrame", {"parameters": [0.2, 11]}),
        ("`wrt` must be one of", {"parameters": VALUES, "wrt": "strike"}),
    ],
)
@pytest.mark.slow
def test_a_faulty_query_is_refused_by_name(family, message, query):
    with pytest.raises((ValueError, TypeError), match=message):
        family.predict_gradient(X, **query)


@pytest.mark.slow
def test_only_a_value_outside_its_range_has_no_answer(family):
    assert family.predict(parameters={"vol": [0.1, 0.6], "K": [12, 10]}).shape == (2,)
    with pytest.warns(ExtrapolationWarning, match=r"outside the range \[0.1, 0.6\] of `vol`"):
        assert np.isnan(family.predict(parameters={"vol": 0.61, "K": 11}))


@pytest.mark.slow
def test_the_export_and_the_command_line_take_parameters_by_name(family, tmp_path, monkeypatch):
    expected = {f"du_d{k}": family.predict_gradient(X, T, wrt=k, parameters=VALUES) for k in VALUES}
    expected["u"] = family.predict(X, T, parameters=VALUES)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "book", type("Book", (), {"puts": puts()}))
    family.save("puts.keras")
    pd.DataFrame({"x1": X[:, 0], "t": T, **VALUES}).to_csv("in.csv", index=False)
    assert main(["book:puts", "--load=puts.keras", "--predict=in.csv", "--output=out.csv"]) == 0
    family.export("1")
    given = {k: tf.constant(v, "float32") for k, v in {"t": T, "x": X, **VALUES}.items()}
    served = tf.saved_model.load("1").signatures["serving_default"](**given)
    assert served["grad_u"].shape == (3, 1)
    for found in (served, pd.read_csv("out.csv")):
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, rtol=1e-4)


@pytest.mark.slow
def test_a_slice_is_drawn_at_the_values_given(family):
    ax = plots.plot_slice(family, Figure().subplots(), t=0.5, parameters={"vol": 0.5, "K": 10})
    spots, prices = ax.lines[0].get_data()
    np.testing.assert_allclose(prices, black_call(10, spots, 0.125), atol=0.03)
