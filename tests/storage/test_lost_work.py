"""No write destroys what is not the package's own, and no failure costs finished work."""

import errno
import os
import runpy
import stat
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from closed_forms import heat

from keras_shotgun import ShotgunModel, ShotgunSolver
from keras_shotgun.__main__ import main
from keras_shotgun.basics import files
from keras_shotgun.callbacks import Guard

TINY = {"steps": 2, "paths": 4, "random_state": 0, "verbose": 0}
STARTS = np.array([[0.123456], [0.654321], [-0.777771], [1.313131], [0.424242]], "float32")
pytestmark = [
    pytest.mark.usefixtures("eager"),
    pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning"),
]


def raising(error):
    def call(*_, **__):
        raise error

    return call


def command(*options):
    return main(["hjb", "--dim", "1", "--quiet", *map(str, options)])


@pytest.fixture
def solver():
    return ShotgunSolver(heat(1), **TINY).fit(STARTS)


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("keras_shotgun.cli.command.print_report", lambda *_, **__: None)


def test_only_the_packages_own_files_are_replaced(solver, tmp_path):
    (folder := tmp_path / "run.keras").mkdir()
    (folder / "notes.txt").write_text("mine")
    (script := tmp_path / "equation.py").write_text("import numpy, pandas\n")
    other = tf.Module()
    other.weight = tf.Variable(3.0)
    tf.saved_model.save(other, str(tmp_path / "classifier"))
    os.mkfifo(pipe := tmp_path / "pipe.csv")
    for write, message in [
        (lambda: solver.model_.save(folder), "is a folder"),
        (lambda: solver.export(tmp_path / "classifier"), "other than a SavedModel"),
        (lambda: solver.error_table(path=script), "not a table"),
        (lambda: solver.error_table(path=pipe), "pipe"),
    ]:
        with pytest.raises(ValueError, match=message):
            write()
    assert (folder / "notes.txt").read_text() == "mine" and "numpy" in script.read_text()
    assert tf.saved_model.load(str(tmp_path / "classifier")).weight.numpy() == 3
    assert stat.S_ISFIFO(pipe.stat().st_mode)


def test_a_private_file_stays_private(tmp_path):
    (path := tmp_path / "a.keras").touch(0o600)
    with files.replacing(str(path)) as scratch:
        scratch.write_text("new")
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", 0o600)


def test_ctrl_c_while_a_folder_is_replaced_keeps_the_old_one(tmp_path, monkeypatch):
    (target := tmp_path / "1").mkdir()
    (target / "old").touch()
    rename = Path.rename

    def interrupted(self, to):
        if (self / "new").exists():
            raise KeyboardInterrupt
        return rename(self, to)

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt), files.replacing(str(target)) as scratch:
        scratch.mkdir()
        (scratch / "new").touch()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["1", "old"]


def test_a_full_disk_leaves_both_files_of_a_numpy_export(solver, tmp_path, monkeypatch):
    solver.export(path := tmp_path / "pricer.py", format="numpy")
    before, syncs = solver.predict(0.3, 0.5), []
    solver.set_params(warm_start=True).fit(STARTS)

    def full_at_the_second(descriptor):
        syncs.append(descriptor)
        if len(syncs) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_at_the_second)
    with pytest.raises(OSError, match="No space"):
        solver.export(path, format="numpy")
    assert runpy.run_path(str(path))["predict"](0.3, 0.5) == pytest.approx(before, rel=1e-5)


def test_neither_export_holds_the_rows_of_a_fit(solver, tmp_path):
    solver.export(tmp_path / "served")
    solver.export(tmp_path / "module.py", format="numpy")
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    arrays = [part.ravel() for part in np.load(tmp_path / "module.npz").values()]
    for value in STARTS.ravel():
        forms = value.tobytes(), np.float64(value).tobytes(), f"{value:.6f}".encode()
        assert not any(form in written for form in forms)
        assert not any(value in part for part in arrays)
    solver.save(tmp_path / "whole.keras")
    stored = ShotgunSolver.load(tmp_path / "whole.keras", heat(1)).model_.findings.bounds.starts
    np.testing.assert_array_equal(stored, STARTS)


def test_a_backup_deletes_only_its_own_files_and_has_its_folder_to_itself(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")

    def fit(*callbacks):
        backup = keras.callbacks.BackupAndRestore(tmp_path)
        ShotgunSolver(heat(1), **TINY).fit(callbacks=[backup, *callbacks])

    def second_fit(*_):
        with pytest.raises(ValueError, match="Another fit is using"):
            fit()

    fit(keras.callbacks.LambdaCallback(on_epoch_end=second_fit))
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.usefixtures("no_report")
def test_ctrl_c_keeps_the_finished_solver_and_can_be_resumed(tmp_path, monkeypatch):
    assert command("--steps", 2, "--save", path := tmp_path / "a.keras") == 0
    finished = path.read_bytes()
    further = "--load", path, "--steps", 24, "--save", path, "--resume", tmp_path / "backup"

    def interrupt(self, epoch, logs=None):
        if self.model.progress.numpy()[0] > 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Guard, "on_epoch_begin", interrupt)
        assert command(*further) == 130
    assert path.read_bytes() == finished and (tmp_path / "a.unfinished-1.keras").exists()
    assert command(*further) == 0
    assert ShotgunSolver.load(path).model_.progress.numpy()[0] == 26
    assert not (tmp_path / "backup").exists()


def test_the_backup_outlasts_a_failed_save(tmp_path, monkeypatch):
    monkeypatch.setattr("keras_shotgun.io.archive.save", raising(OSError(errno.ENOSPC, "full")))
    assert command("--steps", 2, "--resume", tmp_path / "b", "--save", tmp_path / "a.keras") == 1
    assert list((tmp_path / "b").glob("*.h5"))


def test_ctrl_c_while_the_error_is_measured_keeps_the_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(ShotgunModel, "_measure_error", raising(KeyboardInterrupt))
    assert command("--steps", 2, "--save", tmp_path / "a.keras") == 130
    assert ShotgunSolver.load(tmp_path / "a.keras").model_.progress.numpy()[0] == 2
