"""Every experiment runs at its smoke size, and the published tables match their data."""

import importlib
from pathlib import Path

import ablation
import common
import numpy as np
import pandas as pd
import pytest
import report
import tensorflow as tf
from reporting import references, runs

from keras_shotgun import ShotgunModel, pdes
from keras_shotgun.evaluation.estimate import Corrector

EXPERIMENTS = Path(report.__file__).parent
SCRIPTS = sorted(p.stem for p in EXPERIMENTS.glob("*.py") if "def main(argv" in p.read_text())
# What a script measures, where that is not the error at x0 beside the best constant's.
MEASURES = {
    "panel": ["error", "constant_error"],
    "laplace": ["last_error", "constant_error"],
    "benchmark": ["step_ms", "floor_ms"],
    "drdm": ["diagonal_error", "constant_error"],
    "start_up": ["fit_s", "predict_ms"],
    "scaling": ["seconds", "added_gib"],
    "more_peers": ["value_error", "constant_error"],
    "hard_cases": ["value_error", "constant_error"],
    "systems": ["x0_error", "unknown"],
    "defaults": ["estimated_error", "constant_error"],
    "families": ["scaled_error", "constant_error"],
    "longstaff_schwartz": ["value", "std_error"],
    "dates": ["x0_error", "x0_terminal_error"],
    "many_assets": ["x0_error", "x0_terminal_error"],
    "greeks": ["value", "truth", "estimated_gradient_error"],
    "working_day": ["error", "sobol_s"],
    "touching_zero": ["value", "truth"],
    "calibration": ["value", "truth"],
    "different_rates": ["lower", "upper"],
    "estimate_cost": ["corrected_error", "variance_over_plain"],
}


def test_every_table_has_a_script_that_is_run():
    names = "".join((EXPERIMENTS / f"{name}.py").read_text() for name in SCRIPTS)
    assert all(f'"{table.stem}"' in names for table in common.RESULTS.glob("*.csv"))


@pytest.fixture
def traced_estimates(monkeypatch):
    """A smoke run is eager, but the paths of `estimate` take too many steps for that."""

    def correct(*arguments, original=Corrector.correct):
        was_eager = tf.config.functions_run_eagerly()
        tf.config.run_functions_eagerly(False)
        try:
            return original(*arguments)
        finally:
            tf.config.run_functions_eagerly(was_eager)

    monkeypatch.setattr(Corrector, "correct", correct)


@pytest.mark.slow
@pytest.mark.usefixtures("traced_estimates")
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_smoke_run_writes_its_rows_once(name, tmp_path, monkeypatch):
    if name == "longstaff_schwartz":
        pytest.importorskip("QuantLib")
    monkeypatch.setattr("keras_shotgun.evaluation.estimate._FEWEST_STEPS", 0)
    monkeypatch.setattr("keras_shotgun.error.steps.MOST_STEPS", 8)
    script, options = importlib.import_module(name), ["--size=smoke", f"--folder={tmp_path}"]
    script.main(options)
    written = (tmp_path / f"{name}.csv").read_text()
    table = pd.read_csv(tmp_path / f"{name}.csv")
    measured, *beside = MEASURES.get(name, ["x0_error", "constant_error"])
    assert np.isfinite(table[measured]).all()
    assert {"seed", "versions", "hardware", *beside} <= set(table)
    script.main(options)
    assert (tmp_path / f"{name}.csv").read_text() == written


def test_the_ablation_takes_the_taps_out():
    pde = pdes.GeometricBasket(dim=5)
    with ablation.without_taps():
        assert ShotgunModel(pde).plan.taps == 0
    assert ShotgunModel(pde).plan.taps > 0


def test_the_published_tables_are_those_of_the_csv_files():
    pages = "".join(page.read_text() for page in report.PAGES)
    assert report.refreshed(pages) == pages
    assert sorted(found[1] for found in report.PLACE.finditer(pages)) == sorted(report.TABLES)


def test_every_published_row_names_a_commit_that_was_not_changed():
    for table in common.RESULTS.glob("*.csv"):
        assert pd.read_csv(table)["versions"].str.match(r"commit [0-9a-f]{7};").all(), table.name


def test_no_error_is_claimed_below_its_reference():
    fits = pd.DataFrame({"equation": "DifferentRates", "x0_value": [21.175, 21.299]})
    inside, outside = references.judged(fits)["x0_error"]
    assert 3e-4 < inside < 4e-4 and outside == pytest.approx(5.8e-3, abs=5e-5)


def test_no_error_is_claimed_below_a_published_interval(monkeypatch):
    fits = pd.DataFrame({"truth_low": 99.0, "truth_high": 101.0, "x0_error": [1e-6, 0.03]})
    monkeypatch.setattr(runs, "read", lambda name: fits)
    assert set(runs.at_x0()["x0_error"]) == {0.01, 0.03}
