"""Keras's `compile`, `fit` and `evaluate`, for a model that draws its own data."""

from __future__ import annotations

import functools
import json
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.basics import full_precision, traced
from keras_shotgun.plan import Plan
from keras_shotgun.training import loop
from keras_shotgun.training.gradients import replica_gradients
from keras_shotgun.training.soap import Soap


class Fitting(keras.Model):
    plan: Plan

    def compile(
        self,
        optimizer: Any = None,
        *,
        jit_compile: bool | str = True,
        run_eagerly: bool = False,
        steps_per_execution: int = loop.STEPS_PER_CALL,
    ) -> None:
        """As in Keras, with the loss built in, XLA on, and the settings' optimizer by default."""
        options = {"jit_compile": jit_compile, "run_eagerly": run_eagerly}
        self._compile_options = json.dumps({**options, "steps_per_execution": steps_per_execution})
        strategy = self.distribute_strategy
        jit = bool(jit_compile) and not run_eagerly
        self._gradients = functools.partial(replica_gradients, self)
        if jit and self._distribute_strategy is not None:
            # XLA cannot hold a collective, so only the loss and its gradients are compiled.
            jit = False
            self._gradients = traced(self._gradients, jit_compile=True)
        with strategy.scope():
            super().compile(
                self._own_optimizer(optimizer),
                jit_compile=jit,
                run_eagerly=run_eagerly,
                steps_per_execution=steps_per_execution,
            )
            self.optimizer.build(self.trainable_variables)
        # `Loop` averages the loss. Saving Keras's tracker would need every worker to take part.
        self._loss_tracker = None
        self._metrics.clear()

    def recompile(self) -> None:
        """Compiles for new weights, as before and with a fresh copy of the optimizer."""
        if self.compiled:
            optimizer = type(self.optimizer).from_config(self.optimizer.get_config())
            running = self.train_function is not None
            self.compile(optimizer, **json.loads(self._compile_options))
            if running:
                self.make_train_function()

    def _own_optimizer(self, optimizer: Any) -> keras.optimizers.Optimizer:
        if isinstance(optimizer, keras.optimizers.Optimizer):
            return optimizer
        chosen = optimizer or self.settings.optimizer
        if not isinstance(chosen, str):
            return type(chosen).from_config(chosen.get_config())
        rate = self.settings.learning_rate
        if chosen == "soap":
            return Soap(rate or 8e-3)
        return type(keras.optimizers.get(chosen))(learning_rate=rate or 3e-3)

    @property
    def metrics(self) -> list[Any]:
        return []

    def get_compile_config(self) -> dict[str, Any]:
        if not self.compiled:
            return {}
        return {"optimizer": keras.optimizers.serialize(self.optimizer)}

    def compile_from_config(self, config: dict[str, Any]) -> None:
        with self.distribute_strategy.scope():
            self.compile(keras.optimizers.deserialize(config["optimizer"]))

    def _maybe_symbolic_build(self, *args: Any, **kwargs: Any) -> None:
        """Everything is built already, and there is no data to build from."""

    def make_train_function(self, force: bool = False) -> None:
        if force or self.train_function is None:
            self.train_function: Any = loop.Loop(self)

    def make_test_function(self, force: bool = False) -> None:
        if force or self.test_function is None:
            # It runs once an epoch, which would not repay a second compilation by XLA.
            step = traced(self.test_step)

            def validate(iterator: Any) -> dict[str, float]:
                with full_precision():
                    losses = [float(step(tf.constant(part))["loss"]) for part in range(4)]
                return {"loss": float(np.mean(losses))}

            self.test_function: Any = validate

    def fit(
        self,
        x: None = None,
        *,
        epochs: int | None = None,
        steps_per_epoch: int | None = None,
        initial_epoch: int = 0,
        callbacks: Any = None,
        verbose: Any = "auto",
    ) -> keras.callbacks.History:
        """Trains until epoch `epochs`, or by default for the plan's `steps`. It takes no data."""
        if x is not None:
            raise ValueError("The model draws its own data. Pass start points as `starts=`.")
        if not self.compiled:
            self.compile()
        steps = self.plan.steps
        per_epoch = steps_per_epoch or min(loop.steps_per_epoch(steps), steps)
        if epochs is None:
            epochs = initial_epoch - (-steps // per_epoch)
        else:
            steps = (epochs - initial_epoch) * per_epoch
        step = int(self.progress.numpy()[0])
        self.progress.assign(np.array([step, step, step + steps]))
        restart = keras.callbacks.LambdaCallback(
            on_epoch_begin=lambda epoch, logs: self.train_function.start_epoch(per_epoch)
        )
        try:
            return super().fit(
                _ticks().repeat(),
                epochs=epochs,
                steps_per_epoch=per_epoch,
                initial_epoch=initial_epoch,
                validation_data=_ticks(),
                callbacks=[restart, *(callbacks or [])],
                shuffle=False,
                verbose=verbose,
            )
        finally:
            self._initial_epoch = None  # left behind by BackupAndRestore

    def evaluate(self, x: Any = None, *args: Any, **kwargs: Any) -> Any:
        """The validation loss. It takes no data."""
        return super().evaluate(_ticks(), *args, **kwargs)


def _ticks() -> tf.data.Dataset:
    """Keras's loops want a dataset. This one is never read."""
    options = tf.data.Options()
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.OFF
    return tf.data.Dataset.from_tensors(tf.zeros((1, 1))).with_options(options)
