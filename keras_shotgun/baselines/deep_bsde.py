"""The Deep BSDE method."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn, cast

import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.features import FEATURES
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.base_solver import Solver
from keras_shotgun.baselines.base import BaselineModel
from keras_shotgun.baselines.start_values import StartValues
from keras_shotgun.basics import Array, Stream, Tensor, arguments
from keras_shotgun.basics.randomness import CHECK_STEP
from keras_shotgun.error.fit_error import FitError
from keras_shotgun.evaluation.prediction import query_points
from keras_shotgun.exceptions import START_ONLY
from keras_shotgun.findings import TINY
from keras_shotgun.pilot.survey import Requests
from keras_shotgun.problem import State
from keras_shotgun.problem.operator import backward_change
from keras_shotgun.settings import Settings
from keras_shotgun.training.blocks import Block
from keras_shotgun.training.memory import rows_in_memory


@dataclass(kw_only=True, eq=False, repr=False)
class DeepBSDESettings(Settings):
    """The settings of `DeepBSDESolver`."""

    path_steps: int = 20

    def _plain_values(self) -> dict[str, Any]:
        arguments.whole_number("path_steps", self.path_steps, minimum=2)
        for name in ("network", "terminal_form", "terminal_gradient", "tolerance"):
            if getattr(self, name) != getattr(Settings, name):
                raise ValueError(f"Deep BSDE has no network for u, so `{name}` cannot be set.")
        return super()._plain_values()


@keras.saving.register_keras_serializable("keras_shotgun")
class DeepBSDEModel(BaselineModel):
    """Carries u forward along each path, and matches it to g at the horizon."""

    _settings_class = DeepBSDESettings

    def _blocks(self, stream: Stream) -> list[Block]:
        y, g = self.ends(stream)
        return [Block("terminal", tf.transpose((y - g) / self.solution.scale))]

    def ends(self, stream: Stream) -> tuple[Tensor, Tensor]:
        """Y and g at the end of each path."""
        equation, solution, stepper = self.equation, self.solution, self.sampler.stepper
        zeros = tf.zeros_like(stream.keys, self.dtype)
        dt = zeros + equation.horizon / self._time_steps

        def advance(state: State, index: Tensor) -> tuple[Tensor, Tensor]:
            dw = stepper.increment(stream.fork(index), dt)
            x = tf.stop_gradient(stepper.step(state, dt, dw))
            return x, state.u + backward_change(equation, state, dt, x - state.x)

        def step(reached: tuple[Tensor, Tensor], leg: tuple[Tensor, Any]) -> tuple[Tensor, Tensor]:
            (x, y), (index, kernels) = reached, leg
            t, x = tf.cast(index, self.dtype) * dt, tf.stop_gradient(x)
            return advance(State(t, x, y, solution.later_gradient(t, x, kernels)), index)

        start = solution.state(zeros, zeros + equation.pde.x0, True)[0]
        legs = tf.range(1, self._time_steps), [w.value for w in solution.network.weights]
        x, y = tf.foldl(step, legs, advance(start, tf.constant(0)))
        return y, equation.terminal(tf.stop_gradient(x))

    def test_ends(self) -> tuple[Array, Array]:
        paths = tf.range(min(rows_in_memory(self, 2), 256))
        y, g = self.ends(Stream.start(0, CHECK_STEP, paths))
        return y.numpy().astype(float), g.numpy().astype(float)

    def _measure_error(self) -> FitError:
        """At x0 alone. The scatter of Y_N - g is mostly the steps' noise, harmless to Y_0."""
        (y, g), pde = self.test_ends(), self.equation.pde
        start = float(
            self.solution.call(*(np.asarray(a, self.dtype) for a in ([[0]], [pde.x0])))[0, 0]
        )
        bias, noise = abs(np.mean(g - y)), np.std(g - y) / len(g) ** 0.5
        relative = (
            max(bias, noise) * pde._restored_slope(start) / (abs(pde._restored(start)) + TINY)
        )
        variation = max(np.std(np.append(g, start)), 0.01 * abs(start), TINY)
        return FitError(float(relative), float(max(bias - 2 * noise, 0) / variation))

    @property
    def _time_steps(self) -> int:
        return int(self.settings.path_steps * self.plan.substeps)

    def _survey(self, starts: Array | None, requests: Requests) -> Inputs:
        if starts is not None:
            raise ValueError(f"Leave out `X`. {START_ONLY}")
        if self.equation.ranges:
            raise ValueError(f"`pde` has `parameters`. {START_ONLY}")
        # Its stack of sub-networks has no profiles.
        return super()._survey(starts, replace(requests, network="gated", features=tuple(FEATURES)))

    def _make_solution(self, inputs: Inputs, seed: int) -> Any:
        return StartValues(inputs, seed, self._time_steps)

    def rows_per_path(self) -> int:
        return 2 * self._time_steps


@dataclass(eq=False, repr=False)
class DeepBSDESolver(Solver, DeepBSDESettings):
    """u and grad u at (0, x0) alone, by shooting the backward equation at its terminal value.

    Y_0 and Z_0 are trainable, and each later Z_n comes from a sub-network of its own. With
    Y_n+1 = Y_n + source Δt + Z_n . sigma ΔW, the loss is (Y_N - g(X_N))². At the true solution it
    is O(Δt), with N = `path_steps` x `substeps`. Paths start at `x0`, whatever the `spread`. Han,
    Jentzen and E, "Solving high-dimensional partial differential equations using deep learning"
    (2018). The settings are `ShotgunSolver`'s, less those of shots, `network` and the terminal's.
    """

    _model_class = DeepBSDEModel

    def estimate(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError(f"`estimate` needs u along whole paths. {START_ONLY}")

    def score(self, X: Any = None, y: Any = None) -> float:
        """Minus the root mean square of Y_N - g(X_N): higher is better."""
        query_points(self._model, X, None)
        model = cast(DeepBSDEModel, self.model_)
        return -float(np.sqrt(np.mean(np.subtract(*model.test_ends()) ** 2)))
