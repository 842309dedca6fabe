"""What the graphs of an equation give the pooled network."""

import functools

import numpy as np
import pytest
import tensorflow as tf
from closed_forms import total
from keras import ops
from pooled_models import call_on_the_best, claim, pooled_model
from scipy import special, stats

from keras_shotgun import ShotgunModel
from keras_shotgun.ansatz.pooled import features
from keras_shotgun.curves import Curve
from keras_shotgun.terms import Barrier, EarlyExercise, Event

SLOPES = np.random.default_rng(0).normal(size=(6, 5))
POINTS = np.random.default_rng(1).normal(0.5, 1.0, (64, 6)).astype("float32")


def columns(x):
    return [x[:, k] for k in range(x.shape[1])]


def summary_at(model, t, x=POINTS):
    times = tf.fill((len(x), 1), np.float32(t))
    return features.values(model.solution.inputs, times, tf.constant(x)).summary.value.numpy()


def base_at(model, t, x=POINTS):
    scales = model.findings.scales
    return summary_at(model, t, x)[:, 0] * scales.u_scale.numpy() + scales.u_trend[0].numpy()


# Each payoff, and its sets as (elements, inputs of each).
PAYOFFS = {
    "maximum": (call_on_the_best, [(6, 1)]),
    "maximum in TensorFlow": (lambda x: tf.maximum(tf.reduce_max(x, 1), 1.0), [(6, 1)]),
    "maximum in a loop": (lambda x: functools.reduce(ops.maximum, columns(x), 1.0), [(6, 1)]),
    "range": (lambda x: ops.abs(ops.max(x, axis=1) - ops.min(x, axis=1) - 2), [(6, 2)]),
    "hinges in a loop": (lambda x: ops.minimum(sum(map(ops.relu, columns(x))), 4.0), [(6, 1)]),
    "best of groups": (lambda x: ops.max(ops.min(ops.reshape(x, (-1, 2, 3)), 2), 1), [(6, 2)]),
    "groups in a loop": (
        lambda x: ops.max([ops.min(x[:, k::3], 1) for k in range(3)], 0),
        [(6, 2)],
    ),
    "product": (lambda x: ops.prod(ops.sigmoid(x + 2), axis=1), [(6, 1)]),
    "soft maximum": (lambda x: ops.logsumexp(x @ SLOPES, axis=1), [(5, 1)]),
    "all above": (lambda x: ops.cast(ops.all(x > -1, axis=1), x.dtype), [(6, 1)]),
    "count": (lambda x: ops.relu(total(ops.cast(x > 0, x.dtype)) - 3.5), [(6, 1)]),
    "norm": (lambda x: ops.sqrt(ops.einsum("ni,ni->n", x - 0.5, x - 0.5)), [(6, 1)]),
    "either": (lambda x: ops.where((x[:, 0] > 1) | (ops.min(x, 1) < -1), x[:, 1], 0.0), [(6, 1)]),
}


@pytest.mark.parametrize("name", PAYOFFS)
def test_the_sets_are_found_and_the_rounded_payoff_ends_as_g(name):
    payoff, sets = PAYOFFS[name]
    model = ShotgunModel(claim(payoff))
    assert list(model.plan.pooled.sets) == sets, model.plan.not_pooled
    g = np.ravel(payoff(tf.constant(POINTS)))
    np.testing.assert_allclose(base_at(model, 1.0), g, atol=2e-5 * np.abs(g).max())


@pytest.mark.parametrize("is_step", [False, True])
def test_a_kink_is_rounded_as_the_noise_rounds_it(is_step):
    """Under Brownian noise that is the solution, up to a function of the time."""
    payoff = (lambda y: ops.cast(y > 0, y.dtype)) if is_step else ops.relu
    model = ShotgunModel(claim(lambda x: payoff(total(x) - 3), diffusion=lambda dw: dw))
    gap, width = POINTS.sum(axis=1) - 3, (6 * 0.4) ** 0.5
    chance = special.ndtr(gap / width)
    truth = chance if is_step else gap * chance + width * stats.norm.pdf(gap / width)
    assert np.std(base_at(model, 0.6) - truth) < 0.02 * truth.std()


UNREAD = {
    "TopKV2": lambda: claim(lambda x: ops.top_k(x, 2)[0][:, 1]),
    "fewer than 5": lambda: claim(dim=4),
    "barrier": lambda: claim(terms=[Barrier(lambda x: 4 - x[:, 0]), Event([0.5], value=1.0)]),
    "Sqrt": lambda: claim(lambda x: total(ops.sqrt(x**2))),
    "Relu": lambda: claim(
        lambda x: ops.relu(x[:, 0]) + call_on_the_best(x[:, 1:]),
        x0=0.0,
        drift=lambda x: x[:, 1:2] * np.eye(6)[0],
        diffusion=lambda dw: dw * (1 - np.eye(6)[0]),
    ),
    "passes u": lambda: claim(terms=[Event([0.5], value=lambda u: ops.tanh(u))]),
}


@pytest.mark.parametrize("cause", UNREAD)
def test_the_plan_says_why_an_equation_is_not_pooled(cause):
    plan = ShotgunModel(UNREAD[cause]()).plan
    assert cause in plan.not_pooled and not plan.pooled.sets


def test_a_coefficient_that_jumps_in_time_leaves_the_features_continuous():
    """A jump in u would be an error that no residual shows."""

    def source(t, x, u):
        return u * ops.tanh(total(ops.where(t < 0.4, 0.1, 0.5) * x))

    model = ShotgunModel(claim(source=source))
    assert model.plan.pooled.summaries > ShotgunModel(claim()).plan.pooled.summaries
    np.testing.assert_allclose(
        summary_at(model, 0.4 - 1e-5), summary_at(model, 0.4 + 1e-5), atol=2e-3
    )


def test_named_constants_stay_inputs_of_the_stored_features():
    pde = claim(lambda x, strike: ops.relu(ops.max(x, axis=1) - strike), constants={"strike": 1.0})
    expression = features.expression_of((model := ShotgunModel(pde)).solution.inputs)
    expression.named = {"strike": np.float32(1.5)}
    (found,) = expression.run([len(expression.nodes) - 1], tf.ones((64, 1)), tf.constant(POINTS))
    scales = model.findings.scales
    base = found[:, 0] * scales.u_scale + scales.u_trend[0]
    np.testing.assert_allclose(base, np.maximum(POINTS.max(axis=1) - 1.5, 0), atol=1e-5)


def test_a_barrier_is_built_in_and_its_facets_join_their_own_elements():
    barrier = Barrier(lambda x: ops.min(x, axis=1) + 1, value=0.25)
    model = pooled_model(claim(terms=[barrier]))
    assert model.plan.pooled.sets == ((6, 2),)
    inside = np.abs(POINTS) - 0.5
    on_wall = np.where(np.arange(6) == np.arange(64)[:, None] % 6, -1, inside)
    t, call = tf.fill((64, 1), 0.4), model.solution.call
    np.testing.assert_allclose(call(t, tf.constant(on_wall)), 0.25, atol=1e-4)
    np.testing.assert_allclose(call(t / 0.4, inside)[:, 0], call_on_the_best(inside), atol=1e-3)
    (jets,) = features.values(model.solution.inputs, t, tf.constant(on_wall)).sets
    assert np.array_equal(np.argmin(jets.jet.value[..., 1], axis=0), np.arange(64) % 6)


def test_the_first_guess_after_a_date_is_the_right_on_the_date_after_it():
    """g is worth nothing here, and the right of the second date is worth the best coordinate."""
    right = EarlyExercise(lambda t, x: 10 * t + ops.max(x, 1, keepdims=True), [0.25, 0.5])
    model = ShotgunModel(claim(terminal=lambda: 0.0, terms=[right]))
    best = POINTS.max(axis=1)
    assert np.all(base_at(model, 0.25) > 5 + best) and np.all(base_at(model, 0.25) < 7 + best)
    assert np.ptp(base_at(model, 0.75)) < 1e-5


def test_parameters_are_in_no_set():
    pde = claim(
        lambda x, strike: ops.relu(ops.max(x, 1, keepdims=True) - strike),
        parameters={"strike": (0.5, 2)},
    )
    pooled = ShotgunModel(pde).plan.pooled
    assert pooled.sets == ((6, 1),) and pooled.context == 3


def test_taps_do_not_depend_on_how_a_function_is_written():
    rate = Curve(np.linspace(0, 1, 67), np.linspace(0.02, 0.03, 67))
    pde = claim(lambda x: total(ops.logaddexp(x @ SLOPES, 0.0)), source=lambda t, u: rate(t) * u)
    assert ShotgunModel(pde, steps=1).plan.taps == 5
