"""Models of one equation share their pilot and their programs, and others never do."""

from unittest import mock

import closed_forms
import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import ops
from scipy import special
from tensorflow.python.eager import context

from keras_shotgun import PDE, ShotgunModel, pdes
from keras_shotgun.basics import Stream, notices
from keras_shotgun.basics.tracing import traced, unless_unsupported, without_rewrites
from keras_shotgun.domains import Box
from keras_shotgun.evaluation.estimate import Corrector
from keras_shotgun.problem import adapted
from keras_shotgun.problem.digest import digest_of, equation_digest, replaceable_numbers
from keras_shotgun.terms import EarlyExercise
from keras_shotgun.training import compiling, memory, path_model, reuse

pytestmark = pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")


def heat(vol=1.0, horizon=1.0, x0=0.5, **parts):
    parts = {"diffusion": lambda dw: vol * dw, "terminal": lambda x: 1 + x[:, 0] ** 2, **parts}
    return PDE.from_functions(2, horizon, x0, **parts)


def digest(pde):
    equation = adapted(pde, "float32").frozen()
    graphs = equation_digest(equation)
    return graphs and digest_of(graphs, replaceable_numbers(equation))


def trained(seed, rate=None):
    model = ShotgunModel(heat(), paths=4, steps=20, random_state=seed, learning_rate=rate)
    model.fit(verbose=0)
    return model


def test_a_shared_program_trains_its_own_model_just_as_a_fresh_one(monkeypatch):
    monkeypatch.setattr(reuse, "_cache", {})
    first = trained(0)
    before = first.get_weights()
    with monkeypatch.context() as patch:
        patch.setattr(path_model, "survey", None)
        patch.setattr(ShotgunModel, "loss_blocks", None)
        second = trained(1, 1e-3)
    monkeypatch.setattr(reuse, "_cache", {})
    alone = trained(1, 1e-3)
    assert second.history.history == alone.history.history != first.history.history
    np.testing.assert_equal(second.get_weights(), alone.get_weights())
    np.testing.assert_equal(first.get_weights(), before)
    assert first.train_function.steps.function.experimental_get_tracing_count() == 0


def test_a_program_is_shared_only_under_the_same_options():
    def key(change=lambda model: None, floatx="float32"):
        keras.config.set_floatx(floatx)
        try:
            model = ShotgunModel(heat())
            model.compile()
            change(model)
            return model.program(model.train_step, optimizes=True)._key()
        finally:
            keras.config.set_floatx("float32")

    changes = [
        lambda model: setattr(model.optimizer, "weight_decay", 0.1),
        lambda model: setattr(model.optimizer, "clipnorm", 1.0),
        lambda model: setattr(model.solution.network.first, "trainable", False),
    ]
    keys = [key(), key(floatx="float64"), *map(key, changes)]
    assert None not in keys and len(set(keys)) == len(keys) and key() == keys[0]
    assert key(lambda model: setattr(model, "train_step", model.test_step)) is None


def test_an_operation_that_xla_lacks_runs_without_it():
    def bessel(x):
        return tf.math.special.bessel_j0(x)

    function = unless_unsupported(traced(bessel, jit_compile=True), traced(bessel))
    assert function(tf.constant(1.0)).numpy() == pytest.approx(special.j0(1.0), rel=1e-6)


@pytest.mark.parametrize("options", [{"jit_compile": False}, {"run_eagerly": True}, {}])
def test_an_estimate_uses_xla_unless_the_model_does_not(options):
    model = ShotgunModel(heat())
    model.compile(**options)
    compiled = mock.Mock(side_effect=lambda *functions: functions[0])
    with mock.patch("keras_shotgun.error.walker.unless_unsupported", compiled):
        Corrector(model)
    assert compiled.called == (not options)


def test_any_change_of_the_equation_changes_its_digest():
    far, matrix = [50.0], np.eye(2)
    mutable = heat(source=lambda x: keras.ops.relu((x @ matrix)[:, 0] - far[0]))
    found = [digest(mutable)]
    far[0] = 51.0  # no path gets there, so no value would show it
    found.append(digest(mutable))
    matrix[0, 1] = 1e-6
    others = [mutable, heat(), heat(1.000001), heat(horizon=2.0), heat(x0=0.6), heat(spread=0.1)]
    others += [pdes.LogTransform(heat())]
    others += [heat(terms=[EarlyExercise(1, [date])]) for date in (0.3, 0.4)]
    others += [heat(domain=Box(0, high), boundary=lambda: 1.0) for high in (1, 2)]
    found += map(digest, others)
    assert None not in found and len(set(found)) == len(found)
    assert digest(heat()) in found


def test_a_variable_counts_by_its_value():
    before = digest(heat(variable := tf.Variable(1.0)))
    assert before == digest(heat(tf.Variable(1.0)))
    variable.assign(1.5)
    assert digest(heat(variable)) not in (before, None)


def test_a_remembered_result_warns_again():
    made = []

    def make():
        made.append(notices.warn("the paths are rough"))

    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="the paths are rough"):
            reuse.cached("a key of this test", make)
    assert len(made) == 1


@pytest.mark.parametrize(
    ("option", "steps", "compiles"), [("auto", 20, False), ("auto", 10**5, True), (True, 20, True)]
)
@pytest.mark.usefixtures("one_core")
def test_xla_is_left_out_only_of_short_fits_that_do_not_ask_for_it(option, steps, compiles):
    model, used = ShotgunModel(heat(), steps=steps), []
    model.compile(jit_compile=option, steps_per_execution=1)
    model.make_train_function()
    loop = model.train_function
    loop.plain, loop._long = (lambda _, jit=jit: used.append(jit) or 0.0 for jit in (False, True))
    loop.start_epoch(1)
    loop(None)
    assert used == [compiles]


def test_xla_is_left_out_where_the_inputs_are_mostly_sines():
    waves = {"terminal": lambda x: sum(ops.mean(ops.sin(k * x), 1) for k in (0.1, 0.2, 0.3, 0.4))}
    models = [ShotgunModel(closed_forms.heat(300, **given)) for given in ({}, waves)]
    for model in models:
        model.compile()
    assert compiling.plain_steps(models[0]) < 2000 and compiling.plain_steps(models[1]) == np.inf


def test_the_memory_rewrites_are_off_only_for_a_while():
    def setting():
        packed = context.context().function_call_options.config_proto_serialized
        return tf.compat.v1.ConfigProto.FromString(packed).graph_options.rewrite_options

    with without_rewrites(at_all=False):
        assert setting().memory_optimization == setting().NO_MEM_OPT
    assert setting().memory_optimization == setting().DEFAULT_MEM_OPT


def test_a_wide_step_is_taken_in_pieces_with_the_same_gradient(monkeypatch):
    model = ShotgunModel(heat(), paths=8, dtype="float64")
    model.compile()
    # Normal numbers are rounded to float32, in a way that depends on the batch's size.
    monkeypatch.setattr(Stream, "normal", Stream.signs)
    whole = model.gradient_descent._gradients(model._objective(model._shots()), 0)
    monkeypatch.setattr(memory, "_CACHED", 2**11)
    assert 1 < memory.quickest_chunk(model) < 8
    for a, b in zip(
        *map(
            tf.nest.flatten,
            (whole, model.gradient_descent._gradients(model._objective(model._shots()), 0)),
        ),
        strict=True,
    ):
        np.testing.assert_allclose(a, b, atol=1e-10)
