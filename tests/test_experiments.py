"""Every experiment runs at its smoke size, and the published tables match their data."""

import importlib
from pathlib import Path

import ablation
import common
import numpy as np
import pandas as pd
import pytest
import report
from reporting import references

from keras_shotgun import ShotgunSolver

EXPERIMENTS = Path(report.__file__).parent
SCRIPTS = sorted(p.stem for p in EXPERIMENTS.glob("*.py") if "def main(argv" in p.read_text())
# What a script measures, where that is not the error at x0 beside the best constant's.
MEASURES = {
    "laplace": ["last_error", "constant_error"],
    "benchmark": ["step_ms", "floor_ms"],
    "drdm": ["diagonal_error", "constant_error"],
    "start_up": ["fit_s", "predict_ms"],
    "scaling": ["seconds", "added_gib"],
    "more_peers": ["value_error", "constant_error"],
    "systems": ["x0_error", "unknown"],
    "defaults": ["estimated_error", "constant_error"],
    "families": ["scaled_error", "constant_error"],
    "longstaff_schwartz": ["value", "std_error"],
    "dates": ["x0_error", "x0_terminal_error"],
    "touching_zero": ["value", "truth"],
    "calibration": ["value", "truth"],
    "different_rates": ["lower", "upper"],
    "estimate_cost": ["corrected_error", "variance_over_plain"],
}


def test_every_table_has_a_script_that_is_run():
    names = "".join((EXPERIMENTS / f"{name}.py").read_text() for name in SCRIPTS)
    assert all(f'"{table.stem}"' in names for table in common.RESULTS.glob("*.csv"))


@pytest.mark.slow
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


def test_the_ablation_ends_at_the_defaults():
    last = ShotgunSolver.paper(None, steps=None, **ablation.settings_at(list(ablation.STAGES)[-1]))
    assert last.get_params() == ShotgunSolver(None).get_params()


def test_the_published_tables_are_those_of_the_csv_files():
    pages = "".join(page.read_text() for page in report.PAGES)
    assert report.refreshed(pages) == pages
    assert sorted(found[2] for found in report.PLACE.finditer(pages)) == sorted(report.TABLES)


def test_every_published_row_names_a_commit_that_was_not_changed():
    for table in common.RESULTS.glob("*.csv"):
        assert pd.read_csv(table)["versions"].str.match(r"commit [0-9a-f]{7};").all(), table.name


def test_no_error_is_claimed_below_its_reference():
    runs = pd.DataFrame({"equation": "DifferentRates", "x0_value": [21.175, 21.299]})
    runs = references.judged(runs)
    inside, outside = map(references.resolved, runs["x0_error"], runs["resolution"])
    assert inside.startswith("under 3.") and outside == "5.8e-03"
