"""Each method's loss at the true solution, as its discretisation is refined."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from closed_forms import coupled_through_the_gradient, in_units, total

from keras_shotgun import PDE, baselines
from keras_shotgun.basics.randomness import Stream
from keras_shotgun.domains import Box
from keras_shotgun.problem.state import gradient_of
from keras_shotgun.training.blocks import total_loss

STEPS = np.array([32, 64, 128])


def truth(t, x):
    """Solves `in_units()` and `coupled_through_the_gradient()`."""
    return total(x**2) / (2 * (2 - t)) + x.shape[1] / 2 * tf.math.log(2 - t)


class Truth(keras.layers.Layer):
    def __init__(self, tilt=0.0, **kwargs):
        super().__init__(**{**kwargs, "dtype": "float64"})
        self.tilt = tilt

    def call(self, rows):
        return truth(rows[:, :1], rows[:, 1:]) + self.tilt * (1 - rows[:, :1])


def build(solver, pde=None, **settings):
    plain = {"scaling": False, "features": False, "substeps": 1, "dtype": "float64"}
    return solver._model_class(pde or in_units(), **plain, **settings)


def loss(model, paths=800):
    return float(total_loss(model._blocks(Stream.start(0, 0, tf.range(paths)))))


def order(sizes, losses):
    return -np.polyfit(np.log(sizes), np.log(losses), 1)[0]


@pytest.mark.parametrize(
    ("solver", "setting"),
    [
        (baselines.FBSNNSolver, "path_steps"),
        (baselines.SDEMatchingSolver, "path_steps"),
        (baselines.DiffusionLossSolver, "segment_steps"),
    ],
)
def test_a_loss_along_paths_is_first_order_in_the_step(solver, setting):
    losses = [loss(build(solver, network=Truth(), **{setting: n})) for n in STEPS]
    assert order(STEPS, losses) == pytest.approx(1, abs=0.15)
    assert loss(build(solver, network=Truth(tilt=5.0), **{setting: 128})) > 5 * losses[-1]


@pytest.mark.parametrize("equation", [in_units, coupled_through_the_gradient])
def test_deep_bsde_is_first_order_in_the_step(equation, monkeypatch):
    losses = []
    for steps in STEPS:
        model = build(baselines.DeepBSDESolver, equation(), path_steps=steps)
        kind = type(model.solution)
        monkeypatch.setattr(kind, "varying", lambda _, t, x: truth(t, x))
        monkeypatch.setattr(
            kind, "later_gradient", lambda _, t, x, __: gradient_of(lambda x: truth(t, x), x)[1]
        )
        losses.append(loss(model))
    assert order(STEPS, losses) == pytest.approx(1, abs=0.15)


def test_the_martingales_mean_increment_vanishes_at_the_monte_carlo_rate():
    def mean_square(branches, tilt=0.0):
        model = build(baselines.DeepMartNetSolver, network=Truth(tilt), branches=branches)
        points = model._coarse_points(Stream.start(0, 0, tf.range(100)))
        return np.mean(np.mean(model._increments(points), axis=0) ** 2)

    branches = [4, 32, 256]
    squares = [mean_square(count) for count in branches]
    assert order(branches, squares) == pytest.approx(1, abs=0.15)
    assert mean_square(256, tilt=1.0) > 5 * squares[-1]


@pytest.mark.parametrize("points", ["paths", "box", "domain"])
def test_the_pinns_residual_is_exact(points):
    pde = coupled_through_the_gradient()
    if points == "domain":
        parts = {name: getattr(pde, name) for name in ("drift", "diffusion", "source", "terminal")}
        pde = PDE.from_functions(pde.dim, 1.0, domain=Box(-1, 1), boundary=truth, **parts)
    settings = {} if points == "domain" else {"points": points}
    assert loss(build(baselines.PINNSolver, pde, network=Truth(), **settings), 50) < 1e-25
    if points != "domain":  # the tilt's residual is -0.1 everywhere
        tilted = build(baselines.PINNSolver, pde, network=Truth(0.1), **settings)
        assert loss(tilted, 50) == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("source", "differentiated"), [(lambda u: u**2, False), (lambda z: total(z**2), True)]
)
def test_the_martingale_loss_takes_a_gradient_only_if_the_equation_does(source, differentiated):
    calls = []

    class Spy(Truth):
        def call(self, rows):
            @tf.custom_gradient
            def identity(values):
                return tf.identity(values), lambda upstream: calls.append(1) or upstream

            return super().call(identity(rows))

    pde = in_units()
    pde.source = source
    loss(build(baselines.DeepMartNetSolver, pde, network=Spy(), terminal_gradient=False), 4)
    assert bool(calls) == differentiated
