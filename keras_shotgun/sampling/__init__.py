"""Where training looks: one path stepper, the samplers over it, and the shots."""

from __future__ import annotations

from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDEAdapter
from keras_shotgun.sampling.paths import PathSampler
from keras_shotgun.sampling.region import RegionSampler
from keras_shotgun.sampling.sampler import Sampler
from keras_shotgun.sampling.scouts import ScoutSampler


def sampler_class(equation: PDEAdapter, plan: Plan) -> type[Sampler]:
    if not equation.has_paths:
        return RegionSampler
    return ScoutSampler if plan.steering else PathSampler
