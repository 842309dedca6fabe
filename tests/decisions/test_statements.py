"""How decisions are stated, and what is refused before training."""

import copy
import pickle

import numpy as np
import pytest
import tensorflow as tf

from keras_shotgun import (
    PDE,
    InitialValueProblem,
    ShotgunModel,
    baselines,
    pdes,
    shotgun_residual,
)
from keras_shotgun.domains import Box
from keras_shotgun.pilot.fingerprint import differences
from keras_shotgun.problem import PDEAdapter, State
from keras_shotgun.terms import Control, EarlyExercise


def equation(*terms, **parts):
    parts = {"diffusion": lambda dw: dw, "terminal": lambda x: x**2, **parts}
    return PDE.from_functions(1, 1.0, 1.0, terms=terms, **parts)


def steered(*terms, **parts):
    return equation(*terms, drift=lambda control: control, **parts)


REFUSED = {
    r"`times` of EarlyExercise must lie in \[0, 1\]": lambda: equation(
        EarlyExercise(1, [0.5, 1.5])
    ),
    "got -0.1": lambda: equation(EarlyExercise(1, [-0.1])),
    "at least one date": lambda: EarlyExercise(1, []),
    "`times` must be finite": lambda: EarlyExercise(1, [np.nan]),
    "apart": lambda: equation(EarlyExercise(1, [0.5, 0.50001])),
    "need a `horizon`": lambda: PDE(1, None, domain=Box(0, 1), terms=[EarlyExercise(1, [0])]),
    "`value` must be a function": lambda: EarlyExercise("put"),
    "one EarlyExercise": lambda: equation(EarlyExercise(1), EarlyExercise(2)),
    "bounds of control 1 are empty": lambda: Control(2, [0, 1], 1),
    "`low` must be one number or": lambda: Control(2, [0, 0, 0]),
    "`high` must be finite": lambda: Control(1, high=np.nan),
    "`goal` must be one of": lambda: Control(1, goal="best"),
    "no coefficient names `control`": lambda: equation(Control(1)),
    "add a `Control`": steered,
    "`transition` cannot describe paths": lambda: steered(
        Control(1), transition=lambda x, dw: x + dw
    ),
    "runs away.*bounds": lambda: steered(Control(1)),
    "check `goal`": lambda: steered(Control(1, goal="max"), source=lambda control: -(control**2)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_faulty_decision_is_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        ShotgunModel(REFUSED[message]())


@pytest.mark.parametrize("setting", [{"network": "paper"}, {"shot_dt": 0.3}])
def test_dates_refuse_settings_that_would_cross_them(setting):
    with pytest.raises(ValueError, match=f"`{next(iter(setting))}`"):
        ShotgunModel(equation(EarlyExercise(1, [0.5, 0.75])), **setting)


@pytest.mark.parametrize("name", baselines.__all__)
def test_a_baseline_refuses_decisions(name):
    for pde, term in (
        (pdes.BermudanMaxCall(2), "EarlyExercise"),
        (pdes.MertonPortfolio(), "Control"),
    ):
        with pytest.raises(ValueError, match=f"{term}.*ShotgunSolver"):
            getattr(baselines, name)(pde).fit()


def test_what_needs_a_term_says_so(fitted):
    for method, term in (
        (fitted.predict_control, "Control"),
        (fitted.predict_exercise, "Exercise"),
    ):
        with pytest.raises(ValueError, match=term):
            method()
    with pytest.raises(ValueError, match="Control"):
        shotgun_residual(pdes.MertonPortfolio(), lambda t, x: x, 0.0, [[1.0]], seed=0)


def test_a_users_own_argument_called_control_keeps_its_default():
    adapter = PDEAdapter(equation(drift=lambda x, control=3.0: control * x), "float32")
    assert adapter.drift(State(tf.zeros((1, 1)), tf.ones((1, 1)))) == 3


def test_dates_run_forward_in_an_initial_value_problem():
    pde = InitialValueProblem.from_functions(
        1,
        2.0,
        0.0,
        diffusion=lambda dw: dw,
        initial=lambda x: x,
        terms=[EarlyExercise(1, [0, 0.5])],
    )
    adapter = PDEAdapter(pde, "float32")
    assert adapter.dates.tolist() == [1.5]
    assert adapter.terminal(tf.constant([[0.0], [3.0]]))[:, 0].numpy().tolist() == [1, 3]


def test_other_dates_bounds_or_goals_are_another_equation():
    def build(times=(0.25, 0.5), high=1, goal="min"):
        return steered(Control(1, -1, high, goal), EarlyExercise(lambda x: x, times))

    findings = ShotgunModel(build()).findings
    assert not differences(PDEAdapter(build(), "float32"), findings)
    for name, value in {"times": (0.3, 0.45), "high": None, "goal": "max"}.items():
        changed = differences(PDEAdapter(build(**{name: value}), "float32"), findings)
        assert any(part.endswith(name) for part in changed)


def test_copies_keep_their_terms():
    for duplicate in (copy.deepcopy, lambda pde: pickle.loads(pickle.dumps(pde))):
        call = PDEAdapter(duplicate(pdes.BermudanMaxCall(2, dates=3, strike=90.0)), "float32")
        assert call.effects[0].dates.tolist() == [1, 2, 3]
        assert call.effects[0].obstacle(tf.zeros((1, 1)), tf.constant([[80.0, 95.0]])) == 5
        control = PDEAdapter(duplicate(pdes.MertonPortfolio()), "float32").terms["terms[0]"]
        assert control.low.tolist() == [-np.inf, 0] and control.goal == "max"
