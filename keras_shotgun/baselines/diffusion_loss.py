"""The diffusion loss."""

import math
from dataclasses import dataclass, replace
from typing import Any

import keras
import tensorflow as tf

from keras_shotgun.base_solver import Solver
from keras_shotgun.baselines.base import BaselineModel
from keras_shotgun.basics import Stream, arguments
from keras_shotgun.pilot.survey import Requests
from keras_shotgun.settings import Settings
from keras_shotgun.training.blocks import Block

_SEGMENTS_IN_HORIZON = 20


@dataclass(kw_only=True, eq=False, repr=False)
class DiffusionLossSettings(Settings):
    """The settings of the diffusion loss."""

    paths: int | None = 16
    segment_length: float | None = None
    segment_steps: int = 60

    def _plain_values(self) -> dict[str, Any]:
        values = super()._plain_values()
        values["segment_steps"] = arguments.whole_number("segment_steps", self.segment_steps)
        if (length := self.segment_length) is not None:
            values["segment_length"] = arguments.positive_number("segment_length", length)
        return values


@keras.saving.register_keras_serializable("keras_shotgun")
class DiffusionLossModel(BaselineModel):
    """Matches u to Itô's formula over short segments of paths."""

    _settings_class = DiffusionLossSettings

    def _blocks(self, stream: Stream) -> list[Block]:
        settings, horizon = self.settings, self.equation.horizon
        length = settings.segment_length or horizon / _SEGMENTS_IN_HORIZON
        dt = length / settings.segment_steps
        starts = self.sampler.one_each(stream, self.plan.boundary_layer)
        ticks = tf.range(settings.segment_steps + 1, dtype=self.dtype)[:, None, None]
        times = tf.minimum(starts.t + dt * ticks, horizon)
        substeps = math.ceil(self.plan.substeps * settings.path_steps * dt / horizon)
        fine = replace(self.sampler.stepper, substeps=substeps)
        segments = fine.simulate(self.solution.call, times, stream.fork(2), starts.x)
        gaps = tf.reduce_sum(self._mismatches(times, segments)[0], axis=0) * (horizon / length)
        return self._with_conditions(gaps[None], starts)

    def _requests(self) -> Requests:
        length, horizon = self.settings.segment_length, self.equation.horizon
        if length and horizon and length > horizon:
            raise ValueError(
                f"`segment_length` must not exceed the horizon, {horizon}; got {length}."
            )
        return super()._requests()

    def rows_per_path(self) -> int:
        return int(2 * self.settings.segment_steps + self.settings.path_steps + 8)


@dataclass(eq=False, repr=False)
class DiffusionLossSolver(Solver, DiffusionLossSettings):
    """One network, held to the integral of the backward equation over short segments.

    Each coarse path starts one segment [s, s + τ], cut off at the horizon. The loss is

        (T / τ)² (u(s + τ, X) - u(s, X) - ∫ source dt - ∫ grad u . sigma dW)²

    plus the terminal mismatch. For a given τ it is O(Δt) at the true solution. A short τ makes it
    a PINN's loss, and τ = T a BSDE method's. Nüsken and Richter, "Interpolating between BSDEs and
    PINNs" (2023).

    Args:
        segment_length: τ, in the equation's time units. Default: T / 20.
        segment_steps: Euler steps in a segment, τ / Δt.

    The other settings are `ShotgunSolver`'s, less those of shots.
    """

    _model_class = DiffusionLossModel
