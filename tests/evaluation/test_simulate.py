"""What simulated paths realise, against closed forms. Most of it holds for an untrained network."""

import numpy as np
import pytest
from closed_forms import heat
from keras import ops
from scipy import special

from keras_shotgun import PDE, InitialValueProblem, ShotgunModel, ShotgunSolver
from keras_shotgun.domains import Box
from keras_shotgun.terms import Barrier, Control, EarlyExercise, Event, Jumps


def untrained(pde):
    solver = ShotgunSolver(pde, steps=20, random_state=0, verbose=0)
    solver._adopt(ShotgunModel(pde, steps=20, random_state=0), [])
    return solver


def brownian(**parts):
    usual = {"diffusion": lambda dw: dw, "terminal": lambda x: x[:, 0] ** 2}
    return PDE.from_functions(1, 1.0, 0.5, **usual | parts)


def assert_mean(paths, truth, bias=0.0):
    error = paths.realised.std() / len(paths.realised) ** 0.5
    assert abs(paths.realised.mean() - truth) < 3.5 * error + bias and error < 0.02 * abs(truth)


def test_a_discount_a_running_cost_jumps_and_a_date_all_count():
    event = Event([0.33], move=lambda x: x + 1, value=lambda u: 2 * u + 3)
    pde = brownian(source=lambda u: 0.2 * u - 1, terms=[Jumps(0.7, lambda x: x - 0.5), event])
    paths = untrained(pde).simulate(paths=8000, time_steps=10)
    final = (1.5 - 0.35) ** 2 + 1 + 0.7 * 0.25
    after = np.exp(-0.2 * 0.67) * final - np.expm1(-0.2 * 0.67) / 0.2
    assert_mean(paths, np.exp(-0.2 * 0.33) * (2 * after + 3) - np.expm1(-0.2 * 0.33) / 0.2)
    np.testing.assert_allclose(paths.t, np.linspace(0, 1, 11))
    assert paths.x.shape == (8000, 11, 1) and paths.control is None and not paths.stopped.any()
    assert np.isfinite(paths.u).all()


def test_no_touch_of_a_barrier_is_missed_between_steps():
    solver = untrained(brownian(terminal=lambda: 1.0, terms=[Barrier(lambda x: x, 3.0)]))
    paths, alive = solver.simulate(paths=8000, time_steps=4), special.erf(0.5 / 2**0.5)
    assert_mean(paths, alive + 3 * (1 - alive))
    assert np.array_equal(paths.stopped[:, -1], paths.realised > 2)
    assert np.array_equal(np.isnan(paths.u), paths.stopped) and (paths.x[~paths.stopped] > 0).all()
    assert np.all(np.diff(paths.stopped.astype(int)) >= 0)

    again, other = (solver.simulate([[0.5], [0.7]], paths=5, time_steps=4, seed=k) for k in (0, 1))
    np.testing.assert_allclose(again.x[::2], paths.x[:5:2], atol=1e-6)
    assert again.x[1, 0, 0] == np.float32(0.7) and not np.allclose(again.x, other.x)
    for name, bad in {"paths": 0, "time_steps": 0.5, "seed": -1, "X": np.ones((2000, 1))}.items():
        with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
            solver.simulate(**{name: bad})


def test_a_path_stops_where_the_policy_does():
    """On that date the payoff is far above any value of going on, or far below."""
    right = EarlyExercise(lambda x: ops.where(x > 0.5, 100.0, -100.0), [0.5])
    paths = untrained(brownian(terminal=lambda: 1.0, terms=[right])).simulate(time_steps=4)
    is_above = paths.x[:, 2, 0] > 0.5
    assert np.array_equal(paths.stopped[:, 2], is_above) and not paths.stopped[:, 1].any()
    np.testing.assert_allclose(paths.realised, np.where(is_above, 100, 1))


@pytest.mark.slow
@pytest.mark.parametrize("by_hand", [False, True])
def test_the_closed_loop_of_a_regulator_costs_its_value(by_hand):
    """u = x² / (2 (2 - t)) + log(2 - t) / 2, with the control -x / (2 - t)."""
    parts = {
        "drift": lambda control: control,
        "source": lambda control: -(control**2) / 2,
        "terms": [Control(1)],
    }
    parts = {"source": lambda grad_u: grad_u**2 / 2} if by_hand else parts
    pde = brownian(terminal=lambda x: x[:, 0] ** 2 / 2, **parts)
    paths = ShotgunSolver(pde, steps=600, random_state=0, verbose=0).fit().simulate(paths=8000)
    assert_mean(paths, 1 / 16 + np.log(2) / 2, bias=3e-3)
    assert paths.x[:, -1].var() == pytest.approx(0.5, rel=0.08)
    if not by_hand:
        assert np.abs(paths.control[:, 50] + paths.x[:, 50] / 1.5).mean() < 0.03


@pytest.mark.parametrize(
    ("cause", "pde"),
    [
        ("`domain`", lambda: heat(1, domain=Box(-1, 1), boundary=lambda: 0.0, exact=None)),
        (
            "forward",
            lambda: InitialValueProblem.from_functions(
                1, 1.0, 0.0, diffusion=lambda dw: dw, initial=lambda x: x[:, 0] ** 2
            ),
        ),
    ],
)
def test_an_equation_without_such_paths_is_refused_by_name(cause, pde):
    with pytest.raises(ValueError, match=cause):
        untrained(pde()).simulate()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")
def test_the_error_is_known_along_a_closed_loop_that_leaves_the_plain_paths():
    """The best control takes x from 0 most of the way to 3, where u is fifty times smaller."""
    pde = PDE.from_functions(
        2, 1.0, 0.0, diffusion=lambda dw: 0.3 * dw,
        source=lambda grad_u: ops.sum(grad_u**2, axis=1) / 2,
        terminal=lambda x: 2 * ops.sum((x - 3) ** 2, axis=1),
    )  # fmt: skip
    solver = ShotgunSolver(pde, steps=500, features=False, random_state=0, verbose=0).fit()
    paths = solver.simulate(paths=100)
    stretch = 1 + 4 * (1 - paths.t)
    truth = 2 * np.sum((paths.x - 3) ** 2, axis=2) / stretch + 0.09 * np.log(stretch)
    assert paths.x[:, -1].mean() > 2
    assert 0.5 < solver.error_ / (np.linalg.norm(paths.u - truth) / np.linalg.norm(truth)) < 3
