"""Checks that do not go through the solver."""

import numpy as np
import tensorflow as tf

from keras_shotgun.problem.adapter import PDEAdapter
from keras_shotgun.problem.state import State


def assert_exact_solves(pde):
    """By central differences of `exact` in float64, with the equation's own coefficients."""
    equation, rng = PDEAdapter(pde, "float64"), np.random.default_rng(0)
    size = np.where(pde.x0 > 10, pde.x0, 1)
    x = pde.x0 + 0.2 * size * rng.random((6, pde.dim))
    t = equation.horizon * rng.uniform(0.1, 0.7, (6, 1))
    u, h = pde.exact(t, x), 1e-4
    differences = [pde.exact(t, x + s) - pde.exact(t, x - s) for s in np.diag(0.1 * h * size)]
    gradient = np.transpose(differences) / (0.2 * h * size)
    state = State(*map(tf.constant, (t, x, u[:, None], gradient)))
    terms = [(pde.exact(t + h, x) - pde.exact(t - h, x)) / (2 * h)]
    terms += [np.sum(equation.drift(state) * gradient, 1), -equation.source(state).numpy()[:, 0]]
    for axis in np.eye(pde.noise_dim):
        s = 3 * h * equation.diffusion(state, tf.constant(np.tile(axis, (6, 1)))).numpy()
        terms.append((pde.exact(t, x + s) + pde.exact(t, x - s) - 2 * u) / (18 * h**2))
    assert np.abs(np.sum(terms, axis=0)).max() < 3e-5 * np.abs(terms).max()
    if not equation.timed:
        return
    at_end = pde.exact(0 * t + equation.horizon, x)
    np.testing.assert_allclose(at_end, equation.terminal(tf.constant(x))[:, 0], 1e-8, 1e-9)
