import numpy as np
import pytest

from keras_shotgun.evaluation.moments import Moments
from keras_shotgun.evaluation.step_bias import step_bias


def changes(mean, noise=1e-6):
    moments = Moments()
    moments.add(mean + noise * np.resize([10.0, -10.0], 100))
    return moments


@pytest.mark.parametrize("order", [1, 0.5, 0.3])
def test_the_bias_follows_from_the_measured_order(order):
    bias = step_bias(changes(2**order - 1), changes(4**order - 2**order))
    assert bias.known and bias.size == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("second", [1.0, 0.5, -2.0])
def test_changes_that_do_not_shrink_leave_the_order_unknown(second):
    assert not step_bias(changes(1.0), changes(second)).known
