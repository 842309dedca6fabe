import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from keras_shotgun import PDE, pdes, shotgun_residual
from keras_shotgun.basics.randomness import Stream
from keras_shotgun.paths.shots import (
    draw_shots,
    pair_products,
    shot_residuals,
    squared_mean,
    turn_shots,
)
from keras_shotgun.problem.adapter import PDEAdapter
from keras_shotgun.problem.state import State, evaluate

SIGMA = np.array([[1.0, 0.3], [-0.5, 0.8], [0.2, 0.0]])
POINT = np.array([[0.3, -0.2, 0.5]])
PROBLEM = PDE.from_functions(
    dim=3,
    horizon=1.0,
    x0=0.0,
    noise_dim=2,
    drift=lambda t, x: tf.cos(x) + t,
    diffusion=lambda dw: dw @ SIGMA.T,
    source=lambda u, z: u + tf.reduce_sum(z**2, axis=1, keepdims=True),
)


def trial(t, x):
    return tf.exp(t) * tf.sin(x[:, :1] + 3 * x[:, 1:2]) + x[:, 2:] ** 4


def residual_by_hessian():
    t, x = tf.constant([[0.2]], "float64"), tf.constant(POINT)
    with tf.GradientTape() as outer:
        outer.watch(x)
        with tf.GradientTape() as inner:
            inner.watch([t, x])
            u = trial(t, x)
        by_t, gradient = inner.gradient(u, [t, x])
    hessian, gradient = outer.batch_jacobian(gradient, x)[0].numpy(), gradient[0].numpy()
    generator = (np.cos(POINT[0]) + 0.2) @ gradient + np.trace(SIGMA.T @ hessian @ SIGMA) / 2
    return float(by_t[0, 0] + generator - u[0, 0] - np.sum((gradient @ SIGMA) ** 2))


def residuals(copies, **options):
    return shotgun_residual(PROBLEM, trial, 0.2, np.repeat(POINT, copies, 0), seed=0, **options)


def slope(x, y):
    return np.polyfit(np.log(x), np.log(y), 1)[0]


def test_bias_is_of_first_order_in_the_shot_length():
    lengths, biases = 4.0 ** -np.arange(5, 10), []
    for dt in lengths:
        # Signs in two dimensions give two equally likely values, so their mean is exact.
        values = residuals(64, shots=1, shot_dt=dt).numpy()
        biases.append(abs((values.min() + values.max()) / 2 - residual_by_hessian()))
    assert slope(lengths, biases) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("distribution", ["signs", "gaussian"])
def test_variance_falls_like_one_over_the_shots(distribution):
    counts = [1, 4, 16, 64]
    means = [
        residuals(5000, shots=m, shot_dt=1e-5, shot_distribution=distribution).numpy().mean(0)
        for m in counts
    ]
    assert slope(counts, [mean.var() for mean in means]) == pytest.approx(-1, abs=0.05)
    error = means[-1].std() / np.sqrt(5000)
    assert means[-1].mean() == pytest.approx(residual_by_hessian(), abs=4 * error)


def test_pair_products_are_unbiased_and_the_squared_mean_is_not():
    values = residuals(400_000, shots=2, shot_dt=1e-5, shot_distribution="gaussian")
    truth, pairs = residual_by_hessian() ** 2, pair_products(values).numpy()
    error = pairs.std() / np.sqrt(len(pairs))
    assert abs(pairs.mean() - truth) < 4 * error
    bias = np.mean(squared_mean(values)) - truth
    assert bias > 10 * error
    assert bias == pytest.approx(np.var(values) / 2, abs=4 * error)


@given(st.lists(st.floats(-10, 10), min_size=2, max_size=6))
def test_pair_products_are_the_mean_over_distinct_pairs(values):
    pairs = [a * b for i, a in enumerate(values) for j, b in enumerate(values) if i != j]
    result = pair_products(tf.constant(values, "float64")[:, None])
    assert float(result[0]) == pytest.approx(np.mean(pairs), abs=1e-9)


@given(st.integers(0, 1000), st.integers(1, 8))
def test_turning_keeps_shots_orthonormal_even_where_g_is_flat(seed, dim):
    x = np.random.default_rng(seed).standard_normal((3, dim)) * [[1], [1e-9], [0]]
    state = State(tf.zeros((3, 1), "float64"), tf.constant(x))
    axes = tf.constant(np.repeat(np.eye(dim), 3, axis=0))
    turned = (
        turn_shots(PDEAdapter(pdes.HJB(dim), "float64"), state, axes).numpy().reshape(dim, 3, -1)
    )
    for point in range(3):
        np.testing.assert_allclose(turned[:, point].T @ turned[:, point], np.eye(dim), atol=1e-12)
    assert abs(turned[0, 0] @ x[0]) == pytest.approx(np.linalg.norm(x[0]))


def test_every_turned_shot_is_exact_for_a_radial_function():
    equation = PDEAdapter(pdes.HJB(5), "float64")
    x = tf.constant(np.random.default_rng(0).standard_normal((4, 5)))

    def field(t, x):
        return tf.reduce_sum(x**2, axis=1, keepdims=True) ** 2

    state = evaluate(field, 0 * x[:, :1], x, True)
    signs = draw_shots(equation, Stream.start(0, 0, tf.range(4)), 8, "signs")
    plain, turned = (
        shot_residuals(equation, field, state.u, state, shots, 1e-7) + equation.source(state)[:, 0]
        for shots in (signs, turn_shots(equation, state, signs))
    )
    laplacian = np.tile(4 * (5 + 2) * np.sum(x**2, axis=1), (8, 1))
    np.testing.assert_allclose(turned, laplacian, rtol=1e-5)
    assert not np.allclose(plain, laplacian, rtol=0.1)


def test_a_users_own_pinn_trains_through_it_under_xla():
    pde = PDE.from_functions(2, 1.0, 0.0, diffusion=lambda dw: dw, source=lambda: 3.0)
    weight = tf.Variable(0.0)

    @tf.function(jit_compile=True, autograph=False)
    def descend(seed):
        def function(t, x):
            return weight * tf.reduce_sum(x**2, axis=1)

        with tf.GradientTape() as tape:
            values = shotgun_residual(pde, function, 0.0, tf.ones((8, 2)), seed=seed, shot_dt=0.1)
            loss = tf.reduce_mean(values**2)
        weight.assign_sub(0.1 * tape.gradient(loss, weight))

    for seed in range(20):
        descend(tf.constant(seed))
    assert float(weight) == pytest.approx(1.5, rel=1e-4)


def test_a_wrong_width_is_refused():
    with pytest.raises(ValueError, match=r"`x`.*\(n, 3\)"):
        shotgun_residual(PROBLEM, trial, 0.0, np.zeros((4, 2)), seed=0)
