import keras
import numpy as np
import pytest
from closed_forms import heat

from keras_shotgun import ShotgunModel
from keras_shotgun.training.soap import Soap


def first_move_of_a_unit(inputs, stack):
    """How far one step moves the output of a unit whose inputs are all one."""
    kernel = keras.Variable(np.zeros((*stack, inputs, 2), "float32"))
    Soap(0.01).apply([keras.ops.ones(kernel.shape)], [kernel])
    return -kernel.numpy().sum(axis=-2)


@pytest.mark.parametrize("stack", [(), (3,)])
@pytest.mark.parametrize(("inputs", "move"), [(200, 2), (1_000, 10), (4_000, 10), (30_000, 10)])
def test_a_step_does_not_throw_a_wide_layer_further(inputs, move, stack):
    # Adam's first step moves every weight by the rate.
    np.testing.assert_allclose(first_move_of_a_unit(inputs, stack), move, rtol=1e-3)


@pytest.mark.usefixtures("eager")
def test_a_fit_refreshes_the_bases_every_twenty_steps(monkeypatch):
    model, steps = ShotgunModel(heat(1), paths=2, path_steps=1), []
    monkeypatch.setattr(Soap, "refresh", lambda self: steps.append(int(self.iterations)))
    model.fit(epochs=1, steps_per_epoch=22, verbose=0)
    assert steps == [20]
