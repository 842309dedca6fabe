"""The error's paths follow every coupling, and a fit answers for each unknown."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from keras import ops
from scipy import linalg

from keras_shotgun import PDE, InitialValueProblem, ShotgunModel, ShotgunSolver, plots
from keras_shotgun.__main__ import main
from keras_shotgun.boundaries import Dirichlet, Flux
from keras_shotgun.callbacks import TrueError
from keras_shotgun.domains import Box
from keras_shotgun.error.steps import Steps
from keras_shotgun.error.walker import Walker
from keras_shotgun.evaluation.prediction import query_points
from keras_shotgun.terms import Barrier, Control, Event, Integral, Jumps, Switching

MIXING = np.array([[-0.5, 0.8], [-0.6, 0.2]])
RATES = np.array([[-2.0, 2.0], [0.5, -0.5]])
# With g = (1, 3) + x², the mean of x² grows by the variance, which both unknowns share.
LEVELS = np.array([1.0, 3.0]) + 1


def heat(**further):
    stated = {"diffusion": lambda dw: dw, "terminal": lambda x: x**2 + np.array([1.0, 3.0])}
    return PDE.from_functions(1, 1.0, 0.0, unknowns=2, **stated | further)


LINEAR = {
    "source": (lambda: heat(source=lambda u: -u @ MIXING.T), linalg.expm(MIXING) @ LEVELS),
    "switching": (lambda: heat(terms=[Switching(RATES)]), linalg.expm(RATES) @ LEVELS),
    "event": (
        lambda: heat(terms=[Event([0.3, 0.6], value=lambda u: u @ MIXING.T)]),
        MIXING @ MIXING @ LEVELS,
    ),
    "integral": (
        lambda: heat(terms=[Integral(lambda u_y: -u_y @ MIXING.T, lambda x: -x, 0)]),
        linalg.expm(MIXING) @ LEVELS,
    ),
    "jumps": (
        lambda: heat(terms=[Jumps(lambda: np.array([0.0, 2.0]), lambda x: x + 0.5)]),
        LEVELS + [0, 1.5],
    ),
}


@pytest.mark.parametrize("name", LINEAR)
def test_paths_alone_solve_a_linear_system(name):
    build, truth = LINEAR[name]
    model, count = ShotgunModel(build()), 3000
    t, x = (np.repeat(part, count, 0).astype("f") for part in query_points(model, None, None))
    walker = Walker(model.solution, model.sampler, 1, Steps(model.solution.inputs, 24))
    network = model.solution.call(tf.constant(t), tf.constant(x))[:, 0]
    found = (walker.follow(t, x, 0).errors.mean(axis=1) + network.numpy()).reshape(2, count)
    allowed = 3 * found.std(axis=1) / count**0.5 + 0.04
    assert (np.abs(found.mean(axis=1) - truth) < allowed).all() and allowed.max() < 0.3


def waves():
    """The first unknown feeds a second that is a thousand times smaller."""

    def exact(t, x, rate):
        return (
            np.cos(x) * np.exp(-t / 2) * np.hstack([np.exp(-rate * t), -1e-3 * np.expm1(-rate * t)])
        )

    return InitialValueProblem.from_functions(
        1, 1.0, 0.0, 0.5, unknowns=["=parent", "child"], parameters={"rate": (0.5, 1.5)},
        diffusion=lambda dw: dw,
        reaction=lambda u, rate: rate * u[:, :1] * np.array([-1, 1e-3]),
        initial=lambda x: ops.cos(x) * np.array([1.0, 0.0]),
        exact=exact,
    )  # fmt: skip


@pytest.mark.slow
def test_a_fitted_system_answers_everywhere(tmp_path, monkeypatch, capsys):
    pde, x, family = waves(), np.array([[0.0], [0.3], [0.6]]), {"parameters": {"rate": 1.2}}
    solver = ShotgunSolver(pde, steps=2000, random_state=0, verbose=0)
    solver.fit(callbacks=[TrueError(20, 4)])
    truth, u = pde.exact(1.0, x, 1.2), solver.predict(x, **family)
    np.testing.assert_allclose(u, truth, rtol=0.01)
    gradient = solver.predict_gradient(x, **family)
    np.testing.assert_allclose(gradient[1:, :, 0], -(np.tan(x) * truth)[1:], rtol=0.05)
    np.testing.assert_allclose(solver.predict_hessian(x, **family)[..., 0, 0], -truth, rtol=0.1)
    by_rate = solver.predict_gradient(x, wrt="rate", **family)
    np.testing.assert_allclose(by_rate, truth[:, :1] * [-1, 1e-3], rtol=0.1)
    rows = tf.constant(np.c_[x, 1.2 + 0 * x], "float32")
    np.testing.assert_allclose(solver.model_((tf.ones((3, 1)), rows)), u, rtol=1e-5)

    table = solver.error_table(tmp_path / "errors.csv", time_steps=4)
    assert table["unknown"].tolist() == ["=parent", "child"] * 5
    assert pd.read_csv(tmp_path / "errors.csv")["unknown"][0] == "'=parent"
    for estimated in (solver.error_, solver.history_["true_error"].iloc[-1]):
        assert 1 / 3 < estimated / table.attrs["rel_l2_error"] < 3
    found = solver.estimate(x[:2], paths=1000, **family).assign(truth=truth[:2].ravel())
    assert found["unknown"].tolist() == ["=parent", "child"] * 2
    assert found.eval("(low < truth < high) & (high - low < 0.01 * truth)").all()
    assert len(plots.plot_slice(solver, unknown="child").lines) == 2
    with pytest.raises(ValueError, match="`unknown` is 'other'"):
        plots.plot_paths(solver, unknown="other")

    solver.export(tmp_path / "served")
    module = tf.saved_model.load(str(tmp_path / "served"))
    served = module.serve(tf.ones(3), rows[:, :1], rows[:, 1])
    for name, expected in (("u", u), ("grad_u", gradient), ("du_drate", by_rate)):
        np.testing.assert_allclose(served[name], expected, rtol=1e-4, atol=1e-9)
    gammas = module.predict_hessian(tf.ones(3), rows[:, :1], rows[:, 1])
    np.testing.assert_allclose(gammas, solver.predict_hessian(x, **family), rtol=1e-3, atol=1e-7)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("keras_shotgun.cli.command._look_up", lambda name: waves)
    monkeypatch.setattr("keras_shotgun.evaluation.estimate._FEWEST_STEPS", 0)
    solver.save("waves.keras")
    pd.DataFrame({"x1": x[:, 0], "rate": 1.2}).to_csv("points.csv", index=False)
    assert main(["waves", "--load=waves.keras", "--predict=points.csv", "--output=u.csv"]) == 0
    written = pd.read_csv("u.csv")
    assert written["unknown"].tolist() == ["'=parent", "child"] * 3
    np.testing.assert_allclose(written["u"], u.ravel(), rtol=1e-5)
    assert main(["waves", "--load=waves.keras", "--plot=fit.png"]) == 0
    assert capsys.readouterr().out.count("corrected ") == 2
    assert (tmp_path / "fit.png").stat().st_size


@pytest.mark.parametrize(
    "further",
    [
        {"terms": [Barrier(lambda x: 1 - x, lambda x: x * np.array([1.0, 2.0]))]},
        {"terms": [Control(1, -1, 1), Switching(RATES)], "drift": lambda control: control},
        {"drift": [lambda u: u[:, 1:] / 9, lambda grad_u: grad_u[:, 0] / 9]},
        {
            "domain": Box(-1, 1),
            "boundary": [Dirichlet(2, lambda x: x * np.array([1, -1]) > 0), Flux(lambda u: -u)],
        },
    ],
    ids=["barrier", "control", "coupled", "conditions"],
)
def test_a_step_trains_a_system_with(further, eager):
    model = ShotgunModel(heat(**further), paths=4, steps=2, random_state=0)
    before = model.solution.network.last.numpy()
    assert np.isfinite(model.fit(verbose=0).history["val_loss"]).all()
    assert np.abs(model.solution.network.last.numpy() - before).max() > 0


@pytest.mark.usefixtures("eager")
@pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")
def test_a_ratio_of_unknowns_stays_finite():
    def infections(u):
        return u[:, :1] * u[:, 1:] / ops.sum(u, axis=1, keepdims=True) * np.array([-1.0, 1.0])

    pde = InitialValueProblem.from_functions(
        1, 1.0, domain=Box(0, 1), unknowns=2, diffusion=lambda dw: dw, reaction=infections,
        initial=lambda x: 0 * x + np.array([0.9, 0.1]), boundary=Flux(0.0),
    )  # fmt: skip
    solver = ShotgunSolver(pde, steps=2, paths=4, random_state=0, verbose=0).fit()
    np.testing.assert_allclose(solver.predict(0.5, 0.01), [[0.9, 0.1]], atol=0.05)
