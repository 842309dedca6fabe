"""What every method's `keras.Model` shares: the pilot, the solution, and its error."""

import functools
import hashlib
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.pooled.solution import solution_for
from keras_shotgun.ansatz.solution import Policy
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
from keras_shotgun.problem.digest import digest_of, equation_digest, replaceable_numbers
from keras_shotgun.settings import Settings
from keras_shotgun.training.fitting import Fitting
from keras_shotgun.training.memory import check_dimension, chunk_size, rows_in_memory
from keras_shotgun.training.record import FitRecord
from keras_shotgun.training.request import optimizer_spec_for
from keras_shotgun.training.reuse import cached
from keras_shotgun.training.saving import Saving

VALIDATION_SEED = 2**32 - 1
# After so many steps, a fit that has no solution to find shows it.
_SETTLED = 400
_Part = TypeVar("_Part")


class PathModel(Fitting, Saving):
    """A model that draws its own data. A subclass defines `train_step`, and what its loss needs."""

    _settings_class: ClassVar[type[Settings]] = Settings
    is_second_order = False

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
        self.is_distributed = tf.distribute.has_strategy()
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
        self.record = FitRecord()
        for name in ("fit_state", "earlier_shapes", "graphs", "stated_numbers"):
            object.__setattr__(self, name, {})  # Keras would track a dict, and try to save it
        if self.is_standard:  # no other model shares its programs
            for name, value in replaceable_numbers(self.equation).items():
                self.stated_numbers[name] = tf.Variable(value.astype(self.dtype), trainable=False)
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
        self.chunk = chunk_size(self)
        object.__setattr__(self, "_parts", {})
        self._measured: dict[str, FitError] = {}

    def _for_this_shape(self, name: str, make: Callable[[], _Part]) -> _Part:
        """Returns `make()`, which is kept until the model takes another shape."""
        if name not in self._parts:
            self._parts[name] = make()
        return self._parts[name]

    def reshape(self, saved: Inputs) -> None:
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

    def rows_per_path(self) -> int:
        """How many times one path calls the network."""
        raise NotImplementedError

    def _validation_loss(self, stream: Stream) -> Tensor:
        raise NotImplementedError

    def _requests(self) -> Requests:
        """Returns the method's options for the pilot. Raises if it cannot solve the equation."""
        return Requests()

    @full_precision()
    def _survey(self, starts: Array | None, requests: Requests) -> Inputs:
        lengths = self.settings.steps, self.settings.has_goal
        key = self._digest(replaceable_numbers(self.equation), starts, requests, lengths)

        def study() -> tuple[Plan, Findings]:
            found = survey(self.equation, self.settings, starts, requests)
            return found.plan, found.findings

        return Inputs(self.equation, *cached(key, study))

    @property
    def is_standard(self) -> bool:
        """Whether the step and the network are the package's own, on one replica."""
        is_ours = type(self).__module__.startswith("keras_shotgun.") and not self.is_distributed
        is_patched = bool({"train_step", "test_step"} & vars(self).keys())
        return is_ours and not (is_patched or isinstance(self.settings.network, keras.Layer))

    @property
    def may_use_gauss_newton(self) -> bool:
        return False

    @property
    def uses_gauss_newton(self) -> bool:
        """Whether Gauss-Newton trains the network that the model has now."""
        return self.plan.is_for_gauss_newton and self.may_use_gauss_newton

    def _digest(self, *further: Any) -> str | None:
        """Returns a hash of the problem; None if the model holds other code of the user's."""
        if not self.is_standard:
            return None
        equation = equation_digest(self.equation)
        return equation and digest_of(
            equation, type(self).__name__, self.request().settings, *further
        )

    def _shape_digest(self) -> str | None:
        """Returns a hash of all that a traced step depends on, but for the `stated_numbers`."""
        findings: Any = shapes_of(self.findings)  # whose values are variables too
        if self.solution.profiles is not None:  # their bases are worked out from those values
            findings = {name: np.asarray(part) for name, part in self.findings.arrays().items()}
        start = self.equation.pde.x0 if self.solution.start_only else None
        return self._digest(
            replace(self.plan, most_steps=0), findings, start, self.chunk, self.uses_gauss_newton
        )

    def shot_noise(self) -> float:
        """The variance that shots add to a residual, over its mean square."""
        return 0.0

    @property
    def _error_estimator(self) -> ErrorEstimator:
        rows = functools.partial(rows_in_memory, self)
        return self._for_this_shape(
            "error", lambda: ErrorEstimator(self.solution, self.sampler, rows, self.graph)
        )

    def prepare_checks(self) -> None:
        """Traces what `val_loss` and `error_` will run. It may go on beside training."""
        self.current_val_loss()
        if not self.solution.start_only:
            with without_rewrites(at_all=False):
                self._error_estimator.prepare()

    def _measure_error(self) -> FitError:
        with without_rewrites(at_all=self.plan.is_for_gauss_newton):
            return self._error_estimator.measure(self._work_of_check())

    def error_at(self, t: Array, x: Array) -> FitError:
        """Returns the error over some states, at the solver's times and with all its columns."""
        with without_rewrites(at_all=self.plan.is_for_gauss_newton):
            return self._error_estimator.measure_at(t, x, self._work_of_check())

    def _work_of_check(self) -> float:
        # About a twentieth of the work of training, and less than that of a very long one.
        # Least squares counts for a first round, and the taps' shots add to each point.
        steps = max(int(self.progress.numpy()[0]), 2000 * bool(self.plan.profile_degrees))
        work = min(steps, (6000 * steps) ** 0.5) * self.plan.paths
        # Gauss-Newton's network is small, and its decisions rest on errors that noise would hide.
        work *= 5 if self.plan.is_for_gauss_newton and not self.plan.is_pooled else 1
        return work / (1 + self.plan.tap_shots / 32)

    def check_fit(self) -> None:
        """Raises if a term finds that the problem has no solution."""
        if (policies := self.equation.playing(Policy)) and self.progress.numpy()[0] >= _SETTLED:
            points = self.sampler.draw(Stream.start(0, CHECK_STEP, tf.range(16)))
            with full_precision():
                for policy in policies:
                    policy.check_fit(self.solution, points.t, points.x)

    def _make_solution(self, inputs: Inputs, seed: int) -> Any:
        return solution_for(inputs, self.settings.network, seed)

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
        if not self.is_distributed:
            return float(value)
        each = self.distribute_strategy.run(lambda: tf.constant(value, "float64"))
        return float(self.distribute_strategy.reduce("MEAN", each, None))

    def test_step(self, data: Any) -> dict[str, Tensor]:
        """The loss on the fixed batch of points and shots numbered `data`."""
        paths = tf.range(min(max(self.chunk // 4, 1), 16))
        loss = self._validation_loss(Stream.start(VALIDATION_SEED, data, paths))
        return {"loss": loss + self.regularization_loss()}

    def validation_loss(self, test_step: Callable[[Tensor], dict[str, Tensor]]) -> float:
        """Returns `val_loss`: the mean of `test_step` over four fixed batches."""
        with full_precision(), without_rewrites(at_all=False):
            return float(np.mean([float(test_step(tf.constant(k))["loss"]) for k in range(4)]))

    def regularization_loss(self) -> Tensor:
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
