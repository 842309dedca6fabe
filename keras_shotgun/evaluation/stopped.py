"""The corrected estimate on a domain or within barriers, where paths stop or are reflected."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array
from keras_shotgun.evaluation import newton
from keras_shotgun.evaluation.estimate import Corrector, Estimate
from keras_shotgun.gauge.error_paths import ErrorPaths, Followed
from keras_shotgun.training.memory import rows_in_memory
from keras_shotgun.training.path_model import PathModel


class StoppedCorrector(Corrector):
    # Steps that follow the path cannot share their noise, so the longer ones need as many paths.
    probe_every = 1
    _last: Followed

    def __init__(self, model: PathModel) -> None:
        super().__init__(model)
        calls = 4 * self.directions + 4
        # Between reflecting sides, paths take many times as many steps.
        most = 2048 if model.plan.absorption > 0.25 else 512
        self.batch = min(most, rows_in_memory(model, calls), max(2**17 // model.equation.dim, 32))
        self._paths = ErrorPaths(
            model.solution, model.sampler, self.directions, self._cells(), True
        )

    def _cells(self) -> int:
        return self.steps // 2

    def default_paths(self, points: int) -> int:
        return max(2 * self.batch // points, 1)

    def _run(
        self, t: Array, x: Array, key: tuple[int, int], number: int, stride: int
    ) -> newton.Walk:
        label = int(np.random.SeedSequence([*key, number, stride]).generate_state(1)[0] >> 1)
        x = np.asarray(self.model.equation.wrap(tf.constant(x[None])))
        t, x = (np.tile(part, (self.batch, 1)) for part in (t, x))
        followed = self._paths.follow(t, x, label, stride)
        if stride == 1:
            self._last = followed
        return newton.Walk(followed.errors, followed.t, followed.x, followed.weight[:, None])

    def _time_weights(self, t: Array, left: float) -> float:
        return 1.0

    def _lifetime(self, t: Array) -> float:
        return float(self._last.lifetime.mean())

    def correct(
        self,
        t: Array,
        x: Array,
        network: float,
        key: tuple[int, int],
        batches: int,
        tolerance: float | None,
        tick: Callable[[int], None],
    ) -> Estimate:
        sampler, domain = self.model.sampler, self.model.equation.domain
        if not sampler.is_alive(t[None], x[None])[0]:
            return Estimate(network, network, 0.0, 0.0, ())
        if domain and domain.knows_its_extent and domain.excludes(x[None])[0]:
            return Estimate(
                network, np.nan, np.nan, np.inf, ("the point is outside the `domain`.",)
            )
        found = super().correct(t, x, network, key, batches, tolerance, tick)
        # Paths that end in the wrong place, or not at all, miss a like share of their sums.
        roughness, unfinished = self._paths.roughness, self._last.unfinished
        missed = 2 * (roughness + unfinished) * np.abs(self._last.errors.mean(axis=1)).mean()
        tests = {
            "the sampled surface is too rough for paths. Give `Sampled` a `normal`, or use a "
            "`Barrier` in a `Box` or a `Ball`.": roughness > 0.1,
            "the paths take too long to end. Rely on `error_`.": unfinished > 0.05,
        }
        doubts = (*found.doubts, *(doubt for doubt, raised in tests.items() if raised))
        return replace(found, half_width=found.half_width + missed, doubts=doubts)
