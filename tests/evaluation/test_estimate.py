import closed_forms
import keras
import numpy as np
import pandas as pd
import pytest
from keras import ops
from scipy import special

from keras_shotgun import PDE, ConvergenceWarning, ShotgunModel, ShotgunSolver, pdes
from keras_shotgun.boundaries import Dirichlet, Flux
from keras_shotgun.domains import Box


def untrained(folder, pde, **settings):
    """A solver whose network is still zero, so that the correction does all the work."""
    ShotgunModel(pde, random_state=0, **settings).save(folder / "model.keras")
    return ShotgunSolver.load(folder / "model.keras", pde).set_params(verbose=0)


def covers(table, truth):
    return (table["low"] <= truth) & (truth <= table["high"])


# The short fit is poor near the origin at late times, where one path in thousands goes.
rare_paths = pytest.mark.filterwarnings("ignore:.*a few paths carry most of the weight")


@rare_paths
@pytest.mark.slow
def test_intervals_cover_the_truth_and_beat_the_network(fitted):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 0.9, 40)
    x = rng.standard_normal((40, 10)) * np.sqrt(0.09 + 2 * t)[:, None]
    table, truth = fitted.estimate(x, t, paths=2000), fitted.pde.exact(t[:, None], x)
    assert list(table) == ["network", "value", "std_error", "low", "high", "reliable"]
    assert table["reliable"].sum() >= 36 and covers(table, truth).sum() >= 36
    np.testing.assert_allclose(table["network"], fitted.predict(x, t), rtol=1e-5)
    assert np.median(table["high"] - table["low"]) < 15 * np.median(abs(table["value"] - truth))


@rare_paths
@pytest.mark.slow
def test_the_standard_error_is_the_scatter_between_seeds(fitted):
    rows = [fitted.estimate(paths=1024, seed=seed).iloc[0] for seed in range(30)]
    scatter = np.std([row["value"] for row in rows], ddof=1)
    assert scatter == pytest.approx(np.mean([row["std_error"] for row in rows]), rel=0.35)


def test_a_tolerance_sets_the_width_or_is_reported_as_missed(fitted):
    for tolerance in (3e-3, 5e-4):
        row = fitted.estimate(tolerance=tolerance).iloc[0]
        assert tolerance / 8 < (row["high"] - row["low"]) / 2 <= tolerance
    with pytest.warns(ConvergenceWarning, match="`tolerance` was not reached"):
        fitted.estimate(tolerance=1e-9, paths=1000)


def test_at_the_horizon_the_value_is_g(fitted):
    row = fitted.estimate(np.ones(10), t=1.0, paths=1000).iloc[0]
    assert row["reliable"] and row["low"] <= np.log(5.5) <= row["high"] < row["low"] + 1e-5


def test_paths_outside_the_trained_region_are_not_reliable(fitted):
    with pytest.warns(ConvergenceWarning) as caught:
        assert not fitted.estimate(np.full(10, 6.0), paths=1000)["reliable"][0]
    assert any("leave the region" in str(warning.message) for warning in caught)


def test_long_work_shows_progress(fitted, monkeypatch, capsys):
    monkeypatch.setattr("keras_shotgun.evaluation.intervals._QUIET_SECONDS", 0)
    monkeypatch.setattr(fitted, "verbose", 1)
    fitted.estimate(paths=2048)
    assert "4/4" in capsys.readouterr().out


@pytest.mark.slow
def test_a_linear_equation_is_corrected_from_any_network(tmp_path):
    """Its source has terms in u and grad u, so the discount and the drift must both be right."""
    pde = pdes.BlackScholesBarenblatt(10, rate=0.3, volatility=0.2)
    with pytest.warns(ConvergenceWarning, match="the fit has not converged"):
        table = untrained(tmp_path, pde).estimate(paths=20_000)
    assert not table["reliable"][0]
    truth = np.exp(0.34) * 6.25
    assert abs(table["network"][0] - truth) > 0.25
    assert covers(table, truth).all() and table["high"][0] - table["low"][0] < 0.15


@pytest.mark.parametrize("horizon", [0.3, 0.7])
def test_the_rounding_of_time_is_covered_whatever_the_horizon(horizon, tmp_path):
    """The network is the solution, t / T, so its residual is rounding alone."""
    pde = closed_forms.heat(
        1, horizon=horizon, source=lambda: 1 / horizon, terminal=lambda x: 1 + 0 * x
    )
    network = keras.Sequential([keras.Input((2,)), keras.layers.Dense(1, use_bias=False)])
    network.set_weights([np.array([[1 / horizon], [0.0]])])
    solver = untrained(tmp_path, pde, network=network, scaling=False, features=False)
    row = solver.estimate(paths=20_000).iloc[0]
    assert row["low"] < 0 < row["high"] < 5e-6


def squared_length(x):
    return ops.sum(x**2, axis=1, keepdims=True)


def solved_already(folder, dim, x0, solution, source):
    """The network is the solution, which is zero at x0. Any correction is a bias."""
    pde = closed_forms.heat(dim, x0=x0, source=source, terminal=lambda x: solution(x), exact=None)
    inputs = keras.Input((1 + dim,))
    network = keras.Model(inputs, solution(inputs[:, 1:]))
    return untrained(folder, pde, network=network, scaling=False, features=False)


@pytest.mark.slow
def test_the_bias_of_differencing_gradients_is_covered(tmp_path):
    solver = solved_already(
        tmp_path, 200, 0.0, lambda x: squared_length(x) ** 2, lambda x: 404 * squared_length(x)
    )
    # The bias of the steps is itself a noisy figure, so one seed's width says little.
    rows = pd.concat(solver.estimate(paths=32_000, seed=seed) for seed in range(3))
    assert rows.eval("(value > 3 * std_error) & (low < 0 < high)").all()
    assert rows.eval("high / value").median() < 6


@pytest.mark.slow
def test_rounding_does_not_blur_the_estimate_far_from_the_origin(tmp_path):
    solver = solved_already(tmp_path, 2, 1500.0, lambda x: squared_length(x - 1500), lambda: 2.0)
    row = solver.estimate(paths=32_000).iloc[0]
    assert row["std_error"] < 2.5e-5 and row["low"] < 0 < row["high"]


@pytest.mark.parametrize(
    "pde", [pdes.HJB(30, strength=15.0), closed_forms.coupled_through_the_gradient()], ids=str
)
@pytest.mark.slow
def test_an_error_too_large_to_linearise_is_not_reliable(tmp_path, pde):
    with pytest.warns(ConvergenceWarning, match="not reliable"):
        assert not untrained(tmp_path, pde).estimate(paths=2000)["reliable"][0]


def test_the_pilots_doubts_reach_the_estimate(tmp_path, monkeypatch):
    monkeypatch.setattr("keras_shotgun.pilot.motion._MOST_SUBSTEPS", 1)
    with pytest.warns(RuntimeWarning, match="Paths have not converged"):
        solver = untrained(tmp_path, closed_forms.heat(1, drift=lambda x: -9 * x))
    with pytest.warns(ConvergenceWarning) as caught:
        assert not solver.estimate(paths=1000)["reliable"][0]
    assert any("pilot's paths have not converged" in str(warning.message) for warning in caught)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["flux", "diffusion"])
def test_an_interval_allows_for_what_the_linearisation_leaves_out(kind, tmp_path):
    """An untrained network is far from u, so only a wide or an unreliable interval is honest."""
    if kind == "flux":  # u = x, whose flux at x = 1 is 1 = 2 - u⁴
        cooling = [Flux(lambda u: 2 - u**4, lambda x: x[:, 0] > 0.5), Dirichlet(0.0)]
        pde = PDE.from_functions(
            1, None, domain=Box(0, 1), diffusion=lambda dw: dw, boundary=cooling
        )
        x, truth = 0.9, 0.9
    else:  # u = x² / (1 - (T - t)) solves ∂u/∂t + u Δu / 2 = 0
        pde = PDE.from_functions(
            1, 0.5, 1.0, diffusion=lambda u, dw: ops.sqrt(ops.abs(u)) * dw, terminal=lambda x: x**2
        )
        x, truth = 1.0, 2.0
    row = untrained(tmp_path, pde).estimate(x, paths=2000).iloc[0]
    assert row["low"] <= truth <= row["high"]


@pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")
def test_an_interval_allows_for_a_payoff_that_no_path_has_met(tmp_path):
    pde = closed_forms.heat(1, x0=0.0, terminal=lambda x: 1e6 * ops.cast(x > 4.5, x.dtype))
    row = untrained(tmp_path, pde).estimate(paths=1000).iloc[0]
    assert not row["reliable"] and row["high"] > 1e6 * special.ndtr(-4.5) / 2
