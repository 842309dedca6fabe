"""`FokkerPlanck`, and the transforms that the solver chooses by itself."""

import pickle
from unittest import mock

import numpy as np
import pytest
import tensorflow as tf
from closed_forms import heat
from keras import ops
from problems import constrained, decisions, densities
from truth import assert_exact_solves

from keras_shotgun import PDE, FokkerPlanck, InitialValueProblem, ShotgunModel, ShotgunSolver, pdes
from keras_shotgun.basics import Stream
from keras_shotgun.boundaries import Dirichlet, Flux
from keras_shotgun.domains import Ball, Box
from keras_shotgun.error.derivatives import exact_generator
from keras_shotgun.pilot.magnitudes import log_sign
from keras_shotgun.pilot.rest_shape import has_rest_shape
from keras_shotgun.pilot.sample import draw_sample
from keras_shotgun.problem import State, adapted, surface
from keras_shotgun.problem.transforms.chosen import transformed
from keras_shotgun.terms import Jumps
from keras_shotgun.training.blocks import Batch, mass_blocks

MIXING = np.array([[0.3, 0.1], [0.0, 0.2]])


def density(dim=1, **options):
    usual = {"drift": lambda x: -x, "diffusion": lambda dw: dw, "initial": lambda: 0.5}
    return FokkerPlanck.from_functions(dim, 1.0, **{"domain": Box(-1.0, 1.0), **usual, **options})


def test_the_divergence_is_expanded_for_correlated_prices_with_a_loss_of_mass():
    covariance, growth = MIXING.T @ MIXING, np.array([0.05, -0.1])

    def exact(t, x):
        gaps = np.log(x) - (growth - np.diag(covariance) / 2) * (1 + t)
        squares = np.sum(gaps @ np.linalg.inv(covariance) * gaps, axis=1) / (1 + t[:, 0])
        return np.exp(-squares / 2 - 0.3 * t[:, 0]) / (1 + t[:, 0]) / x.prod(axis=1)

    assert_exact_solves(
        density(
            2, x0=1.0, domain=None, drift=lambda x: x * growth, reaction=lambda u: -0.3 * u,
            diffusion=lambda x, dw: x * (dw @ MIXING), exact=exact,
            initial=lambda x: tf.constant(exact(np.zeros((len(x), 1)), x.numpy())),
        )
    )  # fmt: skip


def test_no_current_passes_a_wall_unless_it_absorbs():
    box = Box(1.0, 2.0)
    pde = density(
        domain=box, diffusion=lambda x, dw: x * dw, boundary=Dirichlet(0, box.side(0, "high"))
    )
    # At rest, (x² p)' / 2 = -x p, so p = 1 / x⁴.
    x, normal = tf.constant([[1.0], [2.0]]), tf.constant([[-1.0], [1.0]])
    gaps = surface.mismatch(adapted(pde, "float32"), State(0 * x, x, x**-4, -4 * x**-5), normal)
    np.testing.assert_allclose(gaps[:, 0], [0, -1 / 16], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": 2, "diffusion": lambda dw: dw @ MIXING}, "correlated with that along"),
        ({"drift": lambda u: u}, "`drift` has the argument `u`"),
        ({"terms": [Jumps(1.0, lambda x: -x)]}, "cannot have `Jumps`"),
    ],
)
def test_a_density_that_cannot_be_stated_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ShotgunModel(density(**options))


def test_the_shape_at_rest_is_found_however_the_equation_is_written():
    by_hand = InitialValueProblem.from_functions(
        2, 1.0, domain=Ball(), drift=lambda x: x, diffusion=lambda dw: dw, initial=lambda: 1.0,
        reaction=lambda u: 2 * u,
        boundary=Flux(lambda x, u, normal: -2 * ops.sum(x * normal, 1, keepdims=True) * u),
    )  # fmt: skip
    family = density(2, drift=lambda x, pull: -pull * x, parameters={"pull": (0.5, 1.5)})
    for pde in (by_hand, family):
        assert has_rest_shape(equation := adapted(pde, "float32"), None)
        x = tf.constant([[0.3, -0.5, 1.0]])[:, : equation.dim]
        factor = transformed(equation, "rest_shape").pde._factor(x)
        assert float(factor[0, 0]) == pytest.approx(np.exp(-0.34), rel=1e-5)


def test_other_equations_keep_their_form():
    turning = density(2, drift=lambda x: x @ np.array([[-1.0, 1.0], [-1.0, -1.0]]))
    dying = density(reaction=lambda u: -u)
    for pde in (turning, dying, pdes.GeometricBasket(2), heat(1, source=lambda u: u)):
        assert not has_rest_shape(adapted(pde, "float32"), None)


@pytest.mark.parametrize(
    ("name", "sign"), [("merton_ten_years", 1), ("saver_forty_years", -1), ("bounded_regulator", 0)]
)
def test_a_logarithm_is_chosen_for_a_power_and_not_for_a_square(name, sign):
    problem = decisions.PROBLEMS[name]()
    assert log_sign(draw_sample(adapted(problem.pde, "float32"), None, True)) == sign


@pytest.mark.parametrize(
    "name", ["saver_forty_years", "bold_saver", "exponential_saver", "large_liquidation"]
)
def test_a_savers_or_a_sellers_solution_solves_its_problem(name):
    problem = (decisions.PROBLEMS | decisions.HELD_BACK)[name]()
    assert_exact_solves(problem.pde, control=problem.best)


def test_the_densities_references_hold():
    assert_exact_solves(densities.cloud(3, 0.05).pde)
    problem = densities.two_wells()
    # By another scheme, on 600 and 1200 cells, extrapolated.
    assert problem.points()[2][[0, 8]] == pytest.approx([1.427928e-2, 1.198630e-2], rel=2e-4)


def test_a_side_of_a_box_holds_on_that_face_alone():
    box = Box([0.0, 1e5], [1e-3, 1e5 + 30], periodic=False)
    x = tf.constant([[0.0, 1e5 + 1], [1e-6, 1e5 + 30], [1e-3, 1e5 + 29.9], [5e-4, 1e5]])
    faces = [(0, "low"), (1, "high"), (0, "high"), (1, "low")]
    found = [pickle.loads(pickle.dumps(box.side(*face)))(x) for face in faces]
    np.testing.assert_array_equal(found, np.eye(4, dtype=bool))
    for face, message in [((2, "low"), "below the box's 2"), ((0, "left"), "`end` must be one")]:
        with pytest.raises(ValueError, match=message):
            box.side(*face)
    with pytest.raises(ValueError, match="periodic"):
        Box(0, 1, periodic=[True, False]).side(0, "low")


def test_a_flux_keeps_the_default_of_its_own_normal():
    pde = PDE.from_functions(
        1, 1.0, domain=Box(0, 1), diffusion=lambda dw: dw, terminal=lambda x: x,
        boundary=Flux(lambda u, normal=3.0: normal * u),
    )  # fmt: skip
    ones = tf.ones((1, 1))
    assert surface.mismatch(adapted(pde, "float32"), State(ones, ones, ones, 0 * ones), -ones) == 3


def at_rest(domain, dim=1, **more):
    stated = {"drift": lambda x: -x, "diffusion": lambda dw: dw, **more}
    return FokkerPlanck.from_functions(dim, None, domain=domain, **stated)


@pytest.mark.parametrize("mass", [1.0, 1.5])
@pytest.mark.parametrize("domain", [Box(-3.0, 3.0), Ball(0.0, 3.0)], ids=["box", "ball"])
def test_only_a_mass_of_one_solves_the_equation_at_rest(domain, mass, monkeypatch):
    model = ShotgunModel(at_rest(domain))

    def varying(self, t, x):
        return mass * tf.exp(-(x**2)) / np.pi**0.5 - self.offset

    monkeypatch.setattr(type(model.solution), "varying", varying)
    x, stream = tf.zeros((256, 1)), Stream.start(0, 0, tf.range(256))
    residuals = model.solution.residuals(exact_generator(model.solution, x, x), stream)
    assert np.mean(residuals) == pytest.approx((1 - mass) / 54, abs=8e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"domain": None, "x0": 0.0}, "needs a `domain`"),
        ({"domain": Box(0.0, np.inf), "x0": 1.0}, "needs a `domain`"),
        ({"initial": lambda: 1.0}, "cannot have `initial`"),
        ({"reaction": lambda u: u}, "cannot have `reaction`"),
    ],
)
def test_a_density_at_rest_needs_walls_and_keeps_its_mass(changes, message):
    with pytest.raises(ValueError, match=message):
        ShotgunModel(at_rest(**{"domain": Box(-3.0, 3.0), **changes}))


@pytest.mark.slow
def test_two_wells_at_rest_have_boltzmanns_density():
    case = constrained.two_wells_at_rest()
    solver = ShotgunSolver(case.pde, tolerance=1e-2, random_state=0, verbose=0).fit()
    error = np.abs(solver.predict(case.x) / case.truth() - 1).max()
    assert error < 3e-3 and error / 10 < solver.error_
    with pytest.raises(ValueError, match="cannot be corrected"):
        solver.estimate()


def test_a_density_that_has_lost_its_mass_is_held_to_it():
    model = ShotgunModel(densities.uneven_wells().pde)
    sampler, stream = model.sampler, Stream.start(0, 0, tf.range(500))
    batch = Batch(model.solution, sampler, sampler.draw(stream), None, tf.ones(1), 1.0, None)

    def change(share):
        with mock.patch.object(
            model.solution, "call", lambda t, x: share * model.equation.terminal(x)
        ):
            return float(tf.reduce_mean(mass_blocks(batch)[0].residuals))

    assert change(1.0) == 0 and change(0.1) == pytest.approx(-0.9, abs=0.15)
