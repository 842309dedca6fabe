"""What every method's `keras.Model` shares: the pilot, the solution, and the gradient step."""

from __future__ import annotations

import contextlib
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun import arguments, files, loop, model_config
from keras_shotgun.arguments import Array, Tensor
from keras_shotgun.networks import add_array
from keras_shotgun.paths import Dynamics
from keras_shotgun.pdes.base import PDE
from keras_shotgun.pdes.equation import Equation
from keras_shotgun.pilot.survey import survey
from keras_shotgun.plan import Plan
from keras_shotgun.randomness import Stream
from keras_shotgun.settings import Settings
from keras_shotgun.soap import Soap
from keras_shotgun.solution import Solution
from keras_shotgun.tracing import full_precision, traced

_VALIDATION_SEED = 2**32 - 1


class PathModel(keras.Model):
    """A model that draws its own data. A method defines `_path_loss` and `_rows_per_path`."""

    _settings_class: ClassVar[type[Settings]] = Settings

    def __init__(
        self, pde: PDE, *, starts: Any = None, _saved: Any = None, **settings: Any
    ) -> None:
        if (backend := keras.backend.backend()) != "tensorflow":
            raise RuntimeError(f"Keras is using {backend}. Set KERAS_BACKEND=tensorflow.")
        checked = self._settings_class(**settings).checked()
        super().__init__(dtype=checked.dtype)
        self.settings: Any = checked
        self.equation = Equation(pde, checked.dtype)
        with full_precision():
            plan, statistics = _saved or self._survey(self.checked_starts(starts))
        self.plan: Plan = plan
        seed = secrets.randbits(32) if checked.random_state is None else checked.random_state
        self.solution = self._make_solution(statistics, seed)
        self.seed = add_array(self, "seed", np.array(seed, np.int64), False)
        # The next step, and the first and last of the current fit.
        self.progress = add_array(self, "progress", np.array([0, 0, self.plan.steps]), False)
        # What each path hands on to the next step.
        carried = np.full((self.plan.paths, self._carried_width()), -1.0)
        self.carried: Any = add_array(self, "carried", carried, False) if carried.size else None
        self._chunk = self._chunk_size()
        self.built = True

    # What a method defines.

    def _path_loss(self, stream: Stream, carried: Tensor) -> tuple[Tensor, Tensor]:
        """The mean loss of one path for each row of `stream`, and what those paths hand on."""
        raise NotImplementedError

    def _rows_per_path(self) -> int:
        """How many times one path calls the network."""
        raise NotImplementedError

    def _validation_loss(self, stream: Stream) -> Tensor:
        return self._path_loss(stream, None)[0]

    def _survey(self, starts: Array | None) -> tuple[Plan, dict[str, Array]]:
        return survey(self.equation, self.settings, starts)

    def _make_solution(self, statistics: Mapping[str, Array], seed: int) -> Any:
        return Solution(self.equation, self.plan, statistics, self.settings.network, seed)

    def _carried_width(self) -> int:
        return 0

    # The step.

    def train_step(self, data: Any) -> dict[str, Tensor]:
        """Simulates fresh paths, and descends the gradient of their loss. Ignores `data`."""
        context = tf.distribute.get_replica_context()
        replica = tf.cast(context.replica_id_in_sync_group, tf.int32)
        loss, gradients, carried = self._replica_gradients(replica)
        if context.num_replicas_in_sync > 1:
            loss, carried = context.all_reduce("SUM", [loss, carried])
        self.optimizer.apply(gradients, self.trainable_variables)
        if self.carried is not None:
            self.carried.assign(carried)
        self.progress.assign(self.progress.value + tf.constant([1, 0, 0], tf.int64))
        return {"loss": loss}

    def _gradients(self, replica: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
        """This replica's share of the step. Paths are numbered, so the split changes nothing."""
        chunks = self.plan.paths // self.distribute_strategy.num_replicas_in_sync // self._chunk
        variables = [variable.value for variable in self.trainable_variables]
        nothing = tf.zeros(self.carried.shape if self.carried is not None else (1,), self.dtype)

        def share(chunk: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
            paths = (replica * chunks + chunk) * self._chunk + tf.range(self._chunk)
            stream = Stream.start(self.seed.value, self.progress[0], paths)
            carried = None if self.carried is None else tf.gather(self.carried.value, paths)
            with tf.GradientTape() as tape:
                loss, carried = self._path_loss(stream, carried)
                loss *= self._chunk / self.plan.paths
            gradients = tape.gradient(loss, variables, unconnected_gradients="zero")
            if carried is None:
                carried = nothing
            elif self._chunk < self.plan.paths:
                carried = tf.tensor_scatter_nd_update(nothing, paths[:, None], carried)
            return loss, [tf.convert_to_tensor(part) for part in gradients], carried

        zeros = tf.zeros((), self.dtype), [tf.zeros(v.shape, v.dtype) for v in variables], nothing
        return loop.summed_over_chunks(share, chunks, zeros)

    def test_step(self, data: Any) -> dict[str, Tensor]:
        """The loss on the fixed batch of points and shots numbered `data`."""
        paths = tf.range(min(max(self._chunk // 4, 1), 16))
        return {"loss": self._validation_loss(Stream.start(_VALIDATION_SEED, data, paths))}

    def call(self, inputs: tuple[Tensor, Tensor]) -> Tensor:
        """u at `inputs` = (t, x), with shapes (n, 1) and (n, dim): shape (n, 1)."""
        t, x = inputs
        return self.solution.reported(tf.reshape(t, (-1, 1)), x)

    @property
    def dynamics(self) -> Dynamics:
        statistics = self.solution.features.statistics
        positive = statistics["positive"] > 0 if "positive" in statistics else None
        starts, box = statistics.get("starts"), statistics["box"]
        return Dynamics(self.equation, positive, starts, self.plan.substeps, box)

    @property
    def _matches_gradient(self) -> bool:
        return bool(self.settings.terminal_gradient) and self.plan.terminal != "discontinuous"

    @property
    def _residual_unit(self) -> Tensor:
        """The factor that makes a residual dimensionless."""
        return self.plan.time_scale / self.solution.scale if self.plan.scaling else 1.0

    # Keras's training interface.

    def compile(
        self,
        optimizer: Any = None,
        *,
        jit_compile: bool | str = True,
        run_eagerly: bool = False,
        steps_per_execution: int = loop.STEPS_PER_CALL,
    ) -> None:
        """As in Keras, with the loss built in, XLA on, and the settings' optimizer by default."""
        strategy = self.distribute_strategy
        jit = bool(jit_compile) and not run_eagerly
        self._replica_gradients = self._gradients
        if jit and self._distribute_strategy is not None:
            # XLA cannot hold a collective, so only the loss and its gradients are compiled.
            jit = False
            self._replica_gradients = traced(self._gradients, jit_compile=True)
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

    # Saving.

    def save(
        self, filepath: Any, overwrite: bool = True, zipped: Any = None, **kwargs: Any
    ) -> None:
        """As in Keras, but a crash during a local checkpoint leaves the last one whole."""
        plain = overwrite and zipped is not False and str(filepath).endswith(".keras")
        _write(super().save, filepath, plain, overwrite, zipped, **kwargs)

    def save_weights(
        self, filepath: Any, overwrite: bool = True, max_shard_size: float | None = None
    ) -> None:
        """As in Keras, but a crash in the middle of a local backup leaves the last one whole."""
        plain = overwrite and not max_shard_size
        _write(super().save_weights, filepath, plain, overwrite, max_shard_size)

    def get_config(self) -> dict[str, Any]:
        return model_config.describe(self)

    @classmethod
    def from_config(cls, config: dict[str, Any], pde: PDE | None = None) -> PathModel:
        pde, settings, plan, statistics = model_config.unpack(config, pde)
        return cls(pde, _saved=(plan, statistics), **settings)

    # Checks.

    def checked_starts(self, starts: Any) -> Array | None:
        if starts is None:
            return None
        if self.equation.domain is not None:
            raise ValueError("`X` gives start points, but an equation on a `domain` has no paths.")
        starts = arguments.points("X", starts, self.equation.dim)
        if not len(starts):
            raise ValueError("`X` has no rows. Pass start points, or None for `x0`.")
        return starts.astype(self.equation.dtype)

    def _chunk_size(self) -> int:
        """The most paths that fit in memory at once and divide a replica's share."""
        replicas = self.distribute_strategy.num_replicas_in_sync
        if self.plan.paths % replicas:
            raise ValueError(
                f"`paths` ({self.plan.paths}) is shared by {replicas} replicas: make it a multiple."
            )
        needed, limit = self._rows_per_path() * self._bytes_per_row(), self.settings.memory_limit
        if needed > limit:
            raise ValueError(
                f"One path needs about {needed / 2**20:,.1f} MiB, and `memory_limit` is "
                f"{limit / 2**20:,.1f} MiB. Raise it, or lower `path_steps` or any `shots`."
            )
        share = self.plan.paths // replicas
        return next(n for n in range(min(share, limit // needed), 0, -1) if share % n == 0)

    def rows_in_memory(self, calls: int) -> int:
        """How many points an evaluation may hold, if each calls the network `calls` times."""
        return max(min(self.settings.memory_limit, 2**28) // (calls * self._bytes_per_row()), 2)

    def _bytes_per_row(self) -> int:
        """A generous estimate of what one call of the network holds, with its gradients."""
        units = sum(v.shape[-1] for v in self.trainable_variables if len(v.shape) > 1)
        width = max(self.equation.dim, self.equation.noise_dim)
        return np.dtype(self.dtype).itemsize * (8 * width + 6 * units)


def _write(save: Callable[..., Any], path: Any, plain: bool, *args: Any, **kwargs: Any) -> None:
    """Calls one of Keras's savers. A `plain` local file is replaced only by a whole new one."""
    local = plain and "://" not in str(path)
    with files.replacing(Path(path)) if local else contextlib.nullcontext(path) as target:
        loop.outside_strategy(save, target, *args, **kwargs)


def _ticks() -> tf.data.Dataset:
    """Keras's loops want a dataset. This one is never read."""
    options = tf.data.Options()
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.OFF
    return tf.data.Dataset.from_tensors(tf.zeros((1, 1))).with_options(options)
