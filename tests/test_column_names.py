"""Named columns are never mixed up in silence."""

import numpy as np
import pandas as pd
import pytest
import stored_4
from sklearn.base import clone

from keras_shotgun import ShotgunSolver
from keras_shotgun.__main__ import main

pytestmark = pytest.mark.filterwarnings("ignore::keras_shotgun.ExtrapolationWarning")
X, XI = stored_4.STARTS, {"parameters": {"xi": 0.2}}


@pytest.fixture(scope="module")
def named():
    return ShotgunSolver.load(stored_4.FOLDER / "heston.keras", stored_4.heston())


def test_the_names_are_kept_as_scikit_learn_keeps_them(named):
    assert named.feature_names_in_.tolist() == ["spot", "variance"] and named.n_features_in_ == 2
    assert not hasattr(clone(named), "feature_names_in_")
    np.testing.assert_array_equal(named.predict(X, **XI), named.predict(X.to_numpy(), **XI))


@pytest.mark.parametrize("query", ["predict", "predict_gradient", "predict_hessian", "estimate"])
def test_other_names_or_another_order_are_refused(named, query):
    for wrong in (X.iloc[:, ::-1], X.iloc[0, ::-1], X.rename(columns={"spot": "price"})):
        with pytest.raises(ValueError, match="feature names.*feature_names_in_"):
            getattr(named, query)(wrong, **XI)


def test_a_score_and_a_warm_start_check_them_too(named):
    with pytest.raises(ValueError, match="another order"):
        named.score(X.iloc[:, ::-1])
    with pytest.raises(ValueError, match="another order"):
        named.model_.checked_starts(X.iloc[:, ::-1])


def test_numbered_columns_must_be_in_order_even_without_names_from_the_fit():
    with pytest.raises(ValueError, match="out of order: x2, x1"):
        ShotgunSolver(stored_4.heston()).fit(X.set_axis(["x2", "x1"], axis=1))


def test_the_command_line_reads_a_file_by_those_names(named, tmp_path, capsys):
    def run(table):
        table.assign(xi=0.2).to_csv(tmp_path / "in.csv", index=False)
        files = {"predict": tmp_path / "in.csv", "output": tmp_path / "out.csv"}
        files["load"] = stored_4.FOLDER / "heston.keras"
        return main(["stored_4:heston", *(f"--{name}={path}" for name, path in files.items())])

    assert run(X.iloc[:, ::-1].rename(columns=str.upper)) == 0
    found = pd.read_csv(tmp_path / "out.csv")["u"]
    np.testing.assert_allclose(found, named.predict(X, **XI), rtol=1e-6)
    assert run(X.rename(columns={"spot": "price"})) == 1
    assert "fitted on the columns spot, variance" in capsys.readouterr().err
