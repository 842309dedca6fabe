"""Checks that do not go through the solver."""

import numpy as np
import tensorflow as tf

from keras_shotgun.problem.adapter import PDEAdapter
from keras_shotgun.problem.state import State


def assert_exact_solves(pde, reach=0.2, tolerance=3e-5, control=None):
    """By central differences of `exact` in float64, with the equation's own coefficients."""
    equation, rng = PDEAdapter(pde, "float64"), np.random.default_rng(0)

    def exact(t, x):
        return np.ravel(pde._exact_at(equation.users_time(t), x))

    size = np.where(pde.x0 > 10, pde.x0, 1)
    x = pde.x0 + reach * size * rng.random((6, pde.dim))
    t = equation.horizon * rng.uniform(0.1, 0.7, (6, 1))
    u, h = exact(t, x), 1e-4
    differences = [exact(t, x + s) - exact(t, x - s) for s in np.diag(0.1 * h * size)]
    gradient = np.transpose(differences) / (0.2 * h * size)
    state = State(*map(tf.constant, (t, x, u[:, None], gradient)))
    if control:
        state = state._replace(control=tf.constant(control(t, x)))
    terms = [(exact(t + h, x) - exact(t - h, x)) / (2 * h)]
    terms += [np.sum(equation.drift(state) * gradient, 1), -equation.source(state).numpy()[:, 0]]
    for axis in np.eye(pde.noise_dim):
        s = 3 * h * equation.diffusion(state, tf.constant(np.tile(axis, (6, 1)))).numpy()
        terms.append((exact(t, x + s) + exact(t, x - s) - 2 * u) / (18 * h**2))
    assert np.abs(np.sum(terms, axis=0)).max() < tolerance * np.abs(terms).max()
    if not equation.timed:
        return
    at_end = exact(0 * t + equation.horizon, x)
    np.testing.assert_allclose(at_end, equation.terminal(tf.constant(x))[:, 0], 1e-8, 1e-9)
