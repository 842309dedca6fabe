"""A second core changes a fit's speed, and nothing but its rounding."""

from unittest import mock

import numpy as np
import pytest

from keras_shotgun import ShotgunModel, baselines, pdes
from keras_shotgun.training import gradients


def weights_after_a_call(monkeypatch, cores, **settings):
    monkeypatch.setattr("keras_shotgun.training.compiling.cores", lambda: cores)
    model = ShotgunModel(pdes.HJB(3), paths=8, random_state=0, **settings)
    model.compile(jit_compile=True)
    with mock.patch.object(gradients, "quickest_chunk", wraps=gradients.quickest_chunk) as shares:
        model.fit(epochs=1, steps_per_epoch=3, verbose=0)
    assert shares.call_args.args[1] == cores  # the step that ran was split into so many
    assert ("error" in model._parts) == (cores > 1)  # its graph was made beside the steps
    return np.concatenate([np.ravel(part) for part in (model.memory, *model.trainable_weights)])


@pytest.mark.slow
def test_lanes_train_as_one_program_does(monkeypatch):
    alone, shared = (weights_after_a_call(monkeypatch, n, dtype="float64") for n in (1, 2))
    np.testing.assert_allclose(shared, alone, atol=1e-7)


@pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")
def test_a_method_that_learns_only_its_start_is_checked_beside_its_steps(monkeypatch):
    errors = []
    for cores in (1, 2):
        monkeypatch.setattr("keras_shotgun.training.compiling.cores", lambda n=cores: n)
        solver = baselines.DeepBSDESolver(pdes.HJB(2), steps=2, random_state=0, verbose=0)
        errors.append(solver.fit().error_)
    assert errors[0] == errors[1] > 0
