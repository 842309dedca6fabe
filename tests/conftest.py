import warnings

import pytest
import tensorflow as tf
from hypothesis import settings

from keras_shotgun import ShotgunSolver, pdes

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture
def eager():
    """For tests of a few steps, where compiling would take most of the time."""
    tf.config.run_functions_eagerly(True)
    warnings.filterwarnings("ignore", ".*run_functions_eagerly")
    yield
    tf.config.run_functions_eagerly(False)


@pytest.fixture(scope="session")
def fitted():
    """Shared, so tests must not change it."""
    pde = pdes.HJB(dim=10, spread=0.3)
    return ShotgunSolver(pde, steps=600, random_state=0, verbose=0).fit()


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
