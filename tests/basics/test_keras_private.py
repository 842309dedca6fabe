"""Each private name of Keras that the package uses still does what it is used for."""

import re
import time
from pathlib import Path

import keras
import numpy as np
import pytest
from closed_forms import heat

from keras_shotgun import ShotgunModel
from keras_shotgun.basics import keras_private as private


def small_model(kind=keras.Model):
    class Small(kind):
        def __init__(self):
            super().__init__()
            self.inner = keras.Sequential([keras.layers.Dense(1)])

        def call(self, x):
            return self.inner(x)

    model = Small()
    model.compile("sgd", "mse", run_eagerly=True)
    return model


def fit(model, *callbacks):
    return model.fit(np.ones((2, 1)), np.ones(2), epochs=3, callbacks=list(callbacks), verbose=0)


def test_no_other_module_uses_a_private_name_of_keras():
    package = Path(private.__file__).parent.parent
    sources = [path.read_text() for path in package.rglob("*.py") if path != Path(private.__file__)]
    used = {name for text in sources for name in re.findall(r"\.(_[a-z]\w*)", text)}
    objects = (
        small_model(),
        keras.optimizers.Adam(),
        keras.utils.Progbar(1),
        keras.callbacks.BackupAndRestore("unused"),
    )
    used.remove("_model")  # the solver's own, which a callback happens to have too
    assert used & {name for part in objects for name in dir(part)} == set()


def test_the_symbolic_build_is_skipped(monkeypatch):
    calls = []
    monkeypatch.setattr(
        private.DatalessModel, "_maybe_symbolic_build", lambda *_, **__: calls.append(1)
    )
    fit(small_model(private.DatalessModel))
    assert calls


def test_the_loss_tracker_is_dropped():
    model = small_model()
    assert model.metrics
    private.drop_loss_tracker(model)
    assert not model.metrics


def test_the_first_epoch_is_set():
    model = small_model()
    jump = keras.callbacks.LambdaCallback(
        on_train_begin=lambda _: private.set_first_epoch(model, 2)
    )
    assert fit(model, jump).epoch == [2]


def test_layers_are_listed_and_forgotten():
    model = small_model()
    assert [type(layer).__name__ for layer in private.all_layers(model)] == [
        "Small",
        "Sequential",
        "Dense",
    ]
    private.untrack(model, model.inner)
    assert private.all_layers(model) == [model]


def test_a_backups_files_have_their_names(tmp_path):
    model = small_model()
    model(np.ones((1, 1)))
    fit(
        model,
        keras.callbacks.BackupAndRestore(tmp_path, double_checkpoint=True, delete_checkpoint=False),
    )
    names = {private.BACKUP_WEIGHTS, private.BACKUP_METADATA}
    assert {path.name for path in tmp_path.iterdir()} == names | {
        name + private.BACKUP_OLDER for name in names
    }


def test_a_layers_late_attributes_are_known():
    layer = keras.layers.Identity()
    before = set(vars(layer))
    layer(np.ones(1))
    assert all(name.startswith(private.LATE_ATTRIBUTES) for name in set(vars(layer)) - before)


def test_an_optimizer_shows_its_variables_rate_and_exclusions():
    variables = [keras.Variable(1.0) for _ in range(3)]
    optimizer = keras.optimizers.AdamW(learning_rate=time.time, beta_1=0.5)
    optimizer.exclude_from_weight_decay(variables[1:], ["bias"])
    assert private.spared_from_decay(optimizer, variables[:2]) == ([1], 1, "bias")
    config, rate = private.config_and_rate(optimizer)
    assert rate is time.time and config["beta_1"] == 0.5
    optimizer.build(variables)
    assert private.variable_index(optimizer, variables[2].value) == 2


@pytest.mark.skipif(not hasattr(keras.optimizers, "MultiOptimizer"), reason="newer than this Keras")
def test_a_multi_optimizer_shows_its_map():
    assert private.optimizer_map(keras.optimizers.MultiOptimizer(print)) is print


def test_keras_is_asked_whether_it_allows_xla(monkeypatch):
    model = ShotgunModel(heat(1))
    assert private.supports_xla(model)
    monkeypatch.setattr("keras.src.trainers.trainer.model_supports_jit", lambda _: False)
    model.compile()
    assert not (private.supports_xla(model) or model.allows_xla or model.jit_compile)
