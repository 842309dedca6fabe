"""The parts of the two methods, against formulas."""

import types

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from problems import decisions
from truth import assert_exact_solves

from keras_shotgun import PDE, ShotgunModel, pdes
from keras_shotgun.basics import Stream
from keras_shotgun.findings import PathBounds
from keras_shotgun.paths.shots import frames
from keras_shotgun.problem import PDEAdapter, State, evaluate
from keras_shotgun.terms import EarlyExercise
from keras_shotgun.terms.control.hamiltonian import Hamiltonian
from keras_shotgun.terms.early_exercise.bounds import DualBounds


@pytest.mark.parametrize(
    ("name", "published"),
    [("put", 2.3196), ("geometric_call_20", 10.033), ("uncertain_volatility_10", 9.553)],
)
def test_the_grids_give_the_published_values(name, published):
    assert decisions.PROBLEMS[name]().truth()[0] == pytest.approx(published, rel=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        decisions.merton,
        decisions.liquidation,
        lambda: decisions.regulator(3, 2),
        decisions.PROBLEMS["merton_ten_years"],
    ],
)
def test_a_closed_form_solves_its_equation_with_its_control(build):
    problem = build()
    assert_exact_solves(problem.pde, control=problem.best)


@given(st.sets(st.integers(1, 999), min_size=1, max_size=12), st.sampled_from([0.01, 1 / 3, 30.0]))
def test_no_shot_crosses_a_date_and_each_date_has_two_sides(ticks, horizon):
    dates = np.sort(list(ticks)) / 1000 * horizon
    equation = PDEAdapter(PDE(1, horizon, 0.0, terms=[EarlyExercise(0, dates)]), "float32")
    on = tf.constant(dates[:, None], "float32")
    after, dt = equation.just_after(on), horizon / 4096
    np.testing.assert_allclose(equation.period_end(on)[:, 0], dates, 1e-6)
    np.testing.assert_allclose(equation.period_end(after)[:, 0], [*dates[1:], horizon], 1e-6)
    assert np.all(equation.effects[0].is_allowed(on))
    assert not np.any(equation.effects[0].is_allowed(after))
    assert not np.any(equation.effects[0].is_allowed(on + dt))
    t = equation.shot_start(tf.concat([on, after, on - dt / 2], 0), dt)
    np.testing.assert_array_equal(equation.period_end(t), equation.period_end(t + dt))


def test_the_penalty_balances_a_put_half_its_loss_below_the_payoff():
    equation, ones = PDEAdapter(decisions.put().pde, "float64"), tf.ones((2, 1), "float64")
    loss = 0.06 * 40  # the interest on the strike
    state = State(0 * ones, 30 * ones, 10 + ones * np.array([[-0.5], [0.6]]) * loss / 100)
    plain = tf.constant([[-loss, 0.0]], "float64")
    (obstacle,) = equation.calibrated({"exercise_rate": 100.0}).effects
    inputs = types.SimpleNamespace(findings=types.SimpleNamespace(bounds=PathBounds()))
    found = plain + obstacle.penalty(inputs, state, ones, 1e-3, 0.0)
    np.testing.assert_allclose(found, 0, atol=1e-9)


def test_the_bounds_keep_the_first_stop_and_the_best_offer():
    bounds, paths = DualBounds(None, any_time=False), np.arange(2)
    bounds.start(2, 1)
    for node, (sums, taken) in enumerate([([1, -1], [1, 0]), ([3, -2], [1, 0])]):
        bounds.enter(node, paths, np.array(sums, float)[:, None], np.array(taken, bool))
    got, surplus = bounds.close(np.array([[0.0], [-4.0]]))
    assert got[:, 0].tolist() == [1, -4] and surplus.tolist() == [2, 3]


@pytest.mark.parametrize("dt", [0.04, 0.16])
def test_the_upper_bound_makes_up_for_stopping_only_at_nodes(dt):
    """With the perpetual put's true price for the network, the true correction is zero."""
    rate, vol, count, rng = 0.1, 0.3, 4000, np.random.default_rng(0)
    power = 2 * rate / vol**2
    edge = power / (1 + power)
    bounds, paths = DualBounds(None, any_time=True), np.arange(count)
    bounds.start(count, 1)
    spot, integral = np.full(count, 1.1 * edge), np.zeros(count)
    for index in range(int(24 / dt)):
        discount = np.exp(-rate * index * dt / 8)
        if index % 8 == 0:
            price = np.where(spot < edge, 1 - spot, (1 - edge) * (edge / spot) ** power)
            sums = integral + discount * (np.maximum(1 - spot, 0) - price)
            bounds.enter(index // 8, paths, sums[:, None], spot < edge)
        integral -= discount * rate * (spot < edge) * dt / 8
        spot *= np.exp(rng.normal((rate - vol**2 / 2) * dt / 8, vol * (dt / 8) ** 0.5, count))
    got, surplus = bounds.close(integral[:, None])
    assert 0.95 < surplus.mean() / -got.mean() < 1.5


def test_the_hamiltonian_of_mertons_solution_peaks_at_his_control():
    problem = decisions.merton()
    equation, t = PDEAdapter(problem.pde, "float64"), tf.zeros((2, 1), "float64")
    ratio = problem.pde._wealth_over_consumption(0.0)

    def value(t, x):
        return ratio**3 * problem.pde.terminal(x)

    control = problem.best(t.numpy(), None) + [[0, 0], [0.25, 0]]
    state = evaluate(value, t, t + 1, True)._replace(control=tf.constant(control))
    directions = frames(Stream.start(0, 0, tf.range(2)), 1, 1, "float64")
    term, units = equation.terms["terms[0]"], tf.ones(2, "float64")
    hamiltonian = Hamiltonian(equation, term, value, directions, 1e-6, units)
    bend = 0.2**2 * 3 * ratio**3  # minus the second derivative in the risky share
    np.testing.assert_allclose(hamiltonian.slope(state), [[0, 0], [-0.25 * bend, 0]], atol=1e-5)
    trials = hamiltonian.trials(state)
    gains = (trials.first + trials.second).max(axis=0)
    np.testing.assert_allclose(gains, [0, bend * 0.25**2 / 2], atol=1e-5)
    assert trials.unbounded_share() == 0


def test_the_pilot_finds_a_near_constant_optimum_and_keeps_off_a_singular_bound():
    (effect,) = ShotgunModel(pdes.MertonPortfolio(horizon=10.0)).equation.effects
    np.testing.assert_allclose(effect.nominal, [0.5, 0.16], rtol=0.4)
    control, excess = effect.project(tf.constant([[-50.0, -50.0]]))
    assert control[0, 0] < -5 and 0 < control[0, 1] < 0.05 and not np.any(excess)


def test_exploration_spreads_a_coordinate_that_no_noise_reaches():
    model = ShotgunModel(decisions.liquidation().pde, steps=1000)  # so without a first solution
    assert not model.plan.noiseless_coordinates and model.findings.scales.x_unit[1] > 0.01
