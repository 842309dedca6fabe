"""SDE matching."""

from dataclasses import dataclass

import keras
import tensorflow as tf

from keras_shotgun.base_solver import Solver
from keras_shotgun.baselines.base import BaselineModel
from keras_shotgun.basics import Stream
from keras_shotgun.settings import Settings
from keras_shotgun.training.blocks import Block


@dataclass(kw_only=True, eq=False, repr=False)
class SDEMatchingSettings(Settings):
    """The settings of SDE matching."""

    paths: int | None = 32
    path_steps: int = 40


@keras.saving.register_keras_serializable("keras_shotgun")
class SDEMatchingModel(BaselineModel):
    """Matches u to the backward equation's solution, summed from the start of each path."""

    _settings_class = SDEMatchingSettings

    def _blocks(self, stream: Stream) -> list[Block]:
        mismatches, terminal = self._whole_paths(stream)
        interior = Block("interior", tf.cumsum(mismatches, axis=0), 1 / mismatches.shape[0])
        return [interior, *terminal]

    def rows_per_path(self) -> int:
        return int(2 * (self.settings.path_steps + 2))


@dataclass(eq=False, repr=False)
class SDEMatchingSolver(Solver, SDEMatchingSettings):
    """One network, matched to the Y that the backward equation accumulates from the start.

    With Y = u(t, X), Z = grad u(t, X) and Ŷ_n = Y_0 + Σ_k<n (source Δt + Z_k . sigma ΔW),
    the loss is

        mean_n (Y_n - Ŷ_n)² + (Y_N - g)² + |Z_N - grad g|².

    At the true solution it is O(Δt), with Δt = T / `path_steps`: half order in Y. Zhang and Cai,
    "FBSDE based neural network algorithms for high-dimensional quasilinear parabolic PDEs"
    (2022), scheme 2. The settings are `ShotgunSolver`'s, less those of shots.
    """

    _model_class = SDEMatchingModel
