"""Short fits with decisions, against grids and published values."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from keras import ops
from matplotlib.figure import Figure
from problems import decisions

from keras_shotgun import PDE, ShotgunSolver, pdes, plots
from keras_shotgun.__main__ import main
from keras_shotgun.terms import Control

pytestmark = pytest.mark.slow


def fit(pde, steps=600):
    return ShotgunSolver(pde, steps=steps, random_state=0, verbose=0).fit()


def assert_bounded(solver, truth, width):
    row = solver.estimate(paths=500).iloc[0]
    assert row["low"] < truth[1] and truth[0] < row["high"] < row["low"] + width * abs(truth[0])
    assert row["network"] == pytest.approx(truth[0], rel=width)


def served_and_printed(solver, t, x, folder):
    """What the SavedModel returns, and what the command line writes for the saved solver."""
    solver.export(folder / "1")
    serve = tf.saved_model.load(str(folder / "1")).signatures["serving_default"]
    solver.save(folder / "saved.keras")
    pd.DataFrame(x).add_prefix("x").assign(t=t).to_csv(folder / "in.csv", index=False)
    files = {"load": "saved.keras", "predict": "in.csv", "output": "out.csv"}
    assert main([f"--{option}={folder / name}" for option, name in files.items()]) == 0
    served = serve(t=tf.constant(t, "float32"), x=tf.constant(x, "float32"))
    return served, pd.read_csv(folder / "out.csv")


def test_a_bermudan_call_is_bounded_and_exercised_on_its_dates(tmp_path):
    problem = decisions.max_call(2)
    solver = fit(problem.pde, 1000)
    assert_bounded(solver, problem.truth(), 0.02)
    t, x = (
        np.array([1, 1.1, 1, 1, 3]),
        np.array([[170, 70]] * 2 + [[150, 150], [70, 70], [105, 90]]),
    )
    expected, values = [True, False, False, False, True], solver.predict(x, t)
    assert values[0] == 70 > values[1]
    served, table = served_and_printed(solver, t, x, tmp_path)
    for found in (solver.predict_exercise(x, t), served["exercise"].numpy(), table["exercise"]):
        assert found.tolist() == expected
    region = plots.plot_exercise(solver, Figure().subplots(), against=1).lines[0].get_xydata()
    assert region.max(axis=1).min() > 105 and np.abs(np.diff(region)).min() > 3


def test_an_uncertain_volatility_is_high_where_the_price_is_convex(tmp_path):
    problem = decisions.uncertain_volatility(1)
    solver = fit(pdes.UncertainVolatility(1), 1000)
    assert_bounded(solver, problem.truth(), 0.02)
    t, x = np.full(2, 0.7), np.array([[88.0], [112.0]])
    served, table = served_and_printed(solver, t, x, tmp_path)
    for found in (solver.predict_control(x, t), served["control"], table[["control1"]]):
        np.testing.assert_allclose(found, [[0.2], [0.1]], rtol=1e-6)


def test_a_free_volatility_under_a_convex_payoff_stops_the_fit():
    pde = PDE.from_functions(
        1, 1.0, 0.0,
        diffusion=lambda control, dw: control * dw,
        terminal=lambda x: ops.relu(x),
        terms=[Control(1, goal="max")],
    )  # fmt: skip
    with pytest.raises(ValueError, match="runs away.*bounds"):
        fit(pde)
