"""Keras's `compile`, `fit` and `evaluate`, for a model that draws its own data."""

import functools
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.plain import check_trainable
from keras_shotgun.basics import traced
from keras_shotgun.basics.keras_private import (
    DatalessModel,
    drop_loss_tracker,
    set_first_epoch,
    supports_xla,
)
from keras_shotgun.basics.progress import has_screen
from keras_shotgun.basics.workers import is_chief
from keras_shotgun.io import optimizers
from keras_shotgun.io.optimizers import OptimizerSpec, has_plain_rate
from keras_shotgun.plan import Plan
from keras_shotgun.problem.constants import reading
from keras_shotgun.problem.digest import digest_of
from keras_shotgun.training import loop
from keras_shotgun.training.backups import Resuming
from keras_shotgun.training.gradients import GradientDescent
from keras_shotgun.training.interfaces import STEPS_PER_CALL
from keras_shotgun.training.loop import Epochs
from keras_shotgun.training.methods.soap import outline
from keras_shotgun.training.record import FitRecord
from keras_shotgun.training.request import FitRequest, optimizer_spec_for
from keras_shotgun.training.reuse import Program
from keras_shotgun.training.rounds import Rounds, most_default_steps, present_method
from keras_shotgun.training.soap import Soap


class Fitting(DatalessModel):
    """The part of a model that compiles it and runs its rounds."""

    plan: Plan
    optimizer_spec: OptimizerSpec
    record: FitRecord
    # The `replaceable_numbers` as variables, and the traced graphs that a refit may use again.
    stated_numbers: dict[str, tf.Variable]
    graphs: dict[str, Any]
    error_to_regain = 0.0
    _pilot_seconds: float
    _fixed_length: int | None = None
    _has_own_optimizer = False  # whether the user gave one to `compile`

    def compile(
        self,
        optimizer: Any = None,
        *,
        jit_compile: bool | str = "auto",
        run_eagerly: bool = False,
        steps_per_execution: int = STEPS_PER_CALL,
    ) -> None:
        """As in Keras, with the loss built in, and the settings' optimizer by default.

        With `jit_compile="auto"`, XLA compiles every fit that it is expected to speed up.
        """
        options = {"jit_compile": jit_compile, "run_eagerly": run_eagerly}
        self._compile_options = json.dumps({**options, "steps_per_execution": steps_per_execution})
        self._has_own_optimizer = optimizer not in (None, "auto")
        strategy = self.distribute_strategy
        self._supports_xla = supports_xla(self)
        # If the user insists, Keras says that it cannot.
        jit = self._supports_xla if jit_compile == "auto" else bool(jit_compile)
        jit = jit and not run_eagerly
        # XLA cannot hold a collective, so then only the loss and its gradients are compiled.
        compiles_shares = jit and self._supports_xla and self.is_distributed
        jit = jit and not compiles_shares
        self.gradient_descent = GradientDescent(self, compiles_shares)
        with strategy.scope():
            if not isinstance(optimizer, keras.optimizers.Optimizer):
                chosen = replace(self.settings, optimizer=optimizer or self.settings.optimizer)
                self.optimizer_spec = optimizer_spec_for(chosen.checked())
                optimizer = self.optimizer_spec.build(self.solution.network.weights)
            else:
                self.optimizer_spec = OptimizerSpec.of(optimizer, self._optimized_weights())
            super().compile(
                optimizer,
                jit_compile=jit,
                run_eagerly=run_eagerly,
                steps_per_execution=steps_per_execution,
                auto_scale_loss=False,
            )
            if not self.optimizer.built:
                self.optimizer.build(self.trainable_variables)
        # `Loop` averages the loss. Saving Keras's tracker would need every worker to take part.
        drop_loss_tracker(self)

    def current_optimizer(self) -> OptimizerSpec:
        """The optimizer with its options as they are now, which may be since `compile`."""
        return OptimizerSpec.of(self.optimizer, self._optimized_weights())

    def _optimized_weights(self) -> list[Any]:
        """The network's come first, since settings and files number those alone."""
        weights = [*self.solution.network.weights, *self.trainable_variables]
        return list({id(weight): weight for weight in weights}.values())

    def recompile(self, optimizer: OptimizerSpec) -> None:
        """Compiles for new weights, with the same options and a fresh optimizer."""
        running = self.train_function is not None
        stopping: bool = getattr(self, "stop_training", False)
        fresh = optimizer.build(self._optimized_weights())
        self.compile_again(fresh, **json.loads(self._compile_options))
        self.stop_training = stopping
        if running:
            self.make_train_function()

    def compile_again(self, optimizer: Any, **options: Any) -> None:
        """Compiles with an optimizer that continues the one that was asked for."""
        asked = self.optimizer_spec, self._has_own_optimizer
        self.compile(optimizer, **options)
        self.optimizer_spec, self._has_own_optimizer = asked  # callbacks may have moved the rate

    @property
    def allows_xla(self) -> bool:
        if not self.compiled:
            return supports_xla(self)
        options = json.loads(self._compile_options)
        return bool(self._supports_xla and options["jit_compile"] and not options["run_eagerly"])

    def program(
        self, function: Callable[..., Any], jit: bool = False, optimizes: bool = False
    ) -> Program:
        """`function`, traced once for all models that differ only in their variables' values."""
        variables = self.variables + (self.optimizer.variables if optimizes else [])

        def key() -> str | None:
            # Any other optimizer, a regularizer or a constraint may hold code of the user's.
            if optimizes and not (type(self.optimizer) is Soap and has_plain_rate(self.optimizer)):
                return None
            optimizer = optimizes and self.current_optimizer().described()
            return self._program_key(function, variables, jit, optimizer)

        return Program(*self._with_numbers(function, variables, jit_compile=jit), key)

    def graph(
        self, function: Callable[..., Any], signature: Any = None, variant: Any = None
    ) -> Program:
        """As `program`, but only this model's refits share it, since such graphs are large.

        `variant` is whatever else the graph depends on.
        """
        variables = self.variables
        key = functools.partial(self._program_key, function, variables, variant)
        parts = self._with_numbers(function, variables, input_signature=signature)
        return Program(*parts, key, self.graphs)

    def _program_key(self, function: Any, variables: list[Any], *further: Any) -> str | None:
        if any(v.regularizer or v.constraint for v in variables):
            return None
        shape = self._shape_digest()
        kinds = [(v.shape, v.dtype, v.trainable) for v in variables], keras.config.floatx()
        return shape and digest_of(shape, function.__name__, kinds, *further)

    def _with_numbers(
        self, function: Callable[..., Any], variables: list[Any], **options: Any
    ) -> tuple[Any, list[Any]]:
        """Returns a `tf.function` that reads the `stated_numbers`, and all its variables."""
        numbers = self.stated_numbers
        read = [*(variable.value for variable in variables), *numbers.values()]
        return traced(reading(numbers, function), **options), read

    @property
    def has_fixed_length(self) -> bool:
        """Whether the user has asked for just so many steps."""
        return bool(self._fixed_length or (self.settings.steps and not self.settings.has_goal))

    def request(self) -> FitRequest:
        return FitRequest.of(self.settings, self.optimizer_spec, self._fixed_length)

    @property
    def metrics(self) -> list[Any]:
        return []

    def get_compile_config(self) -> dict[str, Any]:
        saved = self.compiled and optimizers.to_json(self.optimizer, self.solution.network.weights)
        return {"optimizer": saved} if saved else {}

    def compile_from_config(self, config: dict[str, Any]) -> None:
        with self.distribute_strategy.scope():
            self.compile_again(
                optimizers.from_json(config.get("optimizer"), self.solution.network.weights)
            )

    def make_train_function(self, force: bool = False) -> None:
        if force or self.train_function is None:
            auto_jit = json.loads(self._compile_options)["jit_compile"] == "auto"
            self.train_function: Any = loop.Loop(self, self.gradient_descent, auto_jit)

    def make_test_function(self, force: bool = False) -> None:
        if force or self.test_function is None:
            # It runs once an epoch, which would not repay a second compilation by XLA.
            step = self.program(self.test_step)
            self.test_function: Any = lambda iterator: {"loss": self.validation_loss(step)}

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
        """Trains until epoch `epochs`, or by default as the settings say. It takes no data."""
        if x is not None:
            raise ValueError("The model draws its own data. Pass start points as `starts=`.")
        if not self.compiled:
            self.compile()
        if self.plan.network == "user":
            check_trainable(self.solution.network, self.equation)
        steps, budget = outline(self.settings, self.plan)
        per_epoch = steps_per_epoch or min(loop.steps_per_epoch(steps), steps)
        self._fixed_length = epochs and epochs * per_epoch
        if epochs is not None:
            budget = (epochs - initial_epoch) * per_epoch
        step = int(self.progress.numpy()[0])
        self.progress.assign(np.array([step, step, step]))
        self.record = FitRecord(step, budget, exact_validation=self.record.exact_validation)
        self.fit_state.clear()
        if not (self.has_fixed_length or self.settings.has_goal):
            self.record = replace(self.record, budget=most_default_steps(self))
        epochs = epochs or initial_epoch - (-self.record.budget // per_epoch)

        hooks = _for_this_worker(callbacks, is_chief(self.distribute_strategy))
        backups = [hook for hook in hooks if isinstance(hook, Resuming)]
        if not backups:  # else the plan may yet give way to that of a backup
            self.raise_refusals()
        listeners = [hook.on_method for hook in hooks if hasattr(hook, "on_method")]

        def announce(method: str) -> None:
            for listener in listeners:
                listener(self.shown_name(method))

        # The pilot's time counts against the first fit's limit.
        rounds, self._pilot_seconds = Rounds(per_epoch, self._pilot_seconds, announce), 0.0
        epoch_ends = Epochs(initial_epoch, per_epoch)
        round_ends = keras.callbacks.LambdaCallback(on_epoch_end=rounds.end_round)
        hooks = [round_ends, *hooks, rounds, epoch_ends]
        try:
            return super().fit(
                _ticks().repeat(),
                epochs=epochs,
                steps_per_epoch=per_epoch,
                initial_epoch=initial_epoch,
                validation_data=_ticks(),
                callbacks=hooks,
                shuffle=False,
                verbose=2 if verbose == "auto" and not has_screen() else verbose,
            )
        except KeyboardInterrupt:
            if rounds.has_begun:
                self._end_early(hooks, epoch_ends.logs)
            raise
        finally:
            set_first_epoch(self, None)
            for backup in backups:
                backup.close()

    @property
    def method(self) -> str:
        """The name of the method whose function and optimizer the model has now."""
        return self.shown_name(present_method(self))

    def shown_name(self, method: str) -> str:
        """Returns a method's name, with any other Keras optimizer in the place of SOAP."""
        optimizer = self.optimizer if self.compiled else None
        is_soap = optimizer is None or type(optimizer) is Soap
        return method if is_soap else method.replace("SOAP", type(optimizer).__name__)

    def current_val_loss(self) -> float:
        self.make_test_function()
        return self.test_function(None)["loss"]

    def raise_refusals(self) -> None:
        """Raises if the pilot has found a reason not to begin a fit."""
        if self.plan.refusals:
            raise ValueError(self.plan.refusals[0])

    def _end_early(self, hooks: Sequence[Any], logs: dict[str, Any]) -> None:
        """What Keras does at the end of a fit, but the backup stays."""
        if int(self.optimizer.iterations):
            self.optimizer.finalize_variable_values(self.trainable_weights)
        for hook in hooks:
            if not isinstance(hook, Resuming):
                hook.on_train_end(logs)

    def evaluate(self, x: Any = None, *args: Any, **kwargs: Any) -> Any:
        """The validation loss. It takes no data."""
        if not isinstance(x, tf.data.Dataset | None):
            raise ValueError("The model draws its own data. Leave out `x`.")
        return super().evaluate(_ticks(), *args, **kwargs)


def callback_list(given: Any) -> list[keras.callbacks.Callback]:
    """Returns the argument `callbacks` as a list, or raises."""
    if isinstance(given, keras.callbacks.CallbackList):
        return list(given.callbacks)
    given = [given] if isinstance(given, keras.callbacks.Callback) else list(given or [])
    for callback in given:
        if not isinstance(callback, keras.callbacks.Callback):
            raise TypeError(f"`callbacks` must hold Keras callbacks, got {callback!r}.")
    return given


def _for_this_worker(given: Any, chief: bool) -> list[keras.callbacks.Callback]:
    """On a cluster only the chief's callbacks write files."""
    names = ("CSVLogger", "TensorBoard", "ModelCheckpoint", "OrbaxCheckpoint")
    writers = tuple(getattr(keras.callbacks, n) for n in names if hasattr(keras.callbacks, n))
    return [
        Resuming(callback) if isinstance(callback, keras.callbacks.BackupAndRestore) else callback
        for callback in callback_list(given)
        if chief or not isinstance(callback, writers)
    ]


def _ticks() -> tf.data.Dataset:
    """Keras's loops want a dataset. This one is never read."""
    options = tf.data.Options()
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.OFF
    return tf.data.Dataset.from_tensors(tf.zeros((1, 1))).with_options(options)
