import copy
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from closed_forms import heat, laplace_in_a_ball
from sklearn.base import clone

from keras_shotgun import ShotgunSolver, baselines, pdes, plots
from keras_shotgun.__main__ import main
from keras_shotgun.callbacks import TrueError

FIXTURES = Path(__file__).parent.parent / "fixtures" / "format-2"


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::keras_shotgun.ConvergenceWarning"
)  # FBSNN's steps leave a bias
@pytest.mark.parametrize("name", baselines.__all__)
@pytest.mark.usefixtures("one_core")
def test_a_short_fit_converges_and_is_saved_and_served(name, tmp_path):
    pde, kind = pdes.HJB(dim=10, x0=0.5, spread=0.0), getattr(baselines, name)
    solver = kind(pde, steps=400, random_state=0, verbose=0).fit(callbacks=[TrueError()])
    assert solver.predict() == pytest.approx(pde.exact(np.zeros((1, 1)), pde.x0[None]), rel=0.02)
    errors = solver.error_table(time_steps=10).attrs
    assert errors["rel_l2_error"] < min(0.025, errors["terminal_rel_l2_error"] / 10)
    assert errors["gradient_rel_l2_error"] < 0.3
    assert solver.history_["true_error"].iloc[-1] == pytest.approx(errors["rel_l2_error"], rel=0.01)
    assert isinstance(solver.model_, keras.Model)
    kind._model_class(pde).save(tmp_path / "untrained.keras")
    assert kind.load(tmp_path / "untrained.keras").score() < 1.2 * solver.score()
    step = solver.model_.train_function.steps.function.get_concrete_function(tf.constant(1))
    assert step.function_def.attr["_XlaMustCompile"].b
    assert repr(clone(solver)) == repr(solver)

    solver.save(tmp_path / "solver.keras")
    assert kind.load(tmp_path / "solver.keras").predict() == solver.predict()
    with pytest.raises(ValueError, match=f"Open it with `{name}.load`"):
        ShotgunSolver.load(tmp_path / "solver.keras")
    solver.export(tmp_path / "1")
    serve = tf.saved_model.load(str(tmp_path / "1")).signatures["serving_default"]
    served = serve(t=tf.zeros(1), x=tf.fill((1, 10), 0.5))
    np.testing.assert_allclose(served["u"], solver.predict(), rtol=1e-5)
    np.testing.assert_allclose(served["grad_u"], solver.predict_gradient(), rtol=1e-4)


@pytest.mark.parametrize("name", ["ShotgunSolver", *baselines.__all__])
def test_format_2_still_opens(name):
    solver = getattr(baselines, name, ShotgunSolver).load(FIXTURES / f"{name}.keras")
    assert solver.plan_.turned_shots
    expected = pd.read_csv(FIXTURES / "answers.csv", index_col="solver").loc[name]
    answers = np.append(solver.predict(), solver.predict_gradient())
    np.testing.assert_allclose(answers, expected[["u", "grad_u1", "grad_u2"]], rtol=1e-4)
    assert solver.model_.evaluate(verbose=0) == pytest.approx(expected["val_loss"], rel=1e-3)


def test_deep_bsde_says_that_it_knows_only_the_start(tmp_path):
    solver = baselines.DeepBSDESolver.load(FIXTURES / "DeepBSDESolver.keras")
    for ask in (
        lambda: solver.predict(t=0.5),
        lambda: solver.predict_gradient(solver.pde.x0 + 0.01),
        lambda: solver.score([[3.0, 3.0]]),
        lambda: copy.copy(solver).fit([[3.0, 3.0]]),
        lambda: plots.plot_paths(solver),
        solver.estimate,
    ):
        with pytest.raises(ValueError, match="only at t = 0 and x = x0"):
            ask()
    assert solver.error_table()["t"].tolist() == [0]
    solver.export(tmp_path / "1")
    serve = tf.saved_model.load(str(tmp_path / "1")).signatures["serving_default"]
    with pytest.raises(tf.errors.InvalidArgumentError, match="only at t = 0"):
        serve(t=tf.zeros(1), x=tf.fill((1, 2), 3.0))


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (baselines.FBSNNSolver(laplace_in_a_ball()), "Use `PINNSolver`"),
        (baselines.DeepBSDESolver(heat(), network="paper"), "`network` cannot be set"),
        (baselines.DeepBSDESolver(heat(), path_steps=1), "`path_steps` must be at least 2"),
        (baselines.DiffusionLossSolver(heat(), segment_length=0), "`segment_length`"),
        (baselines.DiffusionLossSolver(heat(), segment_length=2), "`segment_length`.*horizon"),
        (baselines.DeepMartNetSolver(heat(), branches=0), "`branches`"),
        (baselines.PINNSolver(heat(), points="grid"), "`points`"),
    ],
)
def test_bad_settings_are_refused(solver, message):
    with pytest.raises(ValueError, match=message):
        solver.fit()


def test_the_command_line_reads_the_method_from_a_saved_solver(tmp_path, capsys):
    path = str(FIXTURES / "DeepBSDESolver.keras")
    assert main(["--load", path, "--plot", str(tmp_path / "fit.png")]) == 0
    report = capsys.readouterr().out
    assert "relative error" in report and "corrected" not in report
    assert main(["--load", path, "--method", "pinn"]) == 1
    assert "holds a DeepBSDESolver" in capsys.readouterr().err
    (tmp_path / "points.csv").write_text("x1,x2\n3,3\n")
    assert main(["hjb", "--dim=2", "--method=deep-bsde", f"--predict={tmp_path}/points.csv"]) == 1
    assert "only at t = 0" in capsys.readouterr().err
