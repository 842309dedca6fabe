"""Crashes and replicas, with real processes."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from keras_shotgun import ShotgunSolver

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("processes")]
PATIENCE = 600


def start(strategy, folder, kill_at="never", **environment):
    script = Path(__file__).with_name("training_process.py")
    command = [sys.executable, script, strategy, folder, kill_at]
    # The processes compile the same programs, so they share XLA's cache.
    environment["TF_XLA_FLAGS"] = f"--tf_xla_persistent_cache_directory={folder.parent / 'xla'}"
    environment["PYTHONPATH"] = str(script.parent.parent)
    return subprocess.Popen(command, env={**os.environ, **environment})


def start_two_workers(folder, kill_at="never"):
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        cluster = {"worker": [f"127.0.0.1:{server.getsockname()[1]}" for server in (a, b)]}
    return [
        start(
            "workers",
            folder,
            kill_at if index or not kill_at.isdigit() else "never",
            TF_CONFIG=json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}}),
        )
        for index in range(2)
    ]


def finish(process, *others):
    try:
        return process.wait(PATIENCE)
    finally:
        for each in (process, *others):
            each.kill()
            each.wait()


def result(folder, worker=0):
    with np.load(folder / f"{worker}.npz") as arrays:
        return dict(arrays)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert finish(start("alone", folder)) == 0
    return result(folder)


def test_a_killed_fit_resumes_to_the_same_weights(unbroken, tmp_path):
    assert finish(start("alone", tmp_path, kill_at="100")) == -signal.SIGKILL
    assert finish(start("alone", tmp_path)) == 0
    assert result(tmp_path)["epochs"] == unbroken["epochs"] - 4
    np.testing.assert_array_equal(result(tmp_path)["weights"], unbroken["weights"])


def test_two_devices_share_the_paths_of_one(unbroken, tmp_path):
    assert finish(start("mirrored", tmp_path)) == 0
    # Replicas that drew the same paths, or other ones, would see another loss.
    assert result(tmp_path)["losses"][0] == pytest.approx(unbroken["losses"][0], rel=2e-3)
    assert result(tmp_path)["error"] < 1.5 * unbroken["error"] < 0.01


def test_two_workers_agree_and_resume_after_one_is_killed(unbroken, tmp_path):
    chief, other = start_two_workers(tmp_path, kill_at="100")
    assert finish(other, chief) == -signal.SIGKILL
    assert [finish(worker) for worker in start_two_workers(tmp_path)] == [0, 0]
    first, second = result(tmp_path, 0), result(tmp_path, 1)
    np.testing.assert_array_equal(first["weights"], second["weights"])
    assert first["epochs"] < unbroken["epochs"]
    assert first["error"] < 1.5 * unbroken["error"]
    written = {path.name for path in tmp_path.iterdir() if path.suffix != ".npz"}
    assert written == {"log-0.csv", "solver-0.keras"}
    loaded = ShotgunSolver.load(tmp_path / "solver-0.keras")
    assert loaded.error_table(time_steps=5).attrs["rel_l2_error"] == pytest.approx(
        first["error"], 0.01
    )


def test_two_devices_clip_the_gradient_of_one(tmp_path):
    assert finish(start("clipped", tmp_path)) == 0
    moved = result(tmp_path)
    assert np.linalg.norm(moved["two"]) == pytest.approx(1e-3, rel=1e-3)
    np.testing.assert_allclose(moved["two"], moved["one"], atol=1e-6)


def test_two_workers_take_the_gauss_newton_steps_of_one(tmp_path):
    assert finish(start("alone", tmp_path / "one", "gauss_newton")) == 0
    chief, other = start_two_workers(tmp_path / "two", "gauss_newton")
    assert [finish(chief), finish(other)] == [0, 0]
    alone, first, second = result(tmp_path / "one"), *(result(tmp_path / "two", k) for k in (0, 1))
    assert alone["pieces"] > 1
    for method in ("Gauss-Newton", "pooled"):
        np.testing.assert_array_equal(first[method], second[method])
        np.testing.assert_allclose(first[method], alone[method], atol=1e-3)
        assert first[f"loss of {method}"] == pytest.approx(alone[f"loss of {method}"], rel=0.01)
