"""Progress is a bar on a screen, and plain lines anywhere else."""

import sys
import types

import pytest
from closed_forms import heat

from keras_shotgun import ConvergenceWarning, ShotgunSolver
from keras_shotgun.basics import progress


def test_a_log_gets_a_plain_line_now_and_then(monkeypatch, capsys):
    clock = types.SimpleNamespace(monotonic=lambda: done)
    monkeypatch.setattr(progress, "time", clock)
    done = 0
    bar = progress.Bar("step")
    for done in (*range(1, 41), 40):
        bar.show(done, 40, {"error_": 1 / done})
    assert capsys.readouterr().out.split("\n") == [
        "step 15/40, 15 s, error_ 6.7e-02",
        "step 30/40, 30 s, error_ 3.3e-02",
        "step 40/40, 40 s, error_ 2.5e-02",
        "",
    ]


def test_a_terminal_gets_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    progress.Bar("step").show(4, 4, {"error_": 0.25})
    shown = capsys.readouterr().out
    assert "\x1b" in shown and "error_: 0.25" in shown


@pytest.mark.usefixtures("eager")
@pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")
def test_a_fit_shows_its_error_and_no_control_codes(capsys):
    solver = ShotgunSolver(heat(1), steps=2, paths=2, path_steps=1).fit()
    error = solver.error_
    solver.model_.fit()  # Keras's own display
    shown = capsys.readouterr().out
    assert "Studying the equation" in shown.split("\n")[0] and "val_loss" in shown
    assert f"Solved by SOAP. Estimated relative error: {error:.1e}" in shown
    assert shown.replace("\n", "").isprintable()


def test_a_fits_line_is_redrawn_on_a_screen_and_repeated_in_a_log(monkeypatch, capsys):
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: now))
    for is_screen in (False, True):
        monkeypatch.setattr(sys.stdout, "isatty", lambda is_screen=is_screen: is_screen)
        now = 0
        status = progress.Status()
        for now in (1, 2, 20):
            status.show("Solving", f"step {now}", is_news=now == 1)
        status.close()
    lines = [f"{now:4} s  Solving, step {now}" for now in (1, 2, 20)]
    assert capsys.readouterr().out == f"{lines[0]}\n{lines[2]}\n\r" + "\r".join(lines) + "\n"


@pytest.mark.usefixtures("eager")
def test_advice_names_no_setting_that_is_at_work_as_a_new_one():
    solver = ShotgunSolver(heat(1), steps=1, tolerance=1e-5, paths=2, path_steps=1, verbose=0)
    with pytest.warns(ConvergenceWarning) as caught:
        solver.fit()
    for warning in caught:
        assert "Raise `steps`" in str(warning.message) and "Set a" not in str(warning.message)
