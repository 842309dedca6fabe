"""Stopped and reflected paths find the error of any function, and short fits get it small."""

import numpy as np
import pytest
import tensorflow as tf
from problems import bounded
from scipy import special

from keras_shotgun import (
    PDE,
    ConvergenceWarning,
    InitialValueProblem,
    ShotgunModel,
    ShotgunSolver,
    baselines,
    plots,
)
from keras_shotgun.boundaries import Flux
from keras_shotgun.callbacks import TrueError
from keras_shotgun.domains import Box
from keras_shotgun.error.steps import Steps
from keras_shotgun.error.walker import Walker
from keras_shotgun.terms import Barrier

pytestmark = pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")


def corrected(pde, x, count=3000, **settings):
    """The untrained network plus its error at the start, and the standard error of that."""
    model = ShotgunModel(pde, **settings)
    t, x = np.zeros((count, 1), "f"), np.tile(x, (count, 1)).astype("f")
    walker = Walker(model.solution, model.sampler, 2, Steps(model.solution.inputs, 8))
    errors = walker.follow(t, x, 0).errors.mean(1)
    network = model.solution.call(tf.constant(t[:1]), tf.constant(x[:1]))
    return float(network[0, 0]) + errors.mean(), errors.std() / count**0.5


def test_a_barrier_is_watched_between_the_nodes():
    # The kinked value rules out the hard form, which would know the answer.
    pde = PDE.from_functions(
        1, 1.0, 0.0, diffusion=lambda dw: dw, terminal=lambda: 0.0,
        terms=[Barrier(lambda x: 0.5 - x, lambda x: tf.maximum(2 * x, 0))],
    )  # fmt: skip
    value, error = corrected(pde, [0.0], 20_000)
    assert abs(value - special.erfc(0.5 / 2**0.5)) < 3 * error < 0.012


@pytest.mark.parametrize(
    "name", ["exit_time", "committor", "insulated_rod", "cooled_rod", "channel"]
)
def test_paths_alone_solve_a_linear_problem(name):
    problem = (bounded.PROBLEMS | bounded.HELD_BACK)[name]()
    _, x, truth = problem.points()
    value, error = corrected(problem.pde, x[0], 500 if name == "exit_time" else 3000)
    assert abs(value - truth[0]) < 3 * error + 0.01 * truth[0] < 0.12 * truth[0]


def weakly_cooled():
    return PDE.from_functions(
        1, None, domain=Box(0, 1), diffusion=lambda dw: 2**0.5 * dw, source=lambda: -10.0,
        boundary=[Flux(0, lambda x: x < 0.5), Flux(lambda u: (300 - u) / 2)],
        exact=lambda t, x: 325 - 5 * x**2,
    )  # fmt: skip


def test_paths_that_outlive_their_steps_are_summed_to_the_end():
    value, error = corrected(weakly_cooled(), [0.0], 500)
    assert abs(value - 325) < 3 * error + 0.1 < 3


def filling():
    """Heat enters for many times as long as it takes to cross the rod."""
    return InitialValueProblem.from_functions(
        1, 3.0, domain=Box(0, 1), diffusion=lambda dw: 2**0.5 * dw, initial=lambda x: 50 * x**2,
        boundary=Flux(lambda x: 100 * x), exact=lambda t, x: 50 * x**2 + 100 * t,
    )  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize(("build", "steps"), [(weakly_cooled, 800), (filling, 2000)])
def test_the_level_is_right_where_the_surface_hardly_holds_it(build, steps):
    solver = ShotgunSolver(build(), steps=steps, random_state=0, verbose=0).fit()
    assert solver.error_table(time_steps=10).attrs["rel_l2_error"] < 0.01


def test_an_estimate_outside_the_domain_is_not_reliable():
    solver = ShotgunSolver(None, verbose=0)
    solver._adopt(ShotgunModel(bounded.insulated_rod().pde), [])
    with pytest.warns(ConvergenceWarning, match="outside the `domain`"):
        assert not solver.estimate([1.5])["reliable"][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bound"),
    [("up_and_out", 5e-3), ("committor", 5e-3), ("cooled_rod", 5e-3), ("fisher_kpp", 5e-3)],
)
def test_a_short_fit_is_accurate_and_knows_it(name, bound, tmp_path):
    problem = bounded.PROBLEMS[name]()
    t, x, truth = problem.points()
    solver = ShotgunSolver(problem.pde, steps=800, random_state=0, verbose=0)
    found = solver.fit(callbacks=[TrueError()]).predict(x, t)
    assert np.abs(found - truth).max() < bound * truth.max()
    assert 1 / 4 < solver.error_ / solver.error_table().attrs["rel_l2_error"] < 4
    row = solver.estimate(x[0], t[0], paths=1000).iloc[0]
    # One interval in twenty misses, but not by as much again.
    assert abs(row["value"] - truth[0]) < row["high"] - row["low"] < bound * truth.max()
    assert -0.1 < solver.score() < 0
    assert len(plots.overview(solver).axes) >= 2

    solver.save(tmp_path / "solver.keras")
    ShotgunSolver.load(tmp_path / "solver.keras", problem.pde).export(tmp_path / "1")
    serve = tf.saved_model.load(str(tmp_path / "1")).signatures["serving_default"]
    served = serve(t=tf.constant(t, "float32"), x=tf.constant(x, "float32"))
    np.testing.assert_allclose(served["u"], found, rtol=1e-5, atol=2e-7 * truth.max())


@pytest.mark.slow
def test_a_pinn_takes_fluxes_and_periodic_sides():
    solver = baselines.PINNSolver(bounded.channel().pde, steps=800, random_state=0, verbose=0).fit()
    assert solver.error_table(time_steps=10).attrs["rel_l2_error"] < 0.01
