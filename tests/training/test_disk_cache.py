"""What is kept on disk saves work, and never changes a result."""

import os
import stat
import subprocess
import sys

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from keras import ops

from keras_shotgun import PDE, ShotgunModel, ShotgunSolver
from keras_shotgun.basics import disk_cache
from keras_shotgun.basics.portable_graph import LoadedGraph, PortableGraph
from keras_shotgun.basics.tracing import traced
from keras_shotgun.domains import Box
from keras_shotgun.error.walker import Walker
from keras_shotgun.problem import adapted
from keras_shotgun.problem.digest import equation_digest
from keras_shotgun.terms import Barrier, EarlyExercise
from keras_shotgun.training import path_model, reuse

pytestmark = pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")


def put(x0=1.0, vol=0.2, terms=()):
    return PDE.from_functions(
        1, 1.0, x0,
        diffusion=lambda x, dw, vol: vol * x * dw,
        source=lambda u: 0.05 * u,
        terminal=lambda x: ops.relu(1 - x),
        constants={"vol": vol},
        terms=terms,
    )  # fmt: skip


def answers(monkeypatch, pde, **options):
    """The result of a fit that finds nothing in memory, as in a fresh process."""
    monkeypatch.setattr(reuse, "_cache", {})
    solver = ShotgunSolver(pde, random_state=0, verbose=0, **{"steps": 20} | options).fit()
    return solver.model_.get_weights(), solver.error_, solver.history_["val_loss"].to_numpy()


def test_a_second_fit_neither_studies_nor_traces_and_is_the_same(monkeypatch):
    first = answers(monkeypatch, put(), paths=4)
    monkeypatch.setattr(path_model, "survey", None)
    monkeypatch.setattr(ShotgunModel, "loss_blocks", None)
    monkeypatch.setattr(Walker, "advance", lambda *_: None)
    Walker.advance.__name__ = "advance"
    np.testing.assert_equal(answers(monkeypatch, put(), paths=4), first)


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms", [[EarlyExercise(lambda x: 1 - x, [0.5])], [Barrier(lambda x: 1.5 - x)]]
)
def test_programs_from_an_equation_with_other_constants_change_nothing(terms, monkeypatch):
    options = {"steps": 440, "tolerance": 1e-6}
    answers(monkeypatch, put(1.0, 0.2, terms), **options)
    helped = answers(monkeypatch, put(1.01, 0.21, terms), **options)
    monkeypatch.setenv(disk_cache.LIMIT_VARIABLE, "0")
    np.testing.assert_equal(helped, answers(monkeypatch, put(1.01, 0.21, terms), **options))


@pytest.mark.slow
def test_another_process_finds_every_entry(cache_folder):
    code = (
        "import keras_shotgun as s; "
        "print(s.ShotgunSolver(s.pdes.HJB(3), steps=20, random_state=0, verbose=0).fit().error_)"
    )

    def run():
        printed = subprocess.check_output([sys.executable, "-c", code])
        return printed, {path.name: path.stat().st_ino for path in cache_folder.iterdir()}

    first = run()
    assert len(first[1]) >= 4 and run() == first


def test_a_loaded_graph_keeps_its_loops_and_the_form_of_its_result():
    def function(x):
        power = tf.while_loop(lambda k, _: k < 3, lambda k, y: (k + 1, y * x), (0, x))[1]
        return {"b": (power, None), "a": tf.cond(x > 0, lambda: x, lambda: -x)}

    graph = PortableGraph.of(traced(function).get_concrete_function(tf.constant(0.0)))
    assert LoadedGraph(graph).calling_with([])(tf.constant(-2.0)) == {"b": (16, None), "a": 2}


def test_a_graph_that_calls_python_is_not_stored():
    function = traced(lambda x: tf.numpy_function(np.sin, [x], x.dtype))
    assert PortableGraph.of(function.get_concrete_function(tf.constant(0.0))) is None


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(place=st.integers(0, 10**4), is_cut=st.booleans())
def test_a_damaged_entry_is_not_found(place, is_cut, cache_folder):
    disk_cache.write("key", list(range(100)))
    assert disk_cache.read("key") == list(range(100))
    (path,) = cache_folder.iterdir()
    content = bytearray(path.read_bytes())
    content[place % len(content)] ^= 1
    path.write_bytes(content[: place % len(content)] if is_cut else content)
    assert disk_cache.read("key") is None


def test_an_entry_is_found_only_by_its_own_code_key_and_user(monkeypatch):
    for key in "ab":
        disk_cache.write(key, key)
    assert stat.S_IMODE(disk_cache._path("a").stat().st_mode) == 0o600
    os.replace(disk_cache._path("b"), disk_cache._path("c"))
    assert (disk_cache.read("a"), disk_cache.read("c")) == ("a", None)
    with monkeypatch.context() as patch:
        patch.setattr(disk_cache, "_CODE", b"another release")
        assert disk_cache.read("a") is None
    monkeypatch.setattr(os, "getuid", lambda: -1)
    assert disk_cache.read("a") is None


def test_the_least_recently_used_entries_go_and_other_files_stay(cache_folder, monkeypatch):
    monkeypatch.setenv(disk_cache.LIMIT_VARIABLE, "1")
    (notes := cache_folder / "notes.txt").write_bytes(bytes(2**21))
    for time, key in enumerate("abc"):
        disk_cache.write(key, bytes(300_000))
        os.utime(disk_cache._path(key), (time, time))
    disk_cache.read("a")
    disk_cache.write("d", bytes(300_000))
    disk_cache.write("e", bytes(2**21))
    assert [key for key in "abcde" if disk_cache.read(key)] == ["a", "c", "d"] and notes.exists()


def test_it_can_be_switched_off_and_needs_no_writable_folder(cache_folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv(disk_cache.LIMIT_VARIABLE, "0")
        disk_cache.write("key", 1)
        assert not list(cache_folder.iterdir())
        patch.setenv(disk_cache.LIMIT_VARIABLE, "lots")
        with pytest.raises(ValueError, match="KERAS_SHOTGUN_CACHE_MB must be a number"):
            ShotgunModel(put(0.77))
    (cache_folder / "file").touch()
    monkeypatch.setenv(disk_cache.FOLDER_VARIABLE, str(cache_folder / "file" / "below"))
    disk_cache.write("key", 1)
    assert disk_cache.read("key") is None


def test_a_subclass_is_known_by_its_graphs_unless_it_replaces_other_code():
    def digest(**methods):
        class Rod(PDE):
            def diffusion(self, dw):
                return dw

            def boundary(self, x):
                return x

        kinds.append(box := type("Own", (Box,), methods))
        return equation_digest(adapted(Rod(1, None, domain=box(0, 1)), "float32").frozen())

    kinds = []
    assert digest() == digest() != digest(gaps=Box.gaps) != digest(gaps=Box.gaps)
