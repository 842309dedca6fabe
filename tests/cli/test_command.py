import io
import re
import runpy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from keras_shotgun import ShotgunSolver, baselines, pdes
from keras_shotgun.__main__ import main

OWN_EQUATION = """
from keras import ops
from keras_shotgun import PDE

def heat(dim, horizon=1.0):
    return PDE.from_functions(
        dim, horizon, 0.0, diffusion=lambda dw: dw, terminal=lambda x: ops.sum(x**2, axis=-1),
        exact=lambda t, x: (x**2).sum(1) + dim * (horizon - t[:, 0]))
"""


def test_help_lists_the_equations_without_importing_tensorflow():
    command = [sys.executable, "-X", "importtime", "-m", "keras_shotgun", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "tensorflow" not in done.stderr
    listed = re.sub(r"[-\s]", "", done.stdout)
    assert all(name.lower() in listed for name in pdes.__all__ if name != "LogTransform")
    assert all(name.lower().removesuffix("solver") in listed for name in baselines.__all__)


@pytest.mark.slow
def test_a_users_equation_goes_the_whole_way_in_silence(tmp_path):
    (tmp_path / "mine.py").write_text(OWN_EQUATION)
    options = "mine:heat --dim 2 --horizon 2 --steps 400 --seed 1 --csv e.csv --save s.keras"
    options += " --export serving/1 --plot fit.png --resume backup"
    command = [sys.executable, "-m", "keras_shotgun", *options.split()]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    # TensorFlow 2.19 prints some notices of its own, whatever the level of its log.
    noticed = (
        r"(?m)^(WARNING: All log messages|[EWI]0000 ).*\n" if tf.__version__ < "2.20" else "^$"
    )
    assert (done.returncode, re.sub(noticed, "", done.stderr)) == (0, "")
    assert "step 400 of 400" in done.stdout and "relative error" in done.stdout
    assert float(re.search(r"estimated error +(\S+)", done.stdout)[1]) < 0.01
    assert float(re.search(r"u\(0, x0\) +(\S+)", done.stdout)[1]) == pytest.approx(4, rel=0.01)
    low, high = map(float, re.search(r"interval \[(\S+), (\S+)\], reliable", done.stdout).groups())
    assert 3.99 < low < 4 < high < 4.01
    assert pd.read_csv(tmp_path / "e.csv")["t"].iloc[-1] == 2
    for name in ("s.keras", "serving/1/saved_model.pb", "fit.png"):
        assert (tmp_path / name).stat().st_size > 1000


def test_an_export_that_ends_in_py_is_a_module(saved, tmp_path):
    (points := tmp_path / "points.csv").write_text(",".join("0" * 10))
    path = tmp_path / "hjb.py"
    assert main(["--load", str(saved), "--predict", str(points), "--export", str(path)]) == 0
    found = runpy.run_path(str(path))["predict"]()
    assert found == pytest.approx(ShotgunSolver.load(saved).predict(), rel=1e-6)


def test_predictions_keep_the_other_columns(saved, tmp_path, capsys):
    header = ";".join(["name", "t", *(f"x{i}" for i in range(1, 11))])
    (tmp_path / "points.csv").write_text(f"{header}\n=A1;0,5{';0,25' * 10}\n")
    assert main(["--load", str(saved), "--predict", str(tmp_path / "points.csv")]) == 0
    table, solver = pd.read_csv(io.StringIO(capsys.readouterr().out)), ShotgunSolver.load(saved)
    assert table["name"][0] == "'=A1"
    np.testing.assert_allclose(table["u"], solver.predict([0.25] * 10, 0.5), rtol=1e-6)
    gradient = solver.predict_gradient([0.25] * 10, 0.5)
    np.testing.assert_allclose(table.filter(like="grad_u"), gradient, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("heat", "no equation 'heat'"),
        ("missing_module:pde", "No module named"),
        ("math:pi", "must give a keras_shotgun.PDE"),
        ("hjb --dim 0", "`dim`"),
        ("hjb --save model.h5", "must end in .keras"),
        ("hjb --csv .", "is a folder"),
        ("hjb --csv notes.txt/errors.csv", "not a writable folder"),
        ("hjb --csv a.png --plot a.png", "the same file"),
        ("hjb --export .", "other than a SavedModel"),
        ("hjb --resume notes.txt", "--resume"),
        ("hjb --export out --save out/a.keras", "--save lies within --export"),
        ("hjb --csv equation.py", "which is not a table"),
        ("hjb --dim 1 --predict notes.txt --output equation.py", "which is not a table"),
        ("hjb --predict missing.csv", "missing.csv"),
        ("hjb --dim 1 --predict notes.txt", "row 2, column t: 7 is outside"),
        ("--load notes.txt", "not a whole saved solver"),
    ],
)
def test_bad_options_fail_before_training(options, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ShotgunSolver, "fit", lambda *_, **__: pytest.fail("training began"))
    (tmp_path / "notes.txt").write_text("t,x1\n7,0\n")
    (tmp_path / "equation.py").write_text("from keras_shotgun import PDE, pdes\nDIM = 1, 2\n")
    assert main(options.split()) == 1
    assert message in capsys.readouterr().err


def test_line_ends_are_not_doubled_on_windows(saved, tmp_path, monkeypatch):
    (tmp_path / "points.csv").write_text(",".join("0" * 10))
    screen = io.TextIOWrapper(io.BytesIO(), newline="\r\n", write_through=True)
    monkeypatch.setattr("os.linesep", "\r\n")
    monkeypatch.setattr("sys.stdout", screen)
    options = ["--load", str(saved), "--predict", str(tmp_path / "points.csv")]
    assert main(options) == main([*options, "--output", str(tmp_path / "u.csv")]) == 0
    assert screen.buffer.getvalue() == (tmp_path / "u.csv").read_bytes()
    assert screen.buffer.getvalue().count(b"\r") == 2


@pytest.mark.parametrize("option", ["tolerance", "time-limit"])
def test_a_bad_limit_is_refused_by_name(option, saved, capsys):
    assert main(["--load", str(saved), f"--{option}=-1"]) == 1
    assert f"`{option.replace('-', '_')}` must be greater than zero" in capsys.readouterr().err
