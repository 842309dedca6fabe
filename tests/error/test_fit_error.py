"""The gauge on networks whose error is known in closed form."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from closed_forms import coupled_through_the_gradient, heat, heat_in_a_box, total
from hypothesis import given
from hypothesis import strategies as st
from keras import ops
from problems import awkward

from keras_shotgun.basics import Stream
from keras_shotgun.domains import Sampled
from keras_shotgun.error.fit_error import ErrorEstimator, FitError
from keras_shotgun.evaluation.tables import error_table
from keras_shotgun.paths.shots import frames
from keras_shotgun.problem import PDE
from keras_shotgun.training.model import ShotgunModel


def with_solution(pde, function):
    """A model whose network is `function` of (t, x)."""

    class Given(keras.layers.Layer):
        def call(self, rows):
            return function(rows[:, :1], rows[:, 1:]) if pde.horizon else function(0, rows)

    model = ShotgunModel(pde, network=Given(), scaling=False, features=False)
    return model, ErrorEstimator(model.solution, model.sampler, lambda calls: 10**4)


def dense(x):
    return total(x) ** 2 / 20


def in_a_disc():
    def inside(n, rng):
        return on_the_circle(n, rng) * np.sqrt(rng.random((n, 1)))

    def on_the_circle(n, rng):
        return np.exp(2j * np.pi * rng.random((n, 1))).view(float)

    return PDE.from_functions(
        2, None, domain=Sampled(inside, on_the_circle), diffusion=lambda dw: dw,
        source=lambda: -1.0, boundary=lambda: 0.0, exact=lambda t, x: (1 - (x**2).sum(1)) / 2,
    )  # fmt: skip


CASES = {
    "a drifting level": (heat, lambda t, x: total(x**2) + 3.1 * (1 - t)),
    "a wrong terminal value": (heat, lambda t, x: 1.02 * (total(x**2) + 3 * (1 - t))),
    "a small error under noisy curvature": (
        lambda: heat(20, terminal=dense, exact=lambda t, x: x.sum(1) ** 2 / 20 + 1 - t[:, 0]),
        lambda t, x: dense(x) + (1 - t) * (1 + 1e-3 * x[:, :1]),
    ),
    "coupled": (
        coupled_through_the_gradient,
        lambda t, x: (
            total(x**2) / (2 * (2 - t)) + 2 * ops.log(2 - t) + 0.03 * (1 - t) * x[:, :1] ** 2
        ),
    ),
    "a box": (
        heat_in_a_box,
        lambda t, x: ops.exp(-9 * (0.2 - t)) * ops.prod(ops.sin(np.pi * x), axis=1, keepdims=True),
    ),
    "a sampled domain": (in_a_disc, lambda t, x: 0.48 * (1 - total(x**2))),
    "two media": (
        lambda: awkward.PROBLEMS["two_media"]().pde,
        lambda t, x: 1400 * (9 - total(x**2)),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_gauge_finds_a_known_error(case):
    build, function = CASES[case]
    model, gauge = with_solution(build(), function)
    found, truth = gauge.measure(1e5), error_table(model, 400, 10, 0).attrs
    assert found.relative == pytest.approx(truth["rel_l2_error"], rel=0.4)
    assert found.unexplained == pytest.approx(truth["unexplained"], rel=0.4)


def test_the_true_solution_has_no_error_and_raises_no_doubt():
    found = with_solution(heat(), lambda t, x: total(x**2) + 3 * (1 - t))[1].measure(1e4)
    assert found.relative < 2e-5 and found.doubt() is None
    assert "6%" in FitError(0.01, 0.06).doubt()


@given(st.integers(0, 1000), st.integers(1, 16))
def test_a_whole_frame_gives_the_trace_exactly(seed, width):
    matrix = np.random.default_rng(seed).standard_normal((width, width))
    directions = frames(Stream.start(seed, 0, tf.range(1)), 16, width, "float64").numpy()
    assert np.mean(np.sum(directions @ matrix * directions, axis=1)) == pytest.approx(
        np.trace(matrix)
    )
