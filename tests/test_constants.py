"""Named constants give the equation that their numbers would, and stay inputs of its graphs."""

import pickle

import numpy as np
import pytest
import tensorflow as tf
from closed_forms import heat, total
from keras import ops

from keras_shotgun import PDE, FokkerPlanck, InitialValueProblem, ShotgunModel, ShotgunSolver, pdes
from keras_shotgun.boundaries import Flux
from keras_shotgun.domains import Box
from keras_shotgun.pilot.fingerprint import differences
from keras_shotgun.problem import adapted
from keras_shotgun.problem.digest import digest_of, equation_digest, replaceable_numbers
from keras_shotgun.terms import EarlyExercise, Event

VOLS, RATE = np.array([0.5, 1.5]), 0.25
NAMED = {"constants": {"vols": VOLS, "rate": RATE}}


def each_kind(named):
    """Functions whose defaults are the numbers, or with `named`, wrong ones that are replaced."""
    vols, rate = (np.zeros(2), 0.0) if named else (VOLS, RATE)
    given = (NAMED if named else {}) | {"diffusion": lambda dw, vols=vols: vols * dw}

    def payoff(x, rate=rate):
        return ops.exp(-rate * total(x**2))

    def discount(u, rate=rate):
        return rate * u

    def backward(**more):
        return heat(2, **given | {"terminal": payoff, "source": discount} | more)

    def forward(kind, **more):
        return kind.from_functions(2, 1.0, 0.5, initial=payoff, reaction=discount, **given, **more)

    return {
        "plain": backward,
        "terms": lambda: backward(
            terms=[EarlyExercise(payoff), Event([0.5], value=lambda u, rate=rate: u + rate)]
        ),
        "a domain": lambda: backward(domain=Box(0, 1), boundary=Flux(lambda rate=rate: rate)),
        "a family": lambda: backward(
            source=lambda u, k, rate=rate: k * rate * u, parameters={"k": (1, 2)}
        ),
        "a system": lambda: backward(unknowns=2, terminal=lambda x, vols=vols: vols * x),
        "a logarithm": lambda: pdes.LogTransform(backward()),
        "forward": lambda: forward(InitialValueProblem),
        "a density": lambda: forward(FokkerPlanck, drift=lambda x, rate=rate: -rate * x),
    }


@pytest.mark.parametrize("kind", each_kind(False))
def test_they_give_the_equation_that_their_numbers_would(kind):
    model = ShotgunModel(each_kind(True)[kind](), features=False, align_shots=False)
    assert differences(adapted(each_kind(False)[kind](), "float32"), model.findings) == []


class Waves(PDE):
    def __init__(self, numbers):
        super().__init__(4, 1.0, 0.3, constants={"numbers": numbers})

    def diffusion(self, dw):
        return dw

    def terminal(self, x, numbers):
        return total(ops.sin(numbers * x))

    def exact(self, t, x, numbers):
        return np.sum(np.exp(numbers**2 * (t - 1) / 2) * np.sin(numbers * x), axis=1)


def test_the_graph_takes_them_as_inputs_and_is_the_same_for_any_values():
    first, second = (adapted(Waves(k * np.ones(4)), "float32").frozen() for k in (1, 2))
    graph = first.graphs["terminal"]
    assert graph.content()[0] == second.graphs["terminal"].content()[0]
    assert equation_digest(first) == equation_digest(second)
    assert digest_of(replaceable_numbers(first)) != digest_of(replaceable_numbers(second))
    assert float(graph(tf.ones((1, 4)), tf.fill([4], 3.0))[0, 0]) == pytest.approx(4 * np.sin(3))


@pytest.mark.slow
def test_a_fit_reads_their_taps_and_keeps_their_values(tmp_path):
    numbers = np.arange(1, 5) / 2
    solver = ShotgunSolver(Waves(numbers), random_state=0, verbose=0).fit()
    assert (
        solver.method_ == "profiles"
        and solver.error_table(time_steps=5).attrs["unexplained"] < 1e-4
    )
    solver.save(tmp_path / "waves.keras")
    assert pickle.loads(pickle.dumps(solver)).predict() == solver.predict()
    with pytest.raises(ValueError, match="differs in terminal"):
        ShotgunSolver.load(tmp_path / "waves.keras", Waves(1.01 * numbers))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"constants": [1.0]}, "must map names"),
        ({"constants": {"x": 1.0}}, "is reserved"),
        ({"constants": {"a b": 1.0}}, "no argument of a function"),
        ({"constants": {"k": np.nan}}, r"constants\['k'\]"),
        ({"constants": {"k": 1.0}, "parameters": {"k": (0, 1)}}, "in both"),
    ],
)
def test_bad_ones_are_refused_by_name(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        heat(1, **given)
