"""A side that the control must not cross."""

import numpy as np
import pytest
import tensorflow as tf
from problems import constrained

from keras_shotgun import PDE, ShotgunModel, ShotgunSolver
from keras_shotgun.boundaries import Flux, StateConstraint
from keras_shotgun.domains import Box
from keras_shotgun.pilot.fingerprint import differences
from keras_shotgun.problem import State, adapted, surface
from keras_shotgun.terms import Control


def saver(**changes):
    stated = {
        "drift": lambda control: 2 - control,
        "diffusion": lambda dw: 0 * dw,
        "source": lambda u, control: 0.1 * u + 1 / control,
        "boundary": StateConstraint(),
        "terms": [Control(1, low=0, goal="max")],
    }
    return PDE.from_functions(1, None, domain=Box(0.0, 4.0), **stated | changes)


def test_at_a_borrowing_limit_the_slope_is_at_least_the_incomes_marginal_utility():
    slopes, zeros = tf.constant([[0.1], [0.25], [0.9]]), tf.zeros((3, 1))
    state = State(zeros, zeros, zeros, slopes)
    gaps = surface.mismatch(adapted(saver(), "float32"), state, zeros - 1)
    np.testing.assert_allclose(gaps[:, 0], [-0.15, 0, 0], atol=1e-6)


def test_the_policy_does_not_cross_it_and_a_file_tells_it_from_a_flux():
    model, x = ShotgunModel(saver(drift=lambda control: 0.5 - control)), tf.constant([[0.0], [1.0]])
    control = model.solution.outputs(0 * x, x)["control"].numpy()[:, 0]
    assert control[0] == pytest.approx(0.5) and control[1] > 0.6
    reflecting = saver(drift=lambda control: 0.5 - control, boundary=Flux(0.0))
    assert differences(adapted(reflecting, "float32"), model.findings)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"diffusion": lambda dw: dw}, "acts across a side"),
        ({"source": lambda control: 1 / control}, "any constant can be added"),
        ({"drift": None, "source": lambda u: u, "terms": []}, "has no `Control`"),
    ],
)
def test_a_constraint_that_cannot_hold_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        ShotgunModel(saver(**changes))


def test_the_grid_of_the_experiments_has_the_value_of_eating_a_cake():
    functions = np.sqrt, lambda slope: 0.25 / slope**2, lambda x: 0 * x
    found = constrained.saving_on_a_grid(*functions, np.zeros((1, 1)), 0.1, 4, [1.0, 3.0], 2000)
    np.testing.assert_allclose(found, np.sqrt(np.array([1, 3]) / 0.2), rtol=2e-3)


@pytest.mark.slow
def test_growth_between_two_limits_finds_its_saddle_path():
    case = constrained.growth_on_an_interval()
    solver = ShotgunSolver(case.pde, random_state=0, verbose=0).fit()
    assert solver.predict(case.x) == pytest.approx(case.truth(), rel=2e-3)
