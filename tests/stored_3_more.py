"""The rest of what commit 9137d4f could store: with `stored_3`, every network, term and boundary.

`python tests/stored_3_more.py FOLDER` writes it, with `experiments` on the path. The files in
`fixtures/released-3` were written by that commit, and are never written again.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path
from unittest import mock

import closed_forms
import keras
import numpy as np
import stored
import tensorflow as tf
from keras import ops
from problems import bounded, coupled, decisions

from keras_shotgun import PDE, ShotgunSolver, baselines, pdes
from keras_shotgun.boundaries import Dirichlet, Flux
from keras_shotgun.domains import Box, Sampled
from keras_shotgun.terms import Barrier, Control, EarlyExercise, Jumps

FOLDER = stored.FOLDER.with_name("released-3")
STEPS = 12
LIGHT = {"optimizer": "sgd", "learning_rate": 1e-4, "paths": 4}


def payoff(x):
    return ops.relu(1 - x[:, :1])


def shifted(size):
    return Jumps(0.5, lambda x, noise: x + size * noise, noise_dim=1)


def crash(x, noise):
    return x - (0.3 + 0.1 * ops.tanh(noise)) * np.array([1.0, 0.0], x.dtype.name)


def floor(x):
    return x[:, :1] + 1


def is_left(x):
    return x[:, 0] < -1.499


class EveryTerm(PDE):
    """A class, so that it can be pickled."""

    def __init__(self):
        terms = [Barrier(floor, 2.0), EarlyExercise(payoff), Control(1, -1, 1), Jumps(1, crash, 1)]
        boundary = [Dirichlet(2.0, is_left), Flux(0.0)]
        super().__init__(2, 1.0, 0.5, domain=Box(-1.5, 3.0), terms=terms, boundary=boundary)

    def drift(self, x, control):
        return control * ops.ones_like(x)

    def diffusion(self, dw):
        return dw

    def source(self, u, control):
        return 0.1 * u - control**2

    def terminal(self, x):
        return payoff(x)


def disc():
    def circle(n, rng):
        angle = rng.uniform(0, 2 * np.pi, n)
        return np.column_stack([np.cos(angle), np.sin(angle)])

    def inside(n, rng):
        return circle(n, rng) * rng.random((n, 1)) ** 0.5

    domain = Sampled(inside, circle, pool=512, normal=lambda x: x)
    parts = {"diffusion": lambda dw: dw, "source": lambda: -1.0, "boundary": Flux(lambda u: -u)}
    return PDE.from_functions(2, None, domain=domain, **parts)


def nearly_a_sum():
    def terminal(x):
        return ops.sum(ops.sin(x * np.arange(1, 5) / 2), 1) + ops.prod(ops.sin(x), 1) / 2

    return closed_forms.heat(4, terminal=terminal)


def grown(solver):
    """As after rounds that stalled. These private names are those of 9137d4f."""
    from keras_shotgun.training.growth import grow, grown_plan

    grow(solver.model_, grown_plan(solver.model_, stalled=True))


def trimmed(solver):
    """Zeros keep the paper's 800,000 weights small in the repository."""
    for weight in solver.model_.trainable_weights:
        values = weight.numpy()
        if values.shape == (512, 512):
            values[16:], values[:, 16:] = 0, 0
            weight.assign(8 * values)


# Name: the equation, and the settings. A baseline's name is that of its class.
SOLVERS = {
    **{name: (lambda: pdes.HJB(2), {}) for name in baselines.__all__},
    "DeepBSDESolver": (lambda: closed_forms.book_of_calls(10), {"path_steps": 2}),
    "paper": (lambda: pdes.HJB(2), {"network": "paper", "features": False, "scaling": False}),
    "own_network": (closed_forms.digital, {"network": stored.own_network()}),
    **{
        name: (stored.SOLVERS[name][0], {})
        for name in ("minimum", "running_cost", "late_terminal", "relaxed", "singular", "ball")
    },
    "log_hard_float64": (
        stored.SOLVERS["log_hard_float64"][0],
        {"terminal_form": "hard", "dtype": "float64"},
    ),
    "spare_profiles": (nearly_a_sum, {}),
    "grown": (lambda: coupled.waves(4), {}),
    "american_knock_out": (lambda: decisions.put(barrier=36.0).pde, {}),
    "bounded_noise_controls": (lambda: pdes.UncertainVolatility(2), {}),
    "pooled_jumps": (
        lambda: closed_forms.heat(1, terms=[shifted(s) for s in (0.01, 0.1, 0.11, 1)]),
        {},
    ),
    "two_barriers": (
        lambda: closed_forms.heat(
            1, terms=[Barrier(lambda x: x + 1, 1.0), Barrier(lambda x: 3 - x, 2.0)]
        ),
        {},
    ),
    "sampled_normals": (disc, {}),
    "initial_value": (lambda: bounded.insulated_rod().pde, {}),
}
BACKUP = pdes.MertonPortfolio


def method(name):
    return getattr(baselines, name, ShotgunSolver)


def answers(solver):
    if isinstance(solver, baselines.DeepBSDESolver):
        found = {"u": solver.predict().tolist(), "grad_u": solver.predict_gradient().tolist()}
        return found | {"val_loss": float(solver.model_.evaluate(verbose=0))}
    found, kinds = stored.answers(solver), {type(term) for term in solver.pde._terms}
    if Control in kinds:
        found["control"] = solver.predict_control(*stored.query(solver.pde)).tolist()
    return found


def write(folder):
    recorded, common = {}, {"steps": STEPS, "random_state": 0, "verbose": 0, **LIGHT}
    for name, (build, settings) in SOLVERS.items():
        solver = method(name)(build(), **common, **settings).fit()
        {"grown": grown, "paper": trimmed}.get(name, id)(solver)
        solver.save(folder / f"{name}.keras")
        recorded[name] = answers(solver)

    import stored_3_more  # so that the pickle names this module, and not __main__

    solver = ShotgunSolver(stored_3_more.EveryTerm(), **common).fit()
    (folder / "solvers.pickle").write_bytes(pickle.dumps([solver, solver.plan_]))
    recorded["pickle"] = answers(solver)

    tf.config.run_functions_eagerly(False)
    try:
        backup = keras.callbacks.BackupAndRestore(folder / "backup")
        stored.solver(BACKUP, {"paths": 4}).fit(callbacks=[backup, stored.Crash()])
    except RuntimeError:
        recorded["backup"] = answers(stored.solver(BACKUP, {"paths": 4}).fit())
    (folder / "answers.json").write_text(json.dumps(recorded) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tf.config.run_functions_eagerly(True)
    Path(sys.argv[1]).mkdir(parents=True)
    with mock.patch("keras_shotgun.gauge.error_paths.MOST_STEPS", 8):  # `error_` is not stored
        write(Path(sys.argv[1]))
