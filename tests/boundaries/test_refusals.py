"""A problem without one solution is refused before training, with the cure."""

import numpy as np
import pytest
from keras import ops
from problems import bounded

from keras_shotgun import PDE, InitialValueProblem, ShotgunModel, ShotgunSolver, baselines, pdes
from keras_shotgun.boundaries import Dirichlet, Flux
from keras_shotgun.domains import Box, Sampled
from keras_shotgun.terms import Barrier


def on_paths(*terms, x0=0.0):
    return PDE.from_functions(
        2, 1.0, x0, diffusion=lambda dw: dw, terminal=lambda x: x[:, 0], terms=terms
    )


def in_a_square(boundary=None, horizon=1.0, periodic=False, **parts):
    parts = {"domain": Box(0, 1, periodic), "terminal": horizon and (lambda: 1.0), **parts}
    return PDE.from_functions(2, horizon, diffusion=lambda dw: dw, boundary=boundary, **parts)


def forward(**parts):
    return InitialValueProblem.from_functions(1, 1.0, 0.0, diffusion=lambda dw: dw, **parts)


def interval(**options):
    return Sampled(lambda n, rng: rng.random(n), lambda n, rng: rng.integers(2, size=n), **options)


class WithASource(InitialValueProblem):
    def source(self, u):
        return u


REFUSED = {
    "`x0` lies on or beyond the barrier": lambda: on_paths(Barrier(lambda x: 1 - x), x0=1.0),
    "be continuous": lambda: on_paths(Barrier(lambda x: x[:, 0] < 1)),
    "turn negative": lambda: on_paths(Barrier(lambda x: ops.relu(1 - x[:, 0]))),
    "continuous in t": lambda: on_paths(
        Barrier(lambda t, x: ops.where(t < 0.5, 3, 1.0) - x[:, :1])
    ),
    r"`terms\[0\].value` must return": lambda: on_paths(Barrier(lambda x: 1 - x, lambda x: x)),
    "goes in `boundary`": lambda: on_paths(Dirichlet(0)),
    "whole `domain` lies beyond": lambda: in_a_square(
        lambda: 0.0, terms=[Barrier(lambda x: x - 2)]
    ),
    r"applies on 2\d.\d% of the surface": lambda: in_a_square([Flux(0, lambda x: x[:, 0] < 1)]),
    "any constant can be added": lambda: in_a_square(Flux(lambda x: x[:, 0] - 0.5), None),
    "only fluxes or periodic": lambda: in_a_square(None, None, True),
    "`terminal` differs by 1 between the sides of coordinate 1": lambda: in_a_square(
        periodic=True, terminal=lambda x: x[:, 1]
    ),
    "`source` differs": lambda: in_a_square(periodic=True, source=lambda x: x[:, 0]),
    r"`boundary\[0\].value` differs": lambda: in_a_square(
        Dirichlet(lambda x: x[:, 0]), periodic=[True, False]
    ),
    "side that is not periodic": lambda: in_a_square(Flux(0), periodic=True),
    "`periodic` must": lambda: in_a_square(periodic=[True, False, True]),
    "Give `Sampled` a `normal`": lambda: PDE.from_functions(
        1, 1.0, domain=interval(), diffusion=lambda dw: dw, terminal=lambda: 1.0, boundary=Flux(0)
    ),
    "points into the region": lambda: interval(normal=lambda x: 0.5 - x),
    "has no `terminal`. Define `initial`": lambda: forward(terminal=lambda x: x),
    "has no `source`. Define `reaction`": lambda: WithASource(1, 1.0, 0.0),
    r"has no `initial`. Define u\(0, x\)": forward,
    r"`terms\[0\].value` reaches 0": lambda: pdes.LogTransform(bounded.corridor().pde),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_faulty_problem_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        ShotgunModel(REFUSED[message]())


def test_a_row_of_starts_beyond_the_barrier_is_named():
    with pytest.raises(ValueError, match="Row 1 of `X`"):
        ShotgunSolver(on_paths(Barrier(lambda x: 1 - x))).fit([[0, 0], [0, 2]])


@pytest.mark.parametrize(
    ("conditions", "place"),
    [
        ([Dirichlet(0, lambda x: x[:, 0] > 1), Flux(0)], 0),
        ([Dirichlet(0, lambda x: x[:, 0] > 0.2), Flux(1, lambda x: x[:, 0] > 0.5), Flux(0)], 1),
    ],
    ids=["holds nowhere", "covered by an earlier one"],
)
def test_a_condition_that_applies_nowhere_is_refused(conditions, place):
    with pytest.raises(ValueError, match=rf"boundary\[{place}\].where` applies at none"):
        ShotgunSolver(in_a_square(conditions)).fit()


@pytest.mark.parametrize("fixing", [{"source": lambda u: u}, {"boundary": Flux(lambda u: -u)}])
def test_a_term_in_u_fixes_the_constant(fixing):
    assert ShotgunModel(in_a_square(**{"boundary": Flux(1), **fixing}, horizon=None)).built


@pytest.mark.parametrize("name", baselines.__all__)
def test_a_baseline_says_that_it_cannot_stop_paths(name):
    with pytest.raises(ValueError, match="cannot handle the Barrier"):
        getattr(baselines, name)(on_paths(Barrier(lambda x: 1 - x))).fit()


def test_a_subclass_keeps_attributes_with_the_new_names():
    class Mine(pdes.HJB):
        terms, barrier, initial = "three", 2.0, np.ones(3)

    assert not ShotgunModel(Mine(2)).equation.terms


def test_a_built_in_solution_is_not_passed_off_for_one_with_a_barrier():
    assert pdes.MaxCall(2, terms=[Barrier(lambda x: 150 - x)]).exact is None
