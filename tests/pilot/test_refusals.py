"""A fit does not begin if it would ignore or misread a part of the equation."""

import numpy as np
import pandas as pd
import pytest
from closed_forms import heat
from keras import ops

from keras_shotgun import PDE, FokkerPlanck, ShotgunModel, ShotgunSolver
from keras_shotgun.domains import Box
from keras_shotgun.terms import Barrier, EarlyExercise, Event, Switching


class Put(PDE):
    def diffusion(self, dw):
        return dw

    def terminal(self, x):
        return ops.relu(-x)


def put_with(**attributes):
    return type("Mine", (Put,), attributes)(1, 1.0, 0.0)


def density(dim=1, **functions):
    given = {"diffusion": lambda dw: dw, "initial": lambda x: ops.exp(-ops.sum(x**2, 1))}
    return FokkerPlanck.from_functions(dim, 1.0, 0.0, 1.0, **given | functions)


def local_volatility(level):
    return density(diffusion=lambda x, dw: level(x) * dw)


def regimes(labels):
    rates = pd.DataFrame([[0, 5.0], [0.1, 0]], index=labels, columns=labels)
    payoff = {"terminal": lambda x: x * np.array([1, 2])}
    return heat(1, unknowns=["calm", "crisis"], terms=[Switching(rates)], **payoff)


def rare(size, level, **options):
    return heat(1, x0=0.0, terminal=lambda x: size * ops.cast(x > level, x.dtype), **options)


REFUSED = [
    ("attribute `terms`", lambda: put_with(terms=[EarlyExercise(1.0)])),
    ("attribute `parameters`", lambda: put_with(parameters={"strike": (1, 2)})),
    ("attribute `unknowns`", lambda: put_with(unknowns=2)),
    ("attribute `summaries`", lambda: put_with(summaries=lambda self, x: x)),
    ("attribute `domain`", lambda: put_with(domain=Box(-1, 1))),
    ("argument `control`", lambda: heat(1, drift=lambda x, control=0.5: control * x)),
    ("`drift` jumps", lambda: density(drift=lambda x: -ops.sign(x - 0.5))),
    ("`diffusion` jumps", lambda: density(diffusion=lambda x, dw: ops.where(x > 0, dw, 2 * dw))),
    ("`diffusion` has a corner", lambda: local_volatility(lambda x: 1 + ops.abs(x) / 4)),
    ("all in one order", lambda: regimes(["crisis", "calm"])),
    ("a date twice", lambda: heat(1, terms=[Event([0.5, 0.5], value=1.0)])),
    ("a date twice", lambda: heat(1, terms=[Event([0.3, 0.1 + 0.2], value=1.0)])),
    ("`terminal` is large only where", lambda: rare(1e6, 4.0)),
    ("`source` is large only", lambda: heat(1, source=lambda x: 1e9 * ops.relu(-x - 4))),
    ("must return shape", lambda: density(2, drift=lambda x: -x[:, 0])),
    ("`Barrier` with `times`", lambda: density(terms=[Barrier(lambda x: 2 - x, times=[0.5])])),
]
ACCEPTED = {
    "a drift with a corner": lambda: density(drift=lambda x: -ops.clip(x, -1, 1)),
    "a steep drift": lambda: density(drift=lambda x: -ops.tanh(10 * x)),
    "a smooth volatility": lambda: local_volatility(lambda x: 1 + ops.tanh(3 * x) / 4),
    "labels in order": lambda: regimes(["calm", "crisis"]),
    "a rare payoff, with starts near it": lambda: rare(1e6, 4.0, spread=2.0),
    "an uncommon payoff": lambda: rare(1.0, 2.0),
}


@pytest.mark.parametrize(("message", "build"), REFUSED, ids=[case[0] for case in REFUSED])
def test_the_cause_is_named(message, build):
    with pytest.raises((TypeError, ValueError), match=message):
        ShotgunSolver(build(), steps=1, verbose=0).fit()


@pytest.mark.parametrize("name", ACCEPTED)
def test_a_sound_relative_is_accepted(name):
    assert ShotgunModel(ACCEPTED[name]()).plan.refusals == ()


def test_the_most_dates_that_the_manual_allows_are_accepted():
    assert len(heat(1, terms=[Event(np.arange(1, 4001) / 4000, value=1.0)])._terms[0].times) == 4000
