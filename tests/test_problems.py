"""The benchmark's truths are true, and its problems are solved."""

import warnings

import numpy as np
import pytest
from problems import awkward, bounded, coupled, quasilinear
from truth import assert_exact_solves

from keras_shotgun.exceptions import ConvergenceWarning
from keras_shotgun.solver import ShotgunSolver


@pytest.mark.parametrize(
    "name", [n for n in coupled.PROBLEMS | coupled.HELD_BACK if n != "double_wells"]
)
def test_a_coupled_problems_solution_solves_it(name):
    tolerance = 3e-3 if name == "arithmetic_book" else 3e-5  # whose truth is by Sobol points
    assert_exact_solves((coupled.PROBLEMS | coupled.HELD_BACK)[name](6), tolerance=tolerance)


@pytest.mark.parametrize(
    "name", ["heston_one_month", "absorbed_cev", "travelling_front", "fast_reaction", "coated_ball"]
)
def test_an_awkward_problems_solution_solves_it(name):
    assert_exact_solves((awkward.PROBLEMS | awkward.HELD_BACK)[name]().pde)


@pytest.mark.parametrize("name", bounded.PROBLEMS | bounded.HELD_BACK)
def test_a_bounded_problems_solution_solves_it(name):
    pde = (bounded.PROBLEMS | bounded.HELD_BACK)[name]().pde
    assert_exact_solves(pde, reach=0.05, tolerance=1e-4)


def test_the_quasilinear_solution_solves_its_equation():
    assert_exact_solves(quasilinear.qlp1(5))


def test_the_barrier_price_is_haugs():
    assert bounded.up_and_out().points()[2][0] == pytest.approx(2.3580, abs=5e-5)


@pytest.mark.parametrize(
    ("name", "published"),
    [("heston_touching_zero", 4.95212), ("heston_andersen", 13.0847), ("rare_basket", 0.0238386)],
)
def test_a_price_is_the_published_one(name, published):
    pde = (awkward.PROBLEMS | awkward.HELD_BACK)[name]().pde
    assert pde.exact(np.zeros((1, 1)), pde.x0[None]) == pytest.approx(published, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "bound"), [("fast_decay", 0.02), ("two_media", 0.03)])
def test_a_short_fit_solves_an_uneven_problem(name, bound):
    problem = awkward.PROBLEMS[name]()
    (t, x, truth), solver = (
        problem.points(),
        ShotgunSolver(problem.pde, steps=1200, random_state=0, verbose=0),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        assert np.abs(solver.fit().predict(x, t) - truth).max() < bound * truth.max()


@pytest.mark.slow
def test_an_unresolved_front_is_not_passed_in_silence():
    with pytest.warns(ConvergenceWarning, match="unexplained"):
        ShotgunSolver(awkward.burgers_front().pde, steps=200, random_state=0, verbose=0).fit()
