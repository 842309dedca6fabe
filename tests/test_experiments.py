"""Every experiment runs at its smoke size, and the published tables match their data."""

import importlib

import ablation
import numpy as np
import pandas as pd
import pytest
import report

from keras_shotgun import ShotgunSolver

SCRIPTS = "laplace hjb allen_cahn barenblatt_shots barenblatt_log ablation peers work_precision"


@pytest.mark.parametrize("name", SCRIPTS.split())
def test_a_smoke_run_writes_its_rows_once(name, tmp_path):
    script, options = importlib.import_module(name), ["--size=smoke", f"--folder={tmp_path}"]
    script.main(options)
    written = (tmp_path / f"{name}.csv").read_text()
    table = pd.read_csv(tmp_path / f"{name}.csv")
    assert np.isfinite(table["x0_error" if "x0_error" in table else "last_error"]).all()
    assert {"seed", "versions", "hardware", "constant_error"} <= set(table)
    script.main(options)
    assert (tmp_path / f"{name}.csv").read_text() == written


def test_the_ablation_ends_at_the_defaults():
    last = ShotgunSolver.paper(None, steps=None, **ablation.settings_at(list(ablation.STAGES)[-1]))
    assert last.get_params() == ShotgunSolver(None).get_params()


def test_the_published_tables_are_those_of_the_csv_files():
    page = report.PAGE.read_text()
    assert report.refreshed(page) == page
    assert all(f"<!-- {name} -->" in page for name in report.TABLES)
