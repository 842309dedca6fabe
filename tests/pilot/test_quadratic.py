"""The quadratic first solution, against Riccati's closed forms and direct optimisation."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import ops
from problems import perpetual, steering
from scipy import optimize

from keras_shotgun import PDE, ShotgunModel, pdes
from keras_shotgun.terms import Control


def first_solution(pde, t, x):
    """An untrained network adds nothing to it."""
    model = ShotgunModel(pde)
    assert model.plan.first_solution and model.method == "Riccati"
    return model((tf.constant(t, "float32"), tf.constant(x, "float32"))).numpy()[:, 0]


def cheap_control(penalty, noise=0.0, by_hand=False, **bounds):
    """dx = a dt + noise dW, at the cost a² and at last penalty x²."""
    stated = {
        "drift": lambda control: control,
        "source": lambda control: -(control**2),
        "terms": [Control(1, **bounds)],
    }
    return PDE.from_functions(
        1, 1.0, 1.0,
        diffusion=lambda dw: noise * dw,
        terminal=lambda x: penalty * x**2,
        **({"source": lambda grad_u: grad_u**2 / 4} if by_hand else stated),
    )  # fmt: skip


@settings(max_examples=4)
@given(st.floats(0, 3.5), st.sampled_from([0.0, 0.3]), st.booleans())
def test_it_is_exact_for_a_regulator_however_steep(power, noise, by_hand):
    penalty, t = 10**power, np.array([0.0, 0.4, 0.9])
    shrinking = 1 + penalty * (1 - t)
    x = shrinking / shrinking[0] + 0.01
    found = first_solution(cheap_control(penalty, noise, by_hand), t, x[:, None])
    truth = penalty * x**2 / shrinking + noise**2 * np.log(shrinking)
    np.testing.assert_allclose(found, truth, rtol=1e-4)


def test_a_control_that_stays_at_its_bound_has_that_bounds_cost():
    found = first_solution(cheap_control(50.0, low=-0.5), [0.0], [[1.0]])
    assert found == pytest.approx(0.25 + 50 * 0.25, rel=1e-4)


@pytest.mark.parametrize("build", [perpetual.levitation, perpetual.chain_regulator])
def test_on_an_infinite_horizon_it_is_the_stable_root(build):
    pde = build().pde
    x = pde.x0 + 0.2 * np.random.default_rng(0).standard_normal((5, pde.dim))
    np.testing.assert_allclose(first_solution(pde, np.zeros(5), x), pde.exact(0, x), rtol=1e-5)


def test_it_is_the_log_density_of_a_swarm():
    case = steering.swarm_in_a_moving_trap(count=3)
    np.testing.assert_allclose(first_solution(case.pde, case.t, case.x), case.truth(), atol=1e-3)


def test_a_narrow_density_starts_from_its_normal_peak():
    case = steering.narrow_cloud_expanded()
    np.testing.assert_allclose(first_solution(case.pde, case.t, case.x), case.truth(), rtol=1e-4)


def test_it_is_left_out_where_u_is_nothing_like_a_quadratic():
    two_minima = PDE.from_functions(
        1, 1.0, 0.3,
        drift=lambda control: control,
        diffusion=lambda dw: 0.01 * dw,
        source=lambda control: -(control**2),
        terminal=lambda x: 20 * (x**2 - 1) ** 2 + 8 * x,
        terms=[Control(1)],
    )  # fmt: skip
    for pde in (pdes.HJB(dim=3), two_minima):
        assert not ShotgunModel(pde).plan.first_solution
    assert not ShotgunModel(cheap_control(10.0), steps=100).plan.first_solution


def test_the_feedback_is_corrected_for_a_cost_that_is_not_quadratic():
    pde = PDE.from_functions(
        1, 1.0, 1.0,
        drift=lambda control: control,
        diffusion=lambda dw: 0 * dw,
        source=lambda control: 1 - ops.cosh(control),
        terminal=lambda x: 5 * x**2,
        terms=[Control(1)],
    )  # fmt: skip
    best = optimize.minimize_scalar(lambda a: np.cosh(a) - 1 + 5 * (1 + a) ** 2)
    state = ShotgunModel(pde).solution.state(tf.zeros((2, 1)), tf.constant([[1.0], [1.3]]), True)[0]
    assert (float(state.u[0, 0]), float(state.control[0, 0])) == pytest.approx(
        (best.fun, best.x), rel=1e-3
    )
    np.testing.assert_allclose(np.sinh(state.control), -state.grad_u, rtol=2e-3)
