import closed_forms
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_shotgun import ShotgunModel, pdes
from keras_shotgun.ansatz.features.index import fit_index
from keras_shotgun.pilot.axes import shot_rotation


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: pdes.HJB(20), {"terminal": "smooth", "steering": True, "turned_shots": True}),
        (lambda: pdes.AnisotropicHJB(20), {"turned_shots": False}),
        (lambda: pdes.BlackScholesBarenblatt(10), {"turned_shots": False}),
        (pdes.BlackScholesBarenblatt, {"steering": False, "positive_coordinates": 100}),
        (lambda: pdes.BlackScholesBarenblatt(1000), {"steering": True}),
        (lambda: pdes.MaxCall(10), {"terminal": "kinked", "features": ("radius", "maximum")}),
        (lambda: pdes.DefaultRisk(10), {"features": ("radius", "minimum")}),
        (pdes.GeometricBasket, {"features": ("radius", "index"), "aligned_axes": 1}),
        (
            closed_forms.book_of_calls,
            {"features": ("radius",), "kinked_taps": 10, "aligned_axes": 0},
        ),
        (closed_forms.digital, {"terminal": "discontinuous"}),
        (closed_forms.bond, {"terminal": "constant", "positive_coordinates": 1}),
        (closed_forms.stiff, {"fast_coordinates": 1, "boundary_layer": True}),
        (closed_forms.degenerate, {"noiseless_coordinates": 1, "positive_coordinates": 0}),
    ],
)
def test_the_plan_follows_from_the_equations_behaviour(build, expected):
    plan = ShotgunModel(build()).plan
    assert {name: getattr(plan, name) for name in expected} == expected


@given(st.integers(0, 1000))
def test_the_index_of_a_ridge_function_is_recovered(seed):
    rng = np.random.default_rng(seed)
    x, weights = rng.standard_normal((300, 6)), rng.standard_normal(6)
    gradients = np.cos(x @ weights)[:, None] * weights
    (_, linear, square, _), explained = fit_index(x, gradients, np.zeros(6, bool))
    assert explained == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(linear / linear[0], weights / weights[0], rtol=1e-3)
    assert not square.any()


@given(st.integers(0, 1000), st.integers(2, 30))
def test_the_shots_rotation_is_orthogonal_and_finds_the_dominant_axis(seed, width):
    rng = np.random.default_rng(seed)
    axis = np.linalg.qr(rng.standard_normal((width, 1)))[0][:, 0]
    z = rng.standard_normal((500, 1)) * axis + 1e-4 * rng.standard_normal((500, width))
    left, right = shot_rotation(z)
    rotation = np.eye(width) - left @ right.T
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(width), atol=1e-12)
    assert abs(rotation[:, 0] @ axis) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("horizon", [0.3, 7.7, 365.25])
def test_a_shots_end_time_is_not_rounded(horizon):
    dt = np.float32(ShotgunModel(closed_forms.heat(horizon=horizon)).plan.shot_dt)
    t = np.random.default_rng(0).uniform(0, horizon, 1000).astype("float32")
    assert np.mean((t + dt) - t == dt) > 0.99


def test_nothing_is_dim_by_dim():
    model = ShotgunModel(pdes.HJB(dim=2000))
    model.compile()
    largest = max(np.prod(v.shape) for v in (*model.weights, *model.optimizer.variables))
    assert largest < 100 * 2000
