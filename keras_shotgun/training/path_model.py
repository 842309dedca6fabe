"""What every method's `keras.Model` shares: the pilot, the solution, and the gradient step."""

import functools
import hashlib
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.basics import Array, Stream, Tensor, arguments, column_names, full_precision
from keras_shotgun.basics.keras_private import untrack
from keras_shotgun.basics.randomness import CHECK_STEP
from keras_shotgun.basics.tracing import without_rewrites
from keras_shotgun.basics.weights import add_array
from keras_shotgun.error.fit_error import ErrorEstimator, FitError
from keras_shotgun.findings import Findings
from keras_shotgun.io.model_config import shapes_of
from keras_shotgun.paths import sampler_class
from keras_shotgun.paths.sampler import Sampler
from keras_shotgun.pilot.definition_checks import check_definition
from keras_shotgun.pilot.refusals import statement_refusals
from keras_shotgun.pilot.survey import Requests, survey
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDE, adapted
from keras_shotgun.problem.digest import digest_of, equation_digest
from keras_shotgun.settings import Settings
from keras_shotgun.training.blocks import Block, total_loss
from keras_shotgun.training.fitting import Fitting
from keras_shotgun.training.gauss_newton import GaussNewton
from keras_shotgun.training.growth import EarlierShapes
from keras_shotgun.training.memory import check_dimension, chunk_size, rows_in_memory
from keras_shotgun.training.request import optimizer_spec_for
from keras_shotgun.training.reuse import cached
from keras_shotgun.training.rounds import FitRecord
from keras_shotgun.training.saving import Saving

_VALIDATION_SEED = 2**32 - 1
# After so many steps, a fit that has no solution to find shows it.
_SETTLED = 400


class PathModel(Fitting, Saving):
    """A model that draws its own data. A method defines `_blocks` and `_rows_per_path`."""

    _settings_class: ClassVar[type[Settings]] = Settings

    def __init__(
        self, pde: PDE, *, starts: Any = None, _saved: Inputs | None = None, **settings: Any
    ) -> None:
        if (backend := keras.backend.backend()) != "tensorflow":
            raise RuntimeError(f"Keras is using {backend}. Set KERAS_BACKEND=tensorflow.")
        checked = self._settings_class(**settings).checked()
        super().__init__(dtype=checked.dtype)
        self.settings: Any = checked
        self.equation = adapted(pde, checked.dtype)
        self.optimizer_spec = optimizer_spec_for(checked)
        self._is_distributed = tf.distribute.has_strategy()
        self._awaits_weights = _saved is not None
        began = time.monotonic()
        requests = None if _saved else self._requests()
        if requests:
            rows = (checked.path_steps + 1) * (2 * requests.shots + 1)
            check_dimension(self.equation.dim, rows, checked)
        self.column_names: tuple[str, ...] | None = None
        if requests:
            inputs = self._first_inputs(pde, starts, requests)
            is_column = np.ndim(starts) == 1 and self.equation.stated.dim == 1
            self.column_names = None if is_column else column_names.names_of(starts)
        else:
            assert _saved
            self._read_equation()
            inputs = replace(_saved, equation=self.equation)
        self._pilot_seconds = time.monotonic() - began
        self.record, self.earlier_shapes = FitRecord(), EarlierShapes()
        object.__setattr__(self, "carried", {})  # Keras would track a dict, and try to save it
        if (seed := checked.random_state) is None:
            # As in scikit-learn. `keras.utils.set_random_seed` seeds this generator too.
            seed = int(np.random.randint(2**32, dtype=np.int64))
        self.seed = add_array(self, "seed", np.array(seed, np.int64), False)
        # The next step, and the first and last of the current fit.
        self.progress = add_array(self, "progress", np.array([0, 0, inputs.plan.steps]), False)
        self._assemble(inputs, seed)
        self.built = True

    def _read_equation(self) -> None:
        check_definition(self.equation)
        self.equation = self.equation.frozen()

    def _first_inputs(self, pde: PDE, starts: Any, requests: Requests) -> Inputs:
        """Checks and studies the equation, in float64 if float32 would round its state away."""
        refusals = statement_refusals(pde)
        try:
            self._read_equation()
        except (TypeError, ValueError) as error:
            if refusals:  # which are then the likelier cause
                raise type(error)(refusals[0]) from error
            raise
        inputs = self._survey(self.checked_starts(starts), requests)
        has_own_network = isinstance(self.settings.network, keras.Layer)
        if inputs.plan.needs_float64 and self.dtype == "float32" and not has_own_network:
            self.settings, self.dtype_policy = replace(self.settings, dtype="float64"), "float64"
            self.equation = adapted(pde, "float64")
            return self._first_inputs(pde, starts, requests)
        return replace(inputs, plan=replace(inputs.plan, refusals=refusals + inputs.plan.refusals))

    def _assemble(self, inputs: Inputs, seed: int) -> None:
        self.plan = inputs.plan
        self.memory: Any = None
        self.solution = self._make_solution(inputs, seed)
        self.equation = self.solution.inputs.equation  # now with its terms' state
        if width := self.sampler.memory_width:
            self.memory = add_array(self, "memory", np.full((self.plan.paths, width), -1.0), False)
        self._chunk = chunk_size(self)
        self._estimator: ErrorEstimator | None = None
        self._gauss_newton: GaussNewton | None = None
        self._measured: dict[str, FitError] = {}

    def _reshape(self, saved: Inputs) -> None:
        """Takes the plan of some weights about to be loaded, but for what the settings fix."""
        chosen = [name for name in ("paths", "substeps") if getattr(self.settings, name)]
        plan = replace(
            saved.plan, **{name: getattr(self.plan, name) for name in ("steps", *chosen)}
        )
        if plan == self.plan and shapes_of(saved.findings) == shapes_of(self.findings):
            return
        if plan.network == "user" != self.plan.network:
            raise ValueError("These weights are of a user's network. Pass it as `network=`.")
        optimizer = self.compiled and self.current_optimizer()
        for part in (self.solution, self.memory):
            untrack(self, part)
        with self.distribute_strategy.scope():
            self._assemble(replace(saved, plan=plan), int(self.seed.numpy()))
            if optimizer:
                self.recompile(optimizer)

    # What a method defines.

    def _blocks(self, stream: Stream, memory: Tensor) -> tuple[list[Block], Tensor]:
        """Returns the residuals of one path for each row of `stream`, and the paths' memory."""
        raise NotImplementedError

    def _rows_per_path(self) -> int:
        """How many times one path calls the network."""
        raise NotImplementedError

    def _validation_loss(self, stream: Stream) -> Tensor:
        return total_loss(self._blocks(stream, None)[0])

    def _requests(self) -> Requests:
        """Returns the method's options for the pilot. Raises if it cannot solve the equation."""
        return Requests()

    @full_precision()
    def _survey(self, starts: Array | None, requests: Requests) -> Inputs:
        lengths = self.settings.steps, self.settings.has_goal
        key = self._digest(starts, requests, lengths)

        def study() -> tuple[Plan, Findings]:
            found = survey(self.equation, self.settings, starts, requests)
            return found.plan, found.findings

        return Inputs(self.equation, *cached(key, study))

    @property
    def _is_standard(self) -> bool:
        """Whether the step and the network are the package's own, on one replica."""
        is_ours = type(self).__module__.startswith("keras_shotgun.") and not self._is_distributed
        is_patched = bool({"train_step", "test_step"} & vars(self).keys())
        return is_ours and not (is_patched or isinstance(self.settings.network, keras.Layer))

    @property
    def may_use_gauss_newton(self) -> bool:
        """Whether the user has left the choice of the optimizer to the fit."""
        is_free = self.settings.optimizer == "auto" and not self._has_own_optimizer
        is_plain = self._is_standard and self.plan.network_options and not self.run_eagerly
        return bool(is_free and is_plain and self._requests().adaptive)

    @property
    def gauss_newton(self) -> GaussNewton:
        self._gauss_newton = self._gauss_newton or GaussNewton(self)
        return self._gauss_newton

    def _digest(self, *further: Any) -> str | None:
        """Returns a hash of the problem; None if the model holds other code of the user's."""
        if not self._is_standard:
            return None
        equation = equation_digest(self.equation)
        return equation and digest_of(
            equation, type(self).__name__, self.request().settings, *further
        )

    def _shape_digest(self) -> str | None:
        """Returns a hash of all that a traced step depends on."""
        findings = {name: np.asarray(part) for name, part in self.findings.arrays().items()}
        return self._digest(
            replace(self.plan, most_steps=0), findings, self._chunk, self.may_use_gauss_newton
        )

    def shot_noise(self) -> float:
        """The variance that shots add to a residual, over its mean square."""
        return 0.0

    @property
    def _error_estimator(self) -> ErrorEstimator:
        rows = functools.partial(rows_in_memory, self)
        self._estimator = self._estimator or ErrorEstimator(self.solution, self.sampler, rows)
        return self._estimator

    def prepare_checks(self) -> None:
        """Traces what `val_loss` and `error_` will run. It may go on beside training."""
        self.make_test_function()
        self.test_function(None)
        if not self.solution.start_only:
            with without_rewrites(at_all=False):
                self._error_estimator.prepare()

    def _measure_error(self) -> FitError:
        # About a twentieth of the work of training, and less than that of a very long one.
        # Least squares counts for a first round, and the taps' shots make each point dearer.
        steps = max(int(self.progress.numpy()[0]), 2000 * bool(self.plan.profile_degrees))
        work = min(steps, (6000 * steps) ** 0.5) * self.plan.paths * 1.2
        # Gauss-Newton's network is small, and its decisions rest on errors that noise would hide.
        work *= 5 if self.plan.start_steps else 1
        with without_rewrites(at_all=bool(self.plan.start_steps)):
            return self._error_estimator.measure(work / (1 + self.plan.tap_shots / 32))

    def check_fit(self) -> None:
        """Raises if a term finds that the problem has no solution."""
        if self.equation.effects and self.progress.numpy()[0] >= _SETTLED:
            points = self.sampler.draw(Stream.start(0, CHECK_STEP, tf.range(16)))
            with full_precision():
                for effect in self.equation.effects:
                    effect.check_fit(self.solution, points.t, points.x)

    def _make_solution(self, inputs: Inputs, seed: int) -> Any:
        return Solution(inputs, self.settings.network, seed)

    def measured_error(self) -> FitError:
        """Returns the fit's error, which is measured once for each state of the weights."""
        values = b"".join(weight.numpy().tobytes() for weight in self.solution.weights)
        if (state := hashlib.sha256(values).hexdigest()) not in self._measured:
            # The state before stays too, since a trial that does not help goes back to it.
            self._measured = dict([*self._measured.items()][-1:]) | {state: self._measure_error()}
        return self._measured[state]

    def agreed_error(self) -> FitError:
        return FitError(*map(self.agreed, self.measured_error()))

    def agreed(self, value: float) -> float:
        """Returns the mean of a value over the workers, which must all decide alike."""
        if not self._is_distributed:
            return float(value)
        each = self.distribute_strategy.run(lambda: tf.constant(value, "float64"))
        return float(self.distribute_strategy.reduce("MEAN", each, None))

    # The step.

    def train_step(self, data: Any) -> dict[str, Tensor]:
        """Descends the loss of the method's `_blocks`, on fresh paths. Ignores `data`."""
        context = tf.distribute.get_replica_context()
        replica = tf.cast(context.replica_id_in_sync_group, tf.int32)
        loss, gradients, memory = self._gradients(replica)
        if context.num_replicas_in_sync > 1:
            loss, memory, *gradients = context.all_reduce("SUM", [loss, memory, *gradients])
            # Keras clips on each replica and then adds them up, so the first hands in the total.
            gradients = [part * tf.cast(replica == 0, part.dtype) for part in gradients]
        if self.plan.start_steps and self.may_use_gauss_newton:
            # A wild first policy can overflow. Gauss-Newton reports any fault that lasts.
            is_sound = tf.math.is_finite(tf.linalg.global_norm([loss, memory, *gradients]))
            loss, *gradients = (tf.where(is_sound, part, 0) for part in (loss, *gradients))
            memory = tf.where(is_sound, memory, -1)  # steered paths start again
        self.optimizer.apply(gradients, self.trainable_variables)
        if self.memory is not None:
            self.memory.assign(memory)
        self.progress.assign(self.progress.value + tf.constant([1, 0, 0], tf.int64))
        return {"loss": loss}

    def test_step(self, data: Any) -> dict[str, Tensor]:
        """The loss on the fixed batch of points and shots numbered `data`."""
        paths = tf.range(min(max(self._chunk // 4, 1), 16))
        loss = self._validation_loss(Stream.start(_VALIDATION_SEED, data, paths))
        return {"loss": loss + self._penalty()}

    def validation_loss(self, test_step: Callable[[Tensor], dict[str, Tensor]]) -> float:
        """Returns `val_loss`. Shots would hide the small residuals that Gauss-Newton leaves."""
        if self.plan.start_steps and self.may_use_gauss_newton:
            return self.gauss_newton.validation_loss(_VALIDATION_SEED)
        with full_precision(), without_rewrites(at_all=False):
            return float(np.mean([float(test_step(tf.constant(k))["loss"]) for k in range(4)]))

    def _penalty(self) -> Tensor:
        """Returns the loss of the regularizers on the weights of a user's network."""
        weights = [weight for weight in self.trainable_weights if weight.regularizer is not None]
        return sum(tf.cast(weight.regularizer(weight), self.dtype) for weight in weights)

    def call(self, inputs: tuple[Tensor, Tensor]) -> Tensor:
        """u at `inputs` = (t, x), with shapes (n, 1) and (n, dim): shape (n, 1).

        Any `parameters` are further columns of x, in their order. A system gives (n, k).
        """
        t, x = self.equation.users_time(tf.reshape(inputs[0], (-1, 1))), inputs[1]
        if unknowns := self.equation.unknowns:
            return unknowns.values(self.solution.reported, t, unknowns.with_room(x))
        return self.solution.reported(t, x)

    @property
    def findings(self) -> Findings:
        return self.solution.inputs.findings

    @property
    def sampler(self) -> Sampler:
        kind, steps = sampler_class(self.equation, self.plan), self.settings.path_steps
        return kind(self.equation, self.plan, self.findings, self.solution.call, steps, self.memory)

    @property
    def _matches_gradient(self) -> bool:
        return bool(self.settings.terminal_gradient) and self.plan.terminal != "discontinuous"

    def checked_starts(self, starts: Any) -> Array | None:
        if starts is None:
            return None
        if not self.equation.has_paths:
            raise ValueError("`X` gives start points, but an equation on a `domain` has no paths.")
        column_names.check_names(starts, self.column_names, self.equation.stated.dim)
        starts = arguments.points("X", starts, self.equation.stated.dim)
        if not len(starts):
            raise ValueError("`X` has no rows. Pass start points, or None for `x0`.")
        rest = self.equation.pde.x0[starts.shape[1] :]  # each path draws its own parameters
        starts = np.hstack([starts, np.tile(rest.astype(starts.dtype), (len(starts), 1))])
        return starts.astype(self.equation.dtype)
