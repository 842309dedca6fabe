"""Every experiment runs at its smoke size, and the published tables match their data."""

import importlib
from pathlib import Path

import ablation
import numpy as np
import pandas as pd
import pytest
import report

from keras_shotgun import ShotgunSolver

EXPERIMENTS = Path(report.__file__).parent
SCRIPTS = sorted(p.stem for p in EXPERIMENTS.glob("*.py") if "sizes.sweep(" in p.read_text())
# What a script measures, where that is not the error at x0 beside the best constant's.
MEASURES = {
    "laplace": ["last_error", "constant_error"],
    "benchmark": ["step_ms", "floor_ms"],
    "drdm": ["diagonal_error", "constant_error"],
    "start_up": ["fit_s", "predict_ms"],
    "defaults": ["estimated_error", "constant_error"],
    "families": ["scaled_error", "constant_error"],
    "longstaff_schwartz": ["value", "std_error"],
    "calibration": ["value", "truth"],
    "different_rates": ["lower", "upper"],
    "estimate_cost": ["corrected_error", "variance_over_plain"],
}


def test_every_table_has_a_script_that_is_run():
    names = "".join((EXPERIMENTS / f"{name}.py").read_text() for name in SCRIPTS)
    assert all(f'"{table.stem}"' in names for table in report.PAGE.parent.glob("*.csv"))


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_smoke_run_writes_its_rows_once(name, tmp_path, monkeypatch):
    if name == "longstaff_schwartz":
        pytest.importorskip("QuantLib")
    monkeypatch.setattr("keras_shotgun.evaluation.estimate._FEWEST_STEPS", 0)
    monkeypatch.setattr("keras_shotgun.gauge.error_paths.MOST_STEPS", 8)
    script, options = importlib.import_module(name), ["--size=smoke", f"--folder={tmp_path}"]
    script.main(options)
    written = (tmp_path / f"{name}.csv").read_text()
    table = pd.read_csv(tmp_path / f"{name}.csv")
    measured, *beside = MEASURES.get(name, ["x0_error", "constant_error"])
    assert np.isfinite(table[measured]).all()
    assert {"seed", "versions", "hardware", *beside} <= set(table)
    script.main(options)
    assert (tmp_path / f"{name}.csv").read_text() == written


def test_the_ablation_ends_at_the_defaults():
    last = ShotgunSolver.paper(None, steps=None, **ablation.settings_at(list(ablation.STAGES)[-1]))
    assert last.get_params() == ShotgunSolver(None).get_params()


def test_the_published_tables_are_those_of_the_csv_files():
    page = report.PAGE.read_text()
    assert report.refreshed(page) == page
    assert all(f"<!-- {name} -->" in page for name in report.TABLES)
