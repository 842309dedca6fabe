"""The pooled network's residuals and Jacobians, against automatic and numerical derivatives."""

import numpy as np
import pytest
import tensorflow as tf
from closed_forms import total
from hypothesis import given
from hypothesis import strategies as st
from keras import ops
from pooled_models import TINY, call_on_the_best, claim, correlated, pooled_model
from scipy import integrate, stats

from keras_shotgun.ansatz.pooled import sizes
from keras_shotgun.ansatz.pooled.jet import Jet
from keras_shotgun.basics import Stream, traced
from keras_shotgun.error.derivatives import exact_generator
from keras_shotgun.terms import EarlyExercise, Event
from keras_shotgun.training.growth import grow
from keras_shotgun.training.jacobian import jacobian
from keras_shotgun.training.methods import PooledRounds


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    monkeypatch.setattr(PooledRounds, "sizes", TINY)


CENTRES = np.random.default_rng(0).normal(0.1, 0.2, (48, 5))


def dispersion(x):
    """Its second reduction reads the first."""
    return ops.relu(ops.mean(ops.abs(x - ops.mean(x, 1, keepdims=True)), 1) - 0.5)


def bermudan():
    cap = Event([0.5], value=lambda x, u: ops.where(ops.min(x, 1, keepdims=True) > 0, 1.0, u / 2))
    return claim(terms=[cap, EarlyExercise(call_on_the_best, [0.3, 0.5])], diffusion=correlated(6))


# Each equation, and its pairs of shots for each point, with the one in time.
EQUATIONS = {
    "correlated, with dates": (bermudan, 7),
    "a second set that is correlated": (
        lambda: claim(lambda x: total(x**2) - ops.logsumexp(x @ CENTRES, 1, True), 48),
        14,
    ),
    "own noises": (lambda: claim(dispersion, 48, drift=lambda x: -x), 6),
    "a factor and own noises": (
        lambda: claim(dim=48, noise_dim=49, diffusion=lambda dw: dw[:, :1] / 2 + dw[:, 1:]),
        5,
    ),
}


def some_points(model, count=6):
    points = model.sampler.draw(Stream.start(0, 0, tf.range(count)))
    return points.t[count::6], points.x[count::6]


@pytest.mark.parametrize("name", EQUATIONS)
def test_the_jets_give_the_generator_with_few_shots(name):
    build, shots = EQUATIONS[name]
    solution = (model := pooled_model(build(), dtype="float64")).solution
    assert sizes.shot_count(model.plan, model.equation.noise_dim) == shots
    t, x = some_points(model)
    found = solution.generator_from_jets(t, x, solution.feature_jets(t, x))
    expected = exact_generator(solution, t, x)
    np.testing.assert_allclose(found.state.u, expected.state.u, rtol=1e-10)
    np.testing.assert_allclose(
        found.values, expected.values, atol=1e-5 * np.abs(expected.values).max()
    )


@pytest.mark.parametrize("build", [bermudan, lambda: claim(source=lambda grad_u: total(grad_u**2))])
def test_the_jacobian_is_the_slope_of_the_residuals_in_each_weight(build):
    batches, rng = (
        pooled_model(build(), dtype="float64").gauss_newton.batches,
        np.random.default_rng(1),
    )
    batch, start = batches.even(0, 0), 0
    jacobians = batches.linearised(batch)[1]
    for weight in batches.layers["network"]:
        step, sides = 1e-6 * rng.standard_normal(weight.shape), []
        for factor in (1, -2, 1):
            weight.assign_add(factor * step)
            sides.append(batches.residuals(batch))
        for name, matrix in jacobians.items():
            expected = (sides[0][name] - sides[1][name]) / 2
            found = matrix[..., start : start + step.size] @ step.ravel()
            assert np.abs(expected).max() > 0, (weight.path, name)
            np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())
        start += step.size


def test_a_use_of_a_weight_without_a_rule_is_refused():
    weight = pooled_model(claim()).solution.network.first
    with pytest.raises(NotImplementedError, match="Mul"):
        traced(lambda: jacobian(tf.reduce_sum(2 * weight.value, axis=1), [weight]))()


def test_a_wider_network_takes_over_the_function():
    model = pooled_model(bermudan())
    t, x = some_points(model)
    before, count, rounds = (
        model.solution.call(t, x),
        sizes.weight_count(model.plan),
        PooledRounds(model, None),
    )
    grow(model, rounds._wider())
    rounds.initialise()
    weights = sum(np.prod(weight.shape) for weight in model.trainable_weights)
    assert weights == sizes.weight_count(model.plan) > count
    np.testing.assert_allclose(model.solution.call(t, x), before, rtol=1e-4, atol=1e-5)


@given(st.floats(-3, 3), st.floats(0.05, 2))
def test_a_hinge_is_the_mean_over_a_normal(gap, width):
    found = Jet(tf.constant([[gap]], "float64")).hinge(Jet(tf.constant([[width]], "float64"))).value
    low = np.clip(-gap / width, -9, 9)
    mean = integrate.quad(lambda z: (gap + width * z) * stats.norm.pdf(z), low, 9)[0]
    assert float(found[0, 0]) == pytest.approx(mean, abs=1e-8)
