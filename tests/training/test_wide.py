"""What only an equation in hundreds of dimensions or more meets."""

from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf
from closed_forms import heat
from keras import ops
from problems.quasilinear import qlp1

from keras_shotgun import PDE, ShotgunModel, ShotgunSolver, pdes
from keras_shotgun.ansatz.thin import thin_product
from keras_shotgun.basics import Stream
from keras_shotgun.pilot.step_sizes import planned_paths


def test_a_thin_product_has_the_plain_ones_derivatives():
    rng = np.random.default_rng(0)
    given = [tf.constant(rng.normal(size=shape) / 9) for shape in ((5, 300), (300, 3))]

    def derivatives(product, order):
        if not order:
            return [tf.tanh(product(*given))]
        with tf.GradientTape() as tape:
            tape.watch(given)
            total = sum(tf.reduce_sum(tf.sin(part)) for part in derivatives(product, order - 1))
        return tape.gradient(total, given)

    def all_orders(product):
        return [part for order in range(4) for part in derivatives(product, order)]

    compiled = tf.function(lambda: all_orders(thin_product), jit_compile=True, autograph=False)
    assert "IdentityN" in str(compiled.get_concrete_function().function_def)  # a custom gradient
    for found, truth in zip(compiled(), all_orders(tf.matmul), strict=True):
        np.testing.assert_allclose(found, truth, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")
def test_a_wide_solver_is_exported_and_differentiated(tmp_path, caplog):
    solver = ShotgunSolver(heat(300), steps=60, paths=8, random_state=0, verbose=0).fit()
    x = np.random.default_rng(0).normal(0.5, 0.5**0.5, (2, 300)).astype("float32")
    solver.export(tmp_path / "served")
    serve = tf.saved_model.load(str(tmp_path / "served")).signatures["serving_default"]
    served = serve(t=tf.fill([2], 0.5), x=tf.constant(x))
    np.testing.assert_allclose(served["grad_u"], solver.predict_gradient(x, 0.5), atol=1e-4)
    assert solver.predict_hessian(x, 0.5, diagonal=True).mean() == pytest.approx(2, rel=0.2)
    assert "gradient" not in caplog.text


def test_the_work_of_a_default_step_stays_bounded_up_to_a_hundred_thousand_dimensions():
    dims = np.geomspace(1, 1e5, 60).astype(int)
    paths = np.array([planned_paths(dim) for dim in dims])
    assert (np.diff(paths) <= 0).all() and paths.min() >= 4 and (paths * dims).max() <= 2**19


def test_projections_are_quieter_only_where_many_coordinates_move_together():
    def gain(diffusion):
        plan = ShotgunModel(heat(2048, diffusion=diffusion)).plan
        return dict(plan.network_options)["projection_gain"]

    # With a correlation of one half, the variance along the diagonal is half of `dim`.
    ratio = gain(lambda dw: dw) / gain(lambda dw: dw + dw[:, :1])
    assert gain(lambda dw: 2 * dw) == 0.25 and 3 < ratio < 12


def test_too_many_dimensions_are_refused_before_any_path_is_drawn(monkeypatch):
    monkeypatch.setattr("keras_shotgun.training.path_model.survey", None)
    with pytest.raises(ValueError, match="One path needs.*lower `dim`"):
        ShotgunModel(pdes.HJB(1_000_000))
    monkeypatch.setattr("keras_shotgun.training.memory._machine_memory", lambda: 2**30)
    with pytest.raises(ValueError, match="`dim` = 500,000, studying the equation needs"):
        ShotgunModel(pdes.HJB(500_000))


def test_dear_features_bring_fewer_paths_and_a_noise_set_by_u_is_varied():
    plain, dear = ShotgunModel(pdes.HJB(1000)), ShotgunModel(qlp1(1000))
    assert (plain.plan.paths, dear.plan.paths) == (64, 16)
    stream, dt = Stream.start(0, 0, tf.range(500)), tf.ones((500, 1))
    steppers = [model.sampler.stepper for model in (plain, dear)]
    steppers.append(replace(steppers[1], for_training=False))
    variances = np.var([each.increment(stream, dt) for each in steppers], axis=2)
    np.testing.assert_allclose(variances.mean(axis=1), 1, atol=0.06)
    np.testing.assert_allclose(variances.std(axis=1), np.sqrt([0.002, 1 / 3, 0.002]), rtol=0.1)


@pytest.mark.slow
def test_a_sum_over_too_many_coordinates_is_one_tap(monkeypatch):
    monkeypatch.setattr("keras_shotgun.pilot.tap_sets._MOST_TAPS", 256)
    monkeypatch.setattr("keras_shotgun.training.methods.soap._WIDE", 256)
    weights = np.linspace(0.5, 1.5, 1000)
    pde = PDE.from_functions(
        1000, 1.0, 1.0, diffusion=lambda dw: dw,
        terminal=lambda x: ops.sum(ops.cos(x) * weights, axis=1),
        exact=lambda t, x: np.exp((t[:, 0] - 1) / 2) * (np.cos(x) @ weights),
    )  # fmt: skip
    solver = ShotgunSolver(pde, random_state=0, verbose=0).fit()
    assert solver.plan_.profiles == 1
    assert solver.error_table(paths=20, time_steps=5).attrs["unexplained"] < 5e-3
