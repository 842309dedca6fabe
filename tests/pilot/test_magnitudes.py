"""Scales for a u whose size changes by orders of magnitude, with the time or with prices."""

import numpy as np
import pytest
import tensorflow as tf
from problems import constrained, perpetual, reactions

from keras_shotgun import ShotgunModel


def test_each_period_starts_from_its_own_level_where_dates_multiply_u():
    model, t = ShotgunModel(reactions.doubling().pde), tf.constant([[0.1], [0.25], [0.26], [0.9]])
    truth = reactions.doubling().truth()[0] / np.array([1, 1, 3, 27])
    np.testing.assert_allclose(model.solution.call(t, 1 + 0 * t)[:, 0], truth, rtol=0.1)


def test_a_perpetual_call_cannot_grow_faster_than_its_price():
    model = ShotgunModel(perpetual.option_to_invest().pde)
    model.solution.network.last.assign(np.ones(model.solution.network.last.shape))
    x = tf.constant([[1e5], [1e6]])
    low, high = model.solution.call(0 * x, x).numpy()[:, 0]
    assert high / low == pytest.approx(10, rel=0.01)
    assert float(model.solution.scale[0]) < 2


def test_a_perpetual_put_keeps_one_scale():
    assert "growth_power" not in ShotgunModel(perpetual.perpetual_put().pde).findings.numbers


def test_the_nominal_control_does_not_profit_from_a_step_past_ruin():
    found = ShotgunModel(constrained.saver_with_two_incomes().pde).findings
    assert 0.02 < float(found.numbers["resting_control"][0]) < 0.1
    assert found.scales.logarithmic[0] and 0 < found.bounds.floors[0] < 3


def test_the_unknowns_of_a_reaction_keep_their_sum_in_the_first_guess():
    model = ShotgunModel(reactions.endemic_on_a_line().pde)
    u = model((tf.constant([2.0, 5.0, 10.0]), tf.fill((3, 1), 0.5))).numpy()
    np.testing.assert_allclose(u.sum(axis=1), 1, atol=0.1)
    assert np.all((u[:, 1] > 0.4) & (u[:, 1] < 0.8))
