"""Exit times and committors as people state them: from a start, with no region of their own."""

import numpy as np
import pytest
import tensorflow as tf
from problems import transitions
from scipy import integrate, special

from keras_shotgun import PDE, ShotgunModel, ShotgunSolver
from keras_shotgun.domains import Box
from keras_shotgun.terms import Barrier


def double_well(y):
    return y**3 - y


def test_the_pilot_reaches_a_rare_exit_and_measures_its_time():
    case = transitions.escape_time(2, double_well, 0.04, -1.0, 0.5, [-1.0])
    found = ShotgunModel(case.pde).findings.numbers
    assert found["lifetime"].numpy() == pytest.approx(case.truth(), rel=0.25)
    explored, occupied = (np.linalg.norm(found[k], axis=1) for k in ("explored", "occupied"))
    assert np.mean(explored < 0.3) > 0.2 > 0.01 > np.mean(occupied < 0.3)


def test_a_committor_keeps_its_bounds_and_its_values_whatever_the_weights():
    ends = [Barrier(lambda x: 1 + x, 5.0), Barrier(lambda x: 1 - x, 2.0)]
    model = ShotgunModel(PDE.from_functions(1, None, 0.0, diffusion=lambda dw: dw, terms=ends))
    last = model.solution.network.last
    last.assign(np.random.default_rng(0).normal(0, 3, last.shape))
    x = tf.linspace(-1.0, 1.0, 101)[:, None]
    u = model.solution.call(0 * x, x).numpy()[:, 0]
    assert (u[0], u[-1]) == pytest.approx((5, 2)) and u.min() >= 2 and u.max() <= 5 + 1e-6


def test_paths_that_wander_off_are_refused():
    pde = PDE.from_functions(
        1, None, 1.0,
        drift=lambda: 1.0, diffusion=lambda dw: dw, source=lambda: -1.0,
        terms=[Barrier(lambda x: x)],
    )  # fmt: skip
    with pytest.raises(ValueError, match="every path must end at a wall"):
        ShotgunModel(pde)


def test_a_box_with_infinite_sides_has_only_its_finite_faces():
    box = Box([0, -np.inf], [np.inf, 2])
    x = tf.constant([[3.0, -7.0], [-1.0, 0.0]])
    assert box.gaps(x).numpy().tolist() == [[3, 9], [-1, 2]]
    assert box.excludes(x).numpy().tolist() == [False, True]
    assert box.foot(x, tf.constant([1, 0]))[0].numpy().tolist() == [[3, 2], [0, 0]]
    with pytest.raises(TypeError, match="`x0` is required"):
        PDE(2, None, domain=box)
    with pytest.raises(ValueError, match="is infinite"):
        box.side(0, "high")
    with pytest.raises(ValueError, match="needs a finite side"):
        Box(-np.inf, np.inf)


@pytest.mark.slow
def test_a_small_committor_is_right_relative_to_itself():
    case = transitions.committor(2, double_well, 0.02, -0.5, (-0.9, 0.9), [-0.6, -0.5, 0.0, 0.8])
    solver = ShotgunSolver(case.pde, random_state=0, verbose=0).fit()
    assert case.truth()[0] < 1e-4
    np.testing.assert_allclose(solver.predict(case.x), case.truth(), rtol=0.2)


def test_the_pilots_time_to_leave_a_half_line_is_siegerts():
    """The drift is steep at this side, so many paths touch it only between two steps."""
    pde = PDE.from_functions(
        1, None, 0.0,
        domain=Box(-np.inf, 2.5),
        drift=lambda x: -x,
        diffusion=lambda dw: dw,
        source=lambda: -1.0,
        boundary=lambda: 0.0,
    )  # fmt: skip
    truth = np.pi**0.5 * integrate.quad(lambda y: special.erfcx(-y), 0, 2.5)[0]
    assert ShotgunModel(pde).findings.numbers["lifetime"].numpy() == pytest.approx(truth, rel=0.12)
