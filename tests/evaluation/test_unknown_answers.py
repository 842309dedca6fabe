"""Where a fit says nothing, the solver and both exports give NaN, and never a number."""

import runpy

import numpy as np
import pytest
import tensorflow as tf
from closed_forms import heat, total

from keras_shotgun import ExtrapolationWarning, ShotgunSolver
from keras_shotgun.domains import Ball, Box, Sampled
from keras_shotgun.terms import EarlyExercise

TINY = {"steps": 1, "paths": 4, "random_state": 0, "verbose": 0}
pytestmark = [
    pytest.mark.usefixtures("eager"),
    pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning"),
]


def on_circle(n, rng):
    angles = rng.uniform(0, 2 * np.pi, n)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def in_disc(n, rng):
    return on_circle(n, rng) * np.sqrt(rng.uniform(size=(n, 1)))


@pytest.mark.parametrize(
    "domain",
    [Box(-1, 1), Ball(0, 1), Sampled(in_disc, on_circle, 512)],
    ids=lambda d: type(d).__name__,
)
def test_a_point_outside_the_domain_has_no_answer(domain):
    pde = heat(2, domain=domain, boundary=lambda x: total(x**2))
    solver, points = ShotgunSolver(pde, **TINY).fit(), [[0.2, 0.1], [1.0, 0.0], [1.2, 0.0]]
    for query in (solver.predict, solver.predict_gradient, solver.predict_hessian):
        with pytest.warns(ExtrapolationWarning, match="outside the `domain`"):
            found = query(points, 0.5).reshape(3, -1)
        assert np.isfinite(found[:2]).all() and np.isnan(found[2]).all()


@pytest.mark.filterwarnings("ignore:.*(lie outside|lie far|on every path|never moved)")
def test_the_exports_agree_with_the_solver_and_flag_their_doubts(tmp_path):
    pde = heat(
        2,
        diffusion=lambda dw: dw * np.array([1.0, 0.0]),
        terminal=lambda x, height: height * total(x**2),
        parameters={"height": (1, 2)},
        exact=None,
    )
    solver = ShotgunSolver(pde, **TINY).fit()
    solver.export(tmp_path / "served")
    solver.export(tmp_path / "module.py", format="numpy")
    # A usual point, one beyond the range, one far from all paths, and one off the still coordinate.
    x = np.array([[0.5, 0.5], [0.5, 0.5], [40, 0.5], [0.5, 0.6]], "float32")
    t, heights = np.full(4, 0.5, "float32"), np.array([2, 2.1, 1.5, 1.5], "float32")
    loaded = tf.saved_model.load(str(tmp_path / "served"))
    served = loaded.serve(t, x, heights)
    assert served["outside"].numpy().tolist() == [False, True, False, False]
    assert served["far"].numpy().tolist() == [False, True, True, True]
    module, query = runpy.run_path(str(tmp_path / "module.py")), {"parameters": {"height": heights}}
    for u, gradient in [
        (solver.predict(x, t, **query), solver.predict_gradient(x, t, **query)),
        (module["predict"](x, t, **query), module["predict_gradient"](x, t, **query)),
        (served["u"], served["grad_u"]),
    ]:
        assert np.isnan(u).tolist() == [False, True, False, False]
        assert np.isnan(gradient)[:2].tolist() == [[False, True], [True, True]]


def test_queries_without_an_answer_are_refused():
    exercise = EarlyExercise(lambda x, floor: floor + 0 * x)
    solver = ShotgunSolver(heat(1, terms=[exercise], parameters={"floor": (0, 1)}), **TINY).fit()
    with pytest.raises(ValueError, match="has no decision"), pytest.warns(ExtrapolationWarning):
        solver.predict_exercise(parameters={"floor": 3})
    with pytest.raises((TypeError, ValueError), match="mask"):
        solver.predict(np.ma.masked_array([0.0, 0.1], [False, True]), parameters={"floor": 0})
    with pytest.raises(ValueError, match="`X` has no rows"):
        solver.score(np.zeros((0, 1)))
