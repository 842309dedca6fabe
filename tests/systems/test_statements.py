"""A system is read as it is written, and a faulty one is refused by name."""

import pickle

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from keras import ops

from keras_shotgun import (
    PDE,
    FokkerPlanck,
    InitialValueProblem,
    ShotgunModel,
    baselines,
    pdes,
    shotgun_residual,
)
from keras_shotgun.basics import Stream
from keras_shotgun.domains import Box
from keras_shotgun.problem import adapted, evaluate
from keras_shotgun.problem.unknowns import Unknowns, with_unknowns
from keras_shotgun.terms import EarlyExercise, Event, Switching


def pair(**changes):
    stated = {"unknowns": 2, "diffusion": lambda dw: dw, "terminal": lambda x: x[:, :2] ** 2}
    return PDE.from_functions(3, 1.0, 0.5, **stated | changes)


REFUSALS = {
    r"`terminal` must return shape \(n, 2\)": lambda: pair(terminal=lambda x: x[:, 0]),
    r"`source` must return shape \(n, 2\)": lambda: pair(source=lambda x: x),
    r"`boundary` must return shape \(n, 2\)": lambda: pair(
        domain=Box(0, 1), boundary=lambda x: x[:, :1]
    ),
    r"`terms\[0\].value` must return shape \(n, 2\)": lambda: pair(
        terms=[Event(0.5, value=lambda u: u[:, 0])]
    ),
    r"`terms\[0\].value` must.* returned \(5, 3\)": lambda: pair(
        terms=[EarlyExercise(lambda x: x)]
    ),
    r"`drift\[1\]` must return shape \(n, 3\)": lambda: pair(drift=[None, lambda u: u]),
    "`diffusion` must be one function, or a list with one for each of the 2": lambda: pair(
        diffusion=[lambda dw: dw]
    ),
    r"`terms\[0\].rates` must return shape \(n, 2, 2\)": lambda: pair(
        terms=[Switching(np.ones((3, 3)))]
    ),
    "`rates` is negative from regime 1 to 0": lambda: Switching([[-1, 1], [-2, 2]]),
    r"`terms\[0\].rates` is negative from regime 'a' to 'b'": lambda: pair(
        unknowns=["a", "b"],
        terms=[Switching(lambda x: x[:, :1, None] * np.array([[0, 1.0], [0, 0]]))],
    ),
    "`rates` must be a square matrix": lambda: Switching([1, 2]),
    "switch over 1000 times": lambda: pair(terms=[Switching(np.full((2, 2), 1e4))]),
    "Give the equation `unknowns=`": lambda: pair(
        unknowns=None, terminal=lambda: 0.0, terms=[Switching(np.ones((2, 2)))]
    ),
    "`unknowns` has 'a' twice": lambda: pair(unknowns=["a", "a"]),
    "`unknowns` must be a count": lambda: pair(unknowns="ab"),
    "`unknowns` must number from 1 to 64": lambda: pair(unknowns=10**9),
    "LogTransform cannot wrap `unknowns`": lambda: pdes.LogTransform(pair()),
    "FokkerPlanck cannot have `unknowns`": lambda: FokkerPlanck(1, 1.0, 0.0, unknowns=2),
    "cannot handle `unknowns`": lambda: baselines.PINNSolver(pair()).fit(),
    "`pde` has `unknowns`": lambda: shotgun_residual(pair(), None, 0, np.ones((1, 3)), seed=0),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_faulty_system_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        ShotgunModel(REFUSALS[message]())


def test_a_subclass_keeps_its_own_unknowns():
    class Own(pdes.HJB):
        unknowns = "mine"

    assert Own(2).unknowns == "mine" and adapted(Own(2), "float32").unknowns is None


@pytest.mark.parametrize("kind", [PDE, InitialValueProblem])
def test_each_unknown_gets_its_own_coefficients_and_sees_the_others(kind):
    slopes, sizes = np.array([[1.0, 2], [3, -1], [0.5, 4]]), [1.0, 2.0, 3.0]
    rates = np.arange(9.0).reshape(3, 3)

    def source(t, u, grad_u, z, a):
        return a * t * ops.roll(u, 1, 1) + grad_u[:, ::-1, 0] + z[:, 1:2, 1]

    forward = kind is InitialValueProblem
    named = {"initial" if forward else "terminal": lambda: 0.0}
    pde = kind.from_functions(
        2, 1.0, 0.0, unknowns=3, parameters={"a": (0, 1)}, terms=[Switching(rates)],
        drift=[None, lambda u: u[:, :2], lambda x: -x],
        diffusion=[lambda dw, s=s: s * dw for s in sizes],
        **named | {"reaction" if forward else "source": source},
    )  # fmt: skip
    equation, x = adapted(pde, "float64"), np.array([0.3, -0.7])
    unknowns, u = equation.unknowns, slopes @ x
    points = unknowns.each(unknowns.with_room(tf.constant([[*x, 0.5]], "float64")))

    def field(t, x):
        return unknowns.own(x[:, :2] @ slopes.T, x)

    state = with_unknowns(equation, field, evaluate(field, 0 * points[:, :1] + 0.2, points, True))
    expected = 0.5 * (0.8 if forward else 0.2) * np.roll(u, 1) + slopes[::-1, 0] + 2 * slopes[1, 1]
    np.testing.assert_allclose(equation.source(state)[:, 0], -expected if forward else expected)
    np.testing.assert_allclose(equation.drift(state), np.pad([0 * x, u[:2], -x], [(0, 0), (0, 4)]))
    np.testing.assert_allclose(equation.diffusion(state, 1 + 0 * points[:, :2])[:, 0], sizes)
    switching = equation.generator(field, state, state.u, None, 1, False)
    np.testing.assert_allclose(switching[0], np.sum(rates * (u - u[:, None]), axis=1))


@given(st.lists(st.floats(-3, 3).filter(lambda f: abs(f) > 0.3), min_size=2, max_size=4))
def test_a_random_unknown_stands_for_a_weighted_sum(factors):
    count, rows = len(factors), 20_000
    unknowns, values = Unknowns(tuple(range(count)), 1), np.arange(1.0, count + 1, dtype="f")
    x, stream = tf.zeros((rows, 1 + count)), Stream.start(0, 0, tf.range(rows))
    marked, weights = unknowns.chosen(x, 0 * x[:, 1:] + factors, values[::-1], stream)
    found = np.ravel(weights * unknowns.own(values, marked))
    assert abs(found.mean() - values @ factors) < 4 * found.std() / rows**0.5


def test_the_pilot_finds_the_size_of_an_unknown_that_starts_from_zero():
    feeding = np.array([[0, -1e-2, 0], [0, 0, -1e-2], [0, 0, 0]])
    pde = pair(
        unknowns=3, terminal=lambda x: x * np.array([5.0, 0, 0]), source=lambda u: u @ feeding
    )
    sizes = ShotgunModel(pde).findings.numbers["unknown_sizes"].numpy()
    assert 1e-3 < sizes[1] < 3e-2 and 1e-6 < sizes[2] < 3e-4


def test_the_pilot_doubts_a_coupling_that_the_estimate_leaves_out():
    own, other = (pair(source=lambda grad_u, k=k: grad_u[:, ::k, 0]) for k in (1, -1))
    assert not ShotgunModel(own).plan.doubts
    assert "how `source` passes an error" in ShotgunModel(other).plan.doubts[0]


def test_a_constant_switching_survives_a_pickle():
    assert pickle.loads(pickle.dumps(Switching([[np.nan, 1], [2, -2]]))).rates.sum() == 3
