"""Steps and shots near zero, and points chosen by their scores."""

import closed_forms
import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from problems import awkward

from keras_shotgun.basics import Stream
from keras_shotgun.paths.importance import choose
from keras_shotgun.paths.shots import frames, shot_residuals
from keras_shotgun.problem import State, evaluate
from keras_shotgun.training.model import ShotgunModel

STREAM = Stream.start(0, 0, tf.range(200_000))


@pytest.fixture(scope="module")
def heston():
    return ShotgunModel(awkward.PROBLEMS["heston_touching_zero"]().pde, dtype="float64")


@pytest.mark.parametrize("variance", [0.002, 0.02, 0.2])
def test_a_step_near_zero_keeps_the_mean_and_the_covariance(heston, variance):
    stepper, dt = heston.sampler.stepper, tf.fill((200_000, 1), np.float64(0.02))
    state = State(0 * dt, 0 * dt + np.array([100, variance]))
    x = stepper.step(state, dt, stepper.increment(STREAM, dt)).numpy()
    assert x.min() > 0
    np.testing.assert_allclose(x.mean(0), [100, variance + 0.02 * (0.16 - variance)], rtol=0.01)
    np.testing.assert_allclose(np.cov(x.T) / (0.02 * variance), [[1e4, -160], [-160, 4]], rtol=0.03)


def test_paths_far_outside_fellers_condition_need_few_substeps(heston):
    assert heston.plan.substeps <= 32 and not heston.plan.doubts and heston.plan.candidates > 1


def test_shots_stay_above_zero_and_are_exact_for_a_quadratic(heston):
    variances, lowest = np.array([0, 1e-4, 1e-3, 1e-2, 1.0]), []

    def field(t, x):
        lowest.append(np.min(x[:, 1]))
        return x[:, 1:] ** 2

    x = tf.constant(np.column_stack([np.full(5, 100.0), variances]))
    state = evaluate(field, 0 * x[:, :1], x, False)
    shots = frames(Stream.start(0, 0, tf.range(5)), 2, 2, "float64")
    zero_limits = heston.findings.bounds.zero_limits
    found = shot_residuals(heston.equation, field, state.u, state, shots, 0.01, zero_limits)
    drift = 0.16 - variances
    np.testing.assert_allclose(
        np.mean(found, 0), 2 * variances * drift + 4 * variances + 0.01 * drift**2
    )
    assert min(lowest) > -1e-15


@given(st.integers(0, 1000))
def test_chosen_rows_favour_high_scores_and_their_weights_undo_that(seed):
    values = np.random.default_rng(seed).standard_normal((2, 4, 10_000)) ** 2
    rows, weights = choose(tf.constant(values.ravel()), 4, Stream.start(seed, 0, tf.range(10_000)))
    chosen = values.ravel()[rows]
    assert chosen.mean() > 1.5 * values.mean()
    assert np.mean(chosen * weights) == pytest.approx(values.mean(), rel=0.01)
    np.testing.assert_array_equal(rows % 10_000, np.tile(np.arange(10_000), 2))


def test_a_transient_gets_its_share_of_the_times():
    model = ShotgunModel(awkward.PROBLEMS["fast_decay"]().pde)
    assert model.plan.transient == pytest.approx(1 / 493, rel=0.3)
    left = 0.5 - model.sampler.draw(Stream.start(0, 0, tf.range(500))).t.numpy()
    assert 0.2 < np.mean(left < 0.01) < 0.5 and left.max() > 0.45


def test_chosen_points_do_not_depend_on_how_a_step_is_split():
    pde, weights = awkward.PROBLEMS["two_media"]().pde, []
    for limit in (2**30, 2**21):
        model = ShotgunModel(pde, paths=8, memory_limit=limit, dtype="float64", random_state=0)
        model.compile("sgd")
        model.train_step(None), model.train_step(None)
        weights.append(model.solution.network.first.numpy())
    assert model.chunk < 8 and model.plan.candidates > 1 and model.plan.local_weights
    np.testing.assert_allclose(*weights, rtol=1e-7)


def test_a_users_network_still_takes_one_column_of_time_beside_a_transient():
    network = keras.Sequential([keras.Input((2,)), keras.layers.Dense(1)])
    model = ShotgunModel(closed_forms.heat(1, source=lambda u: 40 * u), network=network)
    assert model.plan.transient and model((tf.zeros((3, 1)), tf.ones((3, 1)))).shape == (3, 1)
