"""The jump term and the jumping paths against closed forms, and what is refused."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import ops
from problems import jumping

from keras_shotgun import PDE, ShotgunModel, baselines, pdes, shotgun_residual
from keras_shotgun.basics import Stream
from keras_shotgun.boundaries import Flux
from keras_shotgun.domains import Box
from keras_shotgun.error.fit_error import ErrorEstimator
from keras_shotgun.findings import PathBounds
from keras_shotgun.pilot.fingerprint import differences
from keras_shotgun.problem import PDEAdapter, evaluate
from keras_shotgun.terms import Barrier, Jumps


def equation(*terms, dim=1, **parts):
    parts = {"diffusion": lambda dw: dw, "terminal": lambda x: x[:, 0] ** 2, **parts}
    return PDE.from_functions(dim, 1.0, 0.5, terms=terms, **parts)


def shifts(rate, mean, deviation, width=1):
    return Jumps(rate, lambda x, noise: x + mean + deviation * noise, noise_dim=width)


REFUSED = {
    "`rate`.*cannot be negative": lambda: Jumps(-1, lambda x: x),
    r"terms\[0\].rate` is negative": lambda: equation(Jumps(lambda x: x, lambda x: x + 1)),
    "`move` must be a function": lambda: Jumps(1, 0.9),
    "`noise_dim` is 0": lambda: Jumps(1, lambda x, noise: x + noise),
    r"move` must return shape \(n, 3\)": lambda: equation(Jumps(1, lambda x: x[:, :2]), dim=3),
    "over 1000 jumps": lambda: equation(shifts(2000, 0, 0.01)),
    "LogTransform cannot wrap": lambda: pdes.LogTransform(equation(shifts(1, 0, 1))),
    "leaves the `domain`": lambda: equation(shifts(1, 0, 1), domain=Box(0, 1), boundary=[Flux(0)]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_faulty_jumps_are_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        ShotgunModel(REFUSED[message]())


@pytest.mark.parametrize("name", baselines.__all__)
def test_a_baseline_refuses_jumps(name):
    with pytest.raises(ValueError, match="Jumps.*ShotgunSolver"):
        getattr(baselines, name)(jumping.merton_call()).fit()


def estimates(pde, field, count, pools=()):
    state = evaluate(field, tf.zeros((1, 1), "float64"), tf.constant(pde.x0[None]), False)
    adapter = PDEAdapter(pde, "float64").calibrated({"jump_pools": pools})
    stream = Stream.start(0, 0, tf.range(1))
    return adapter.generator(field, state, state.u, stream, count, False).numpy()


@settings(max_examples=10)
@given(st.floats(-1, 1), st.floats(0.1, 2), st.integers(1, 5), st.booleans())
def test_several_terms_add_up_without_bias(mean, deviation, dim, pooled):
    def wave(t, x):
        return tf.cos(tf.reduce_sum(x, axis=1, keepdims=True))

    kinds = [(2.0, mean, deviation), (0.5, 0.3, 0.2)]
    pde = equation(*(shifts(*kind, dim) for kind in kinds), dim=dim)
    truth = sum(
        rate * (np.cos(dim * (0.5 + m)) * np.exp(-dim * s**2 / 2) - np.cos(dim / 2))
        for rate, m, s in kinds
    )
    found = estimates(pde, wave, 10_000, [(0, 1)] * pooled)
    assert abs(found.mean() - truth) < 4 * found.std() / 100 + 1e-4


def test_a_rare_crash_adds_next_to_no_noise():
    found = estimates(equation(shifts(0.01, -5, 1)), lambda t, x: x**2, 100)
    np.testing.assert_allclose(found, 0.01 * (4.5**2 + 1 - 0.25), rtol=0.02)


def test_a_jump_across_a_barrier_gets_its_value():
    pde = equation(Jumps(2, lambda x: x + 1), Barrier(lambda x: 1.2 - x, 7))
    found = shotgun_residual(pde, lambda t, x: x, 0.0, np.array([[0.0], [0.5]]), seed=0)
    np.testing.assert_allclose(found[0], [2 * 1, 2 * 6.5], rtol=1e-9)


def test_paths_count_their_jumps_as_a_yule_process_does():
    adapter = PDEAdapter(equation(Jumps(lambda x: x, lambda x: x + 1)), "float64")
    x, stream = tf.ones((20_000, 1), "float64"), Stream.start(0, 0, tf.range(20_000))
    sizes = adapter.effects[0].jump(PathBounds(), 0 * x, x, 0 * x + 1, stream, False, False).numpy()
    chances = np.exp(-1) * (1 - np.exp(-1)) ** np.arange(5)
    np.testing.assert_allclose([np.mean(sizes == k) for k in range(1, 6)], chances, atol=0.01)


def test_errors_are_measured_on_paths_that_jump_at_the_true_rate():
    model = ShotgunModel(equation(Jumps(0.02, lambda x: x + 100)))
    stream = Stream.start(0, 0, tf.range(4000))
    *_, tested = model.sampler.test_points(stream, np.linspace(0, 1, 3))
    gauged = ErrorEstimator(model.solution, model.sampler, lambda calls: 10**6)._cloud()[1]
    shares = [np.mean(x > 50) for x in (tested, gauged, model.sampler.draw(stream).ends)]
    assert shares == pytest.approx(1 - np.exp([-0.02, -0.02, -0.3]), abs=0.02)


def test_other_jumps_are_another_equation():
    findings = ShotgunModel(equation(shifts(1, 0, 0.5))).findings
    for kind, name in (((1, 0, 0.5), ""), ((2, 0, 0.5), "rate"), ((1, 0, 0.6), "move")):
        changed = differences(PDEAdapter(equation(shifts(*kind)), "float32"), findings)
        assert [part.rpartition(".")[2] for part in changed] == [name] * bool(name)


def test_the_manufactured_solution_solves_its_equation():
    pde = jumping.manufactured(4)
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 2)))[0]

    def u(t, x):
        return ops.sin(t + x @ axes[:, :1]) + ops.cos(x @ axes[:, 1:]) / 2

    x = np.random.default_rng(1).normal(size=(3, 4))
    found = shotgun_residual(pde, u, 0.3, x, seed=0, shots=4000, shot_dt=1e-6).numpy()
    assert np.all(np.abs(found.mean(axis=0)) < 4 * found.std(axis=0) / 4000**0.5)
