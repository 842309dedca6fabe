"""Forward-backward stochastic neural networks."""

from dataclasses import dataclass

import keras

from keras_shotgun.base_solver import Solver
from keras_shotgun.baselines.base import BaselineModel
from keras_shotgun.basics import Stream
from keras_shotgun.settings import Settings
from keras_shotgun.training.blocks import Block


@dataclass(kw_only=True, eq=False, repr=False)
class FBSNNSettings(Settings):
    """The settings of the forward-backward stochastic network."""

    paths: int | None = 32
    path_steps: int = 40


@keras.saving.register_keras_serializable("keras_shotgun")
class FBSNNModel(BaselineModel):
    """Matches u to Euler's step of the backward equation, at each step of a path."""

    _settings_class = FBSNNSettings

    def _blocks(self, stream: Stream) -> list[Block]:
        mismatches, terminal = self._whole_paths(stream)
        return [Block("interior", mismatches), *terminal]

    def rows_per_path(self) -> int:
        return int(2 * (self.settings.path_steps + 2))


@dataclass(eq=False, repr=False)
class FBSNNSolver(Solver, FBSNNSettings):
    """One network, held to the backward equation one step at a time along whole paths.

    With Y = u(t, X) and Z = grad u(t, X), the loss is

        Σ_n (Y_n+1 - Y_n - source Δt - Z_n . sigma ΔW)² + (Y_N - g)² + |Z_N - grad g|².

    At the true solution it is O(Δt), with Δt = T / `path_steps`. Raissi, "Forward-backward
    stochastic neural networks" (2018). The settings are `ShotgunSolver`'s, less those of shots.
    """

    _model_class = FBSNNModel
