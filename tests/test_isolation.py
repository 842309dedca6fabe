"""A solver depends on nothing that changes after its fit, and changes nothing outside itself."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import keras
import numpy as np
import pytest
import tensorflow as tf
from closed_forms import heat, total
from hypothesis import given
from hypothesis import strategies as st
from keras import ops

from keras_shotgun import ShotgunModel, ShotgunSolver, pdes
from keras_shotgun.basics import full_precision, tracing
from keras_shotgun.basics.graphs import Graph
from keras_shotgun.problem import adapted, gradient_of
from keras_shotgun.terms import EarlyExercise

pytestmark = pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")
TINY = {"steps": 1, "paths": 2, "path_steps": 1, "verbose": 0}


@pytest.mark.usefixtures("eager")
def test_answers_stay_when_a_value_that_the_equation_read_changes(tmp_path):
    def payoff(x):
        return ops.relu(strike - x)

    strike = 9.0
    solver = ShotgunSolver(heat(1, terminal=payoff, terms=[EarlyExercise(payoff)]), **TINY).fit()
    solver.model_.solution.network.last.assign(-9 * np.eye(49, 17, -48))  # so it is exercised
    strike = 20.0
    solver.export(tmp_path / "1")
    module = tf.saved_model.load(str(tmp_path / "1"))
    served = module.serve(tf.zeros(1), tf.fill((1, 1), 0.5))
    assert solver.predict(0.5) == served["u"].numpy() == 8.5
    with pytest.raises(ValueError, match="changed since the fit, in terminal"):
        solver.error_table()  # whose `exact` cannot be traced


def test_a_transform_keeps_the_attributes_that_it_read():
    pde = pdes.BlackScholesBarenblatt(2, volatility=0.4)
    equation, ones = adapted(pdes.LogTransform(pde), "float32").frozen(), tf.ones((1, 2))
    pde.volatility = 9.0
    for each in (equation, equation.users):
        np.testing.assert_allclose(each.call("diffusion", x=ones, dw=ones), 0.4, rtol=1e-6)


@pytest.mark.usefixtures("eager")
def test_a_changed_variable_changes_no_answer():
    height = tf.Variable(1.0)
    solver = ShotgunSolver(
        heat(1, terminal=lambda x: height * x**2), terminal_form="hard", **TINY
    ).fit()
    before = solver.predict(0.7, [0.5, 1.0])
    height.assign(2.0)
    np.testing.assert_array_equal(solver.predict(0.7, [0.5, 1.0]), before)
    assert before[1] == pytest.approx(0.49)


@tf.custom_gradient
def steepened(x):
    return x, lambda upstream: 3 * upstream


FUNCTIONS = [
    lambda x: total(ops.sin(x @ np.eye(3)[::-1]) * ops.ones_like(x)),
    lambda x: ops.max(ops.where(x > 0, x**3, ops.abs(x)), axis=1, keepdims=True),
    lambda x: ops.take(ops.concatenate(ops.split(x, 3, 1)[::-1], 1), [0], 1) ** 2,
    lambda x: total(ops.softmax(x) * tf.constant([1.0, 2, 4], "float64")),
    lambda x: total(steepened(x) ** 2),
    lambda x: tf.cond(tf.size(x) > 0, lambda: total(x**3), lambda: total(x)),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_graph_has_its_functions_values_and_derivatives(function):
    def derivatives(f, x):
        value, slope = gradient_of(f, x)
        return value, slope, gradient_of(lambda x: gradient_of(f, x)[1] ** 2, x)[1]

    spec = tf.TensorSpec((None, 3), "float64")
    graph = Graph(function, [spec])
    traced = tracing.traced(lambda x: derivatives(graph, x), input_signature=[spec])

    @given(st.integers(0, 2**16), st.integers(1, 4))
    def check(seed, rows):
        x = tf.constant(np.random.default_rng(seed).normal(size=(rows, 3)))
        for found in (derivatives(graph, x), traced(x)):
            for part, expected in zip(found, derivatives(function, x), strict=True):
                np.testing.assert_allclose(part, expected, atol=1e-12)

    check()


def test_pilots_in_threads_leave_the_warning_filters_alone(monkeypatch):
    from keras_shotgun.training import path_model

    survey, meeting, seen = path_model.survey, threading.Barrier(2), []

    def together(*given):
        meeting.wait(60)
        seen.append((warnings.filters, warnings.showwarning))
        return survey(*given)

    monkeypatch.setattr(path_model, "survey", together)
    filters, show = warnings.filters, warnings.showwarning
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda x0: ShotgunModel(heat(1, x0=x0)), (0.71, 0.72)))
    seen.append((warnings.filters, warnings.showwarning))
    assert [(now is filters, shown is show) for now, shown in seen] == [(True, True)] * 3


def test_tf32_is_switched_off_only_on_a_gpu_and_until_the_last_block_ends(monkeypatch):
    enabled = tf.config.experimental.tensor_float_32_execution_enabled
    monkeypatch.setattr(tracing, "on_gpu", lambda: False)
    with full_precision():
        assert enabled()
    monkeypatch.setattr(tracing, "on_gpu", lambda: True)
    first, second, seen = full_precision(), full_precision(), []
    for act in (first.__enter__, second.__enter__):
        act()
        seen.append(enabled())
    for block in (first, second):  # as in threads, the first to begin is the first to end
        block.__exit__(None, None, None)
        seen.append(enabled())
    assert seen == [False, False, False, True]


def test_keras_global_seed_seeds_a_fit_without_one():
    def seed(number):
        keras.utils.set_random_seed(number)
        return int(ShotgunModel(heat(1)).seed.numpy())

    assert seed(1) == seed(1) != seed(2)
