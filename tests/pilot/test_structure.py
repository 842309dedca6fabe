"""Taps are read from an equation's graph, however it is written."""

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
from keras_shotgun.ansatz.profiles import Basis
from keras_shotgun.basics.expression import Expression
from keras_shotgun.training.model import ShotgunModel

VECTORS = np.random.default_rng(0).standard_normal((4, 5)).astype("float32")
STRIKES = np.linspace(-0.5, 0.5, 5, dtype="float32")
FORM = VECTORS @ VECTORS.T
X = np.random.default_rng(1).standard_normal((40, 4))


def taps_of(pde, t=1.0):
    """The smooth taps and the kinked ones, at `X`."""
    inputs = ShotgunModel(pde).solution.inputs
    basis, smooth = Basis(inputs, 0, 1), inputs.plan.taps - inputs.plan.kinked_taps
    p = basis.split(basis.variables(tf.constant(t + 0 * X[:, :1]), tf.constant(X)))[0].numpy()
    return p[:, :smooth], p[:, smooth:]


def assert_alike(found, expected):
    """Each column is a multiple of one of the others."""
    found, expected = (a / np.linalg.norm(a, axis=0) for a in (found, expected))
    assert found.shape == expected.shape
    np.testing.assert_allclose(np.abs(found.T @ expected).max(axis=0), 1, atol=1e-6)


def centred(columns):
    return columns - columns.mean(axis=0)


GAPS = X @ VECTORS - STRIKES
KINKED = {
    "relu": (lambda x: total(ops.relu(x @ VECTORS - STRIKES)), GAPS),
    "a loop": (
        lambda x: sum(
            k * tf.maximum(tf.reduce_sum(x * v, 1), strike)
            for k, v, strike in zip(range(1, 6), VECTORS.T, STRIKES, strict=True)
        ),
        GAPS,
    ),
    "where": (lambda x: total(ops.where(x @ VECTORS > STRIKES, 1.0, 0.0)), GAPS),
    "a call and a put": (lambda x: total(ops.relu(x - 0.2) + 2 * ops.relu(0.6 - 3 * x)), X - 0.2),
    "clip": (lambda x: total(ops.clip(x, -0.3, 0.4)), np.hstack([X + 0.3, X - 0.4])),
    "a cap on abs": (lambda x: ops.minimum(ops.abs(x[:, 0]), 1.0), X[:, :1] + [0, 1, -1]),
    "stacked first": (lambda x: ops.sum(ops.abs(ops.stack([x[:, 0], x[:, 2]])), 0), X[:, ::2]),
    "a nonlinear index": (
        lambda x: ops.relu(ops.log(total(ops.exp(x))) - 2),
        np.log(np.exp(X).sum(1, keepdims=True)) - 2,
    ),
}


@pytest.mark.parametrize("name", KINKED)
def test_kinks_are_found_with_their_places(name):
    terminal, gaps = KINKED[name]
    assert_alike(taps_of(heat(4, terminal=terminal))[1], gaps)


def twice(function, x):
    return tf.while_loop(lambda k, _: k < 2, lambda k, y: (k + 1, function(y)), (0, x))[1]


SMOOTH = {
    "einsum": ({"terminal": lambda x: total(tf.sin(tf.einsum("ni,ik->nk", x, VECTORS)))}, GAPS),
    "a chain of curves": ({"terminal": lambda x: total(ops.log(ops.cosh(x - 1)) ** 3)}, X),
    "the outermost": ({"terminal": lambda x: ops.sqrt(1 + total(x**2))}, (X**2).sum(1)[:, None]),
    "a quadratic form": ({"terminal": lambda x: total(x * (x @ FORM))}, X @ linalg.eigh(FORM)[1]),
    "the source": (
        {"terminal": lambda: 1.0, "source": lambda x, u: u * total(x)},
        X.sum(1)[:, None],
    ),
    "an unknown operation": ({"terminal": lambda x: total(tf.math.bessel_i0(x / 2))}, X),
    "a loop in the graph": ({"terminal": lambda x: total(twice(tf.sin, x))}, X),
    "summaries": ({"terminal": lambda: 1.0, "summaries": lambda x: x @ VECTORS}, X @ VECTORS),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_taps_are_found(name):
    parts, expected = SMOOTH[name]
    assert_alike(centred(taps_of(heat(4, **parts))[0]), centred(expected))


def test_no_tap_has_a_kink():
    assert not ShotgunModel(heat(4, terminal=lambda x: ops.cos(ops.max(x, axis=1)))).plan.taps
    smooth, kinked = taps_of(heat(4, terminal=lambda x: total(ops.cos(ops.sqrt(x**2)))))
    assert_alike(centred(smooth), centred(X))
    assert not kinked.size


@settings(max_examples=4)
@given(st.integers(0, 1000), st.floats(0, 1))
def test_taps_turn_with_the_drift(seed, t):
    turn = 0.4 * np.random.default_rng(seed).standard_normal((4, 4))
    pde = heat(4, drift=lambda x: x @ turn + 0.3, terminal=lambda x: total(ops.sin(x)))
    assert_alike(centred(taps_of(pde, t)[0]), centred(X @ linalg.expm(turn * (1 - t))))


def test_taps_stay_linear_in_the_dimension():
    numbers = np.linspace(0.5, 2, 2000)
    model = ShotgunModel(heat(2000, terminal=lambda x: total(ops.sin(x * numbers))))
    assert model.plan.taps == 2000 and max(np.prod(w.shape) for w in model.weights) < 100 * 2000


def test_a_stored_expression_runs_nothing_but_arithmetic():
    text = '[["t"],["x"],["ReadFile",[1],{},{"filename":0}]]'
    with pytest.raises(ValueError, match="not arithmetic"):
        Expression.unpacked(text, tf.zeros(1)).run([2], tf.zeros((1, 1)), tf.zeros((1, 1)))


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
