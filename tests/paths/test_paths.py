import numpy as np
import pytest
import tensorflow as tf
from closed_forms import bond, heat, stiff
from scipy import stats

from keras_shotgun import ShotgunModel, pdes
from keras_shotgun.basics.randomness import Stream
from keras_shotgun.domains import Ball, Box
from keras_shotgun.paths.stepper import Stepper, offset_grid
from keras_shotgun.problem.adapter import PDEAdapter

STREAM = Stream.start(0, 0, tf.range(20_000))


def simulate(stepper):
    """No field is given: a system that is not coupled must not call the network."""
    equation = stepper.equation
    times = offset_grid(STREAM.fork(0), equation.horizon, 6, equation.dtype)
    return stepper.simulate(None, times, STREAM.fork(1)).numpy()


def test_inner_times_are_uniform():
    times = offset_grid(STREAM, 2.0, 6, "float64").numpy()[..., 0]
    assert (times[0] == 0).all() and (times[-1] == 2).all()
    np.testing.assert_allclose(np.diff(times[1:-1], axis=0), 1 / 3, rtol=1e-5)
    one_each = times[1 + np.arange(20_000) % 6, np.arange(20_000)]
    assert stats.kstest(one_each / 2, "uniform").pvalue > 0.01


def test_brownian_paths_have_the_right_moments():
    ends = simulate(Stepper(PDEAdapter(heat(spread=[0, 1, 2], drift=lambda: 0.25), "float64")))[-1]
    np.testing.assert_allclose(ends.mean(0), 0.75, atol=0.05)
    np.testing.assert_allclose(np.cov(ends.T), np.diag([1, 2, 5]), atol=0.05, rtol=0.03)


def test_an_exact_transition_is_lognormal_with_the_given_correlation():
    pde = pdes.GeometricBasket(dim=2, horizon=10.0, volatility=[0.4, 0.2], correlation=0.5)
    logs = np.log(simulate(Stepper(PDEAdapter(pde, "float64")))[-1] / 100)
    np.testing.assert_allclose(logs.mean(0), [-0.3, 0.3], atol=0.03)
    np.testing.assert_allclose(np.cov(logs.T), [[1.6, 0.4], [0.4, 0.4]], rtol=0.05)


def test_a_stiff_drift_gets_enough_substeps():
    ends = simulate(ShotgunModel(stiff()).sampler.stepper)[-1]
    np.testing.assert_allclose(ends.mean(0), [0, np.exp(-1)], atol=0.03)
    np.testing.assert_allclose(ends.std(0), [1, np.sqrt(1 - np.exp(-2))], rtol=0.2)


def test_a_square_root_diffusion_stays_positive():
    assert simulate(ShotgunModel(bond()).sampler.stepper).min() >= 0


def test_paths_start_at_the_given_rows():
    starts = np.array([[1.0, 2, 3], [4, 5, 6]])
    first = simulate(ShotgunModel(heat(), starts=starts).sampler.stepper)[0]
    np.testing.assert_array_equal(np.unique(first, axis=0), starts)


def test_domains_draw_inside_and_on_the_surface():
    box, ball = Box([0, 1, 2], 5.0), Ball(1.0, 2.0)
    inside, surface = box.inside(STREAM, 3, "float64"), box.surface(STREAM, 3, "float64").numpy()
    np.testing.assert_allclose(np.mean(inside, 0), [2.5, 3, 3.5], atol=0.04)
    assert not np.any(box.excludes(inside))
    assert (((surface == box.low) | (surface == 5)).sum(1) == 1).all()
    assert (surface == 5).mean() == pytest.approx(1 / 6, abs=0.01)
    np.testing.assert_allclose(np.linalg.norm(ball.surface(STREAM, 3, "float64") - 1, axis=1), 2)
    assert np.linalg.norm(ball.inside(STREAM, 3, "float64") - 1, axis=1).max() < 2
