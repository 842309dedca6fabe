"""Where training looks: one path stepper, the samplers over it, and the shots."""

from keras_shotgun.paths.coarse import PathSampler
from keras_shotgun.paths.region import RegionSampler
from keras_shotgun.paths.sampler import Sampler
from keras_shotgun.paths.steered import SteeredSampler
from keras_shotgun.paths.tube import TubeSampler
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDEAdapter


def sampler_class(equation: PDEAdapter, plan: Plan) -> type[Sampler]:
    """Returns the kind of sampler that draws this equation's training points."""
    if not equation.has_paths:
        return RegionSampler
    if equation.quadratic:
        return TubeSampler
    return SteeredSampler if plan.steering else PathSampler
