import keras
import numpy as np
import pytest
import tensorflow as tf
from closed_forms import heat, in_units, laplace_in_a_ball, total
from tensorflow.python.ops import control_flow_util

from keras_shotgun import ShotgunModel, ShotgunSolver, pdes
from keras_shotgun.basics.randomness import Stream
from keras_shotgun.training import loop
from keras_shotgun.training.blocks import total_loss


def eager_steps(model, steps=3):
    model.compile(keras.optimizers.SGD(1e-4))
    losses = [float(model.train_step(None)["loss"]) for _ in range(steps)]
    return losses, np.concatenate([np.ravel(weight) for weight in model.get_weights()])


@pytest.mark.usefixtures("one_core")
def test_a_fit_runs_its_steps_as_one_xla_program_traced_once():
    class Watched(ShotgunModel):
        def train_step(self, data):
            traces.append(control_flow_util.GraphOrParentsInXlaContext(tf.constant(0).graph))
            return super().train_step(data)

    traces, model = [], Watched(heat(1), paths=4, random_state=0)
    model.compile("sgd", jit_compile=True)
    model.fit(epochs=2, steps_per_epoch=30, verbose=0)
    # All 60 steps came from one trace, which XLA compiled.
    assert traces == [True] and int(model.optimizer.iterations) == 60
    program = model.train_function.steps.function.experimental_get_compiler_ir(tf.constant(1))(
        "hlo"
    )
    assert "while(" in program and "dot(" in program
    assert "outfeed" not in program and "is_host_transfer" not in program


def test_the_graph_does_not_grow_with_paths_steps_or_shots():
    sizes = []
    for settings in ({"paths": 4}, {"paths": 40, "path_steps": 60, "shots": 20}):
        model = ShotgunModel(heat(), memory_limit=2**32, **settings)
        model.compile("sgd")
        graph = tf.function(model.train_step, autograph=False).get_concrete_function(None).graph
        # TensorFlow writes large zeros as a Fill of two constants, and small ones as one constant.
        sizes.append(sum(op.type not in ("Const", "Fill") for op in graph.get_operations()))
    assert sizes[0] == sizes[1]


def test_a_step_that_is_split_gives_the_same_result():
    options = {"random_state": 1, "dtype": "float64", "paths": 8, "steps": 1000}
    whole = ShotgunModel(in_units(), **options)
    split = ShotgunModel(in_units(), memory_limit=2**21, **options)
    assert whole.plan.steering and split.chunk < whole.chunk
    for first, second in zip(eager_steps(whole), eager_steps(split), strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-8, atol=1e-10)


def test_seeds_differ_and_training_never_calls_exact():
    def exact(t, x):
        raise AssertionError("training read the exact solution")

    runs = [
        eager_steps(ShotgunModel(heat(exact=exact), random_state=seed))[0] for seed in (0, 0, 1)
    ]
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize(
    ("source", "differentiated"), [(lambda u: u**2, False), (lambda z: total(z**2), True)]
)
def test_the_network_is_differentiated_in_x_only_on_demand(source, differentiated):
    calls = []

    class Spy(keras.layers.Layer):
        def call(self, inputs):
            @tf.custom_gradient
            def identity(values):
                return tf.identity(values), lambda upstream: calls.append(1) or upstream

            return identity(inputs)

    network = keras.Sequential([Spy(), keras.layers.Dense(4, "tanh"), keras.layers.Dense(1)])
    eager_steps(ShotgunModel(heat(source=source), network=network, terminal_gradient=False), 1)
    assert bool(calls) == differentiated


def test_norms_have_finite_gradients_though_they_start_at_zero():
    pde = heat(
        dim=30,
        x0=0.0,
        source=lambda z: tf.norm(z, axis=1),
        terminal=lambda x: tf.norm(tf.cumsum(x, axis=1) + 3 * x[:, ::-1], axis=1),
    )
    assert np.isfinite(eager_steps(ShotgunModel(pde, random_state=0))[1]).all()


def test_the_hard_form_equals_g_at_the_horizon_whatever_the_weights():
    model = ShotgunModel(heat(), terminal_form="hard", random_state=0)
    eager_steps(model)
    x = np.random.default_rng(0).standard_normal((5, 3)).astype("float32")
    np.testing.assert_allclose(model((np.ones((5, 1)), x)), total(x**2), rtol=1e-6)
    assert np.abs(model((np.zeros((5, 1)), x)) - total(x**2)).min() > 1


def test_a_time_independent_network_has_no_time_input():
    network = keras.Sequential([keras.Input((5,)), keras.layers.Dense(1)])
    model = ShotgunModel(laplace_in_a_ball(), network=network)
    x = np.ones((1, 5))
    assert model((np.zeros((1, 1)), x)) == model((np.ones((1, 1)), x))


def paper_model(pde, **overrides):
    settings = ShotgunSolver.paper(pde, random_state=0, **overrides).get_params()
    del settings["verbose"], settings["warm_start"]
    return ShotgunModel(**settings)


def test_the_papers_recipe_has_its_sizes_and_schedule():
    model = paper_model(pdes.HJB())
    model.compile()
    assert [layer.units for layer in model.solution.network.layers] == [512] * 4 + [1]
    assert (model.plan.paths, model.settings.path_steps, model.settings.shots) == (50, 10, 64)
    assert (model.plan.steps, model.plan.shot_dt, model.plan.steering) == (10_000, 4.0**-5, False)
    assert isinstance(model.optimizer, keras.optimizers.Adam)
    factors = [float(loop.rate_factor("paper", n, 0, 10_000)) for n in (0, 2499, 2500, 9999)]
    assert factors == pytest.approx([1, 1, 0.2, 0.008])
    inputs = tf.fill((2, 101), 0.3)
    assert np.array_equal(model((inputs[:, :1], inputs[:, 1:])), model.solution.network(inputs))


def test_the_papers_loss_is_algorithm_2_worked_by_hand():
    """With u = w . (t, x) the shots are exact, and Y has a closed recursion."""
    network = keras.Sequential([keras.Input((4,)), keras.layers.Dense(1, use_bias=False)])
    weights = np.array([0.5, 1.0, -2.0, 0.25])
    network.set_weights([weights[:, None]])
    pde = heat(source=lambda u, grad_u: u + grad_u[:, :1])
    model = paper_model(pde, network=network, shots=2, shot_dt=0.01, paths=5, path_steps=3)
    stream = Stream.start(0, 0, tf.range(5))
    points = model.path_points(shots := model._shots(), stream, None)
    t, x = np.minimum(points.t, 0.99).reshape(4, 5), points.x.numpy().reshape(4, 5, 3)
    y = [x[0] @ weights[1:]]
    for n in range(3):
        y.append(y[n] + (y[n] + 1) * (t[n + 1] - t[n]) + (x[n + 1] - x[n]) @ weights[1:])
    ends = points.ends.numpy()
    expected = np.mean((0.5 - (np.array(y) + 1)) ** 2)
    expected += np.mean((0.5 + ends @ weights[1:] - (ends**2).sum(1)) ** 2)
    assert float(total_loss(model.loss_blocks(shots, points, 0)[0])) == pytest.approx(
        expected, rel=1e-4
    )


def test_the_model_trains_by_itself_with_a_users_network_and_optimizer():
    network = keras.Sequential([keras.layers.Dense(32, "silu"), keras.layers.Dense(1)])
    model = ShotgunModel(heat(1), network=network, random_state=0)
    model.compile(keras.optimizers.Adam(0.03))
    history = model.fit(epochs=3, steps_per_epoch=250, verbose=0).history
    assert int(model.optimizer.iterations) == 750
    assert model.evaluate(verbose=0) == pytest.approx(history["val_loss"][-1])
    assert float(model((np.zeros((1, 1)), np.full((1, 1), 0.5)))[0, 0]) == pytest.approx(1.25, 0.05)
    assert not network.built


def test_reduced_precision_is_kept_away():
    half = keras.Sequential([keras.layers.Dense(1, dtype="mixed_float16")])
    with pytest.raises(ValueError, match="float16"):
        ShotgunModel(heat(), network=half)
    keras.config.set_dtype_policy("mixed_float16")
    try:
        model = ShotgunModel(heat())
    finally:
        keras.config.set_dtype_policy("float32")
    assert {layer.compute_dtype for layer in model._flatten_layers()} == {"float32"}
