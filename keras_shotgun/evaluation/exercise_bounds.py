"""The estimate with early exercise: the policy's value from below, and a dual bound from above."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from keras_shotgun.basics import Array
from keras_shotgun.evaluation import newton
from keras_shotgun.evaluation.estimate import Estimate
from keras_shotgun.evaluation.moments import Moments
from keras_shotgun.evaluation.stopped import StoppedCorrector
from keras_shotgun.training.path_model import PathModel

_CELLS = 256


class ExerciseCorrector(StoppedCorrector):
    def __init__(self, model: PathModel) -> None:
        super().__init__(model)
        self.batch = min(self.batch, 512)

    def _cells(self) -> int:
        """Stopping only at nodes lowers one bound, and noise under a maximum raises the other."""
        return max(super()._cells(), _CELLS if self.model.equation.timed else _CELLS // 4)

    def default_paths(self, points: int) -> int:
        most = 2048 if self.directions > 4 else 4096
        return max(min(max(2**18 // self.model.equation.dim, 2048), most) // points, 1)

    def _with_longer_steps(self, run: Any, number: int, values: Array) -> list[Array]:
        """Longer steps would show the bounds drift apart, which is no bias."""
        return [values, values]

    def _run(self, *args: Any) -> newton.Walk:
        walk = super()._run(*args)
        self._surplus.add(self._last.surplus)
        return walk

    def correct(self, *args: Any) -> Estimate:
        self._surplus = surplus = Moments()
        found = super().correct(*args)
        if not surplus.count:
            return found
        return replace(found, above=found.above + surplus.mean + 1.96 * surplus.error)
