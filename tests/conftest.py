import os
import shutil
import warnings

import pytest
import tracing
from hypothesis import settings

import keras_shotgun

# TensorFlow processes that share cores slow each other badly, so each worker keeps to its own.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(os.environ["PYTEST_XDIST_WORKER"][2:]) :: workers] or cores)

# Compiling takes much of the tests' time. Split over threads, it is slower on a worker's one core.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true",
)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def quick_tracing(tmp_path_factory):
    tracing.skip_bookkeeping()
    os.environ["KERAS_SHOTGUN_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def cache_folder(tmp_path_factory, monkeypatch):
    """Tests patch the package, so no test may find what another has traced."""
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("KERAS_SHOTGUN_CACHE_DIR", str(folder))
    monkeypatch.setenv("KERAS_SHOTGUN_CACHE_MB", "64")  # and undoes what an experiment sets
    yield folder
    shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture
def eager(monkeypatch):
    """For tests of a few steps, where compiling would take most of the time."""
    import tensorflow as tf

    # Measuring the error of such a fit would take most of the rest.
    monkeypatch.setattr("keras_shotgun.error.steps.MOST_STEPS", 8)
    tf.config.run_functions_eagerly(True)
    warnings.filterwarnings("ignore", ".*run_functions_eagerly")
    yield
    tf.config.run_functions_eagerly(False)


@pytest.fixture
def one_core(monkeypatch):
    """For tests that look at how a step is run, which depends on the number of cores."""
    monkeypatch.setattr("keras_shotgun.training.compiling.cores", lambda: 1)


@pytest.fixture(scope="session")
def fitted():
    """Shared, so tests must not change it."""
    pde = keras_shotgun.pdes.HJB(dim=10, spread=0.3)
    with pytest.MonkeyPatch.context() as patch:  # as with `one_core`
        patch.setattr("keras_shotgun.training.compiling.cores", lambda: 1)
        return keras_shotgun.ShotgunSolver(pde, steps=600, random_state=0, verbose=0).fit()


@pytest.fixture(scope="session")
def saved(fitted, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "hjb.keras"
    fitted.save(path)
    return path


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # One worker trains the shared solver, and runs every test that needs it.
    for item in items:
        if "fitted" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("fitted"))
