"""Directions are found from how an equation behaves."""

import numpy as np
import pytest
import tensorflow as tf
from closed_forms import heat, total
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import ops
from scipy import linalg

from keras_shotgun import pdes
from keras_shotgun.ansatz.features import raw_summaries
from keras_shotgun.pilot import curvature
from keras_shotgun.training.model import ShotgunModel


def assert_same_directions(found, expected):
    found, expected = (a / np.linalg.norm(a, axis=0) for a in (found, expected))
    assert found.shape == expected.shape
    np.testing.assert_allclose(np.abs(found.T @ expected).max(axis=0), 1, atol=2e-3)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(2, 16))
def test_ridges_are_recovered_even_if_they_outnumber_the_coordinates(seed, count):
    rng = np.random.default_rng(seed)
    vectors = rng.standard_normal((12, count)) / 3
    matrices = curvature.hessians(
        lambda x: np.cos(x @ vectors) @ vectors.T, rng.standard_normal((100, 12))
    )
    assert_same_directions(curvature.rank_one_directions(matrices), vectors)


def test_kinks_are_found_with_their_places():
    vectors, strikes = np.random.default_rng(0).standard_normal((6, 9)), np.linspace(-1, 1, 9)
    ridges = ShotgunModel(
        heat(6, terminal=lambda x: total(ops.relu(x @ vectors - strikes)))
    ).findings.ridges
    normals = ridges.normals.numpy()[0]
    assert_same_directions(normals, vectors)
    which = np.abs((vectors / np.linalg.norm(vectors, axis=0)).T @ normals).argmax(axis=0)
    factors = np.sum(normals * vectors[:, which], axis=0) / np.sum(vectors[:, which] ** 2, axis=0)
    np.testing.assert_allclose(ridges.ridge_trend.numpy()[0] / factors, strikes[which], atol=1e-3)


def test_directions_turn_with_the_drift():
    turn, numbers = 0.8 * (np.eye(4, k=1) - np.eye(4, k=-1)), np.arange(1, 5) / 2
    model = ShotgunModel(
        heat(4, drift=lambda x: x @ turn, terminal=lambda x: total(ops.sin(x * numbers)))
    )
    assert_same_directions(model.findings.ridges.normals.numpy().sum(axis=0), linalg.expm(turn))


def test_profiles_stay_linear_in_the_dimension():
    numbers = np.linspace(0.5, 2, 3000)
    model = ShotgunModel(heat(3000, terminal=lambda x: total(ops.sin(x * numbers))))
    model.compile()
    assert model.plan.profiles == 3000
    assert max(np.prod(v.shape) for v in (*model.weights, *model.optimizer.variables)) < 100 * 3000


@pytest.mark.parametrize("build", [pdes.HJB, pdes.MaxCall, pdes.ReactionDiffusion])
def test_an_equation_that_a_feature_explains_gets_no_profiles(build):
    plan = ShotgunModel(build(30)).plan
    assert plan.profiles == plan.spare_profiles == 0


def test_a_users_summaries_reach_the_network():
    def known(t, x):
        return ops.concatenate([total(x**3) + 3 * (1 - t) * total(x), x[:, :1] * t], axis=1)

    model = ShotgunModel(heat(summaries=known))
    t, x = tf.constant([[0.5]]), tf.constant([[1.0, 2.0, 3.0]])
    np.testing.assert_allclose(raw_summaries(model.solution.inputs, t, x, x)[-1], [[45, 0.5]])
    assert (
        "own"
        in ShotgunModel(
            pdes.LogTransform(pdes.BlackScholesBarenblatt(3, summaries=known))
        ).plan.features
    )


def test_a_subclass_keeps_its_own_attribute_called_summaries():
    class Mine(pdes.HJB):
        summaries = ["a report"]

    assert "own" not in ShotgunModel(Mine(3)).plan.features


@pytest.mark.parametrize(
    ("summaries", "options", "message"),
    [
        (lambda x: ops.relu(total(x)), {}, "`summaries` must be smooth"),
        (lambda t, x: t + ops.sum(x, axis=1), {}, "`summaries`.*keepdims"),
        (lambda u: u, {}, "`summaries` has the argument `u`"),
        (lambda x: x, {"features": False}, "`summaries` go to the default network"),
    ],
)
def test_bad_summaries_are_refused(summaries, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ShotgunModel(heat(summaries=summaries), **options)
