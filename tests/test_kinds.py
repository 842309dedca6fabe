"""Short fits, with default settings, of each kind of equation."""

import closed_forms
import numpy as np
import pytest
import tensorflow as tf

from keras_shotgun import ConvergenceWarning, ShotgunSolver, pdes

pytestmark = pytest.mark.slow

KINDS = {
    "low-rank, degenerate, time-dependent noise": (closed_forms.degenerate, 0.02),
    "coupled through u": (lambda: pdes.BenderZhang(4), 0.001),
    "coupled through grad u": (closed_forms.coupled_through_the_gradient, 0.01),
    "call, low volatility, many starts": (closed_forms.call, 0.02),
    "call spread over ten years": (closed_forms.long_call_spread, 0.03),
    "book of calls": (closed_forms.book_of_calls, 0.015),
    "digital": (closed_forms.digital, 0.06),
    "bond on a square-root rate": (closed_forms.bond, 0.002),
    "stiff": (closed_forms.stiff, 0.02),
    "correlated noise": (lambda: pdes.GeometricBasket(5, correlation=0.5), 0.01),
    "box with time": (closed_forms.heat_in_a_box, 0.02),
    "ball": (closed_forms.laplace_in_a_ball, 0.01),
    "sampler": (closed_forms.discounted_on_the_whole_space, 0.002),
}


def fit(pde, **settings):
    return ShotgunSolver(pde, steps=600, random_state=0, verbose=0, **settings).fit()


# After so few steps, the hardest of these are close to the 4 % at which a fit warns.
@pytest.mark.filterwarnings("ignore:.*about [4-9]% of:keras_shotgun.ConvergenceWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_a_short_fit_is_far_better_than_the_trivial_answers(kind):
    build, bound = KINDS[kind]
    solver = fit(build())
    errors = solver.error_table(time_steps=10).attrs
    trivial = np.nanmin([errors["constant_rel_l2_error"], errors["terminal_rel_l2_error"]])
    assert errors["rel_l2_error"] < min(bound, trivial / 5)
    assert errors["gradient_rel_l2_error"] < 0.08
    assert -solver.score() < 0.5 * float(solver.model_.solution.scale[0])


def test_other_units_give_the_same_relative_error():
    plain, converted = (
        fit(closed_forms.in_units(*units)).error_table(time_steps=10).attrs["rel_l2_error"]
        for units in ((), (1000.0, 5000.0, 1e-6, 365.0))
    )
    assert plain < 0.004
    assert converted == pytest.approx(plain, rel=0.25)


def test_steering_finds_the_states_that_a_strong_nonlinearity_needs():
    pde = pdes.HJB(dim=30, strength=15.0)
    truth = pde.exact(np.zeros((1, 1)), np.zeros((1, 30)))
    solver = fit(pde)
    assert solver.predict() == pytest.approx(truth, rel=0.01)
    # Its drift is too stiff for the estimate's steps, whose two levels agree on a wrong value.
    with pytest.warns(ConvergenceWarning) as caught:
        assert not solver.estimate(paths=1000)["reliable"][0]
    assert any("too coarse for this drift" in str(warning.message) for warning in caught)


def test_the_log_and_hard_forms_speak_of_u(tmp_path):
    pde = pdes.BlackScholesBarenblatt(dim=10, horizon=3.0)
    solver = fit(pdes.LogTransform(pde), terminal_form="hard")
    growth = np.exp(0.21 * 3)
    truth = growth * np.sum(pde.x0**2)
    assert solver.predict() == pytest.approx(truth, rel=3e-3)
    np.testing.assert_allclose(solver.predict_gradient()[0], 2 * growth * pde.x0, rtol=0.02)
    assert solver.error_table(time_steps=10).attrs["mean_rel_error"] < 3e-3
    row = solver.estimate(paths=16_000).iloc[0]  # with fewer, noise may pass for the steps' bias
    assert row["reliable"] and abs(row["value"] - truth) < row["high"] - row["low"] < 4e-3 * truth

    solver.export(tmp_path / "1")
    serve = tf.saved_model.load(str(tmp_path / "1")).signatures["serving_default"]
    served = serve(t=tf.zeros(1), x=tf.constant(pde.x0[None], "float32"))
    np.testing.assert_allclose(served["u"], solver.predict(), rtol=1e-5)
    solver.save(tmp_path / "log.keras")
    assert ShotgunSolver.load(tmp_path / "log.keras").predict() == solver.predict()
