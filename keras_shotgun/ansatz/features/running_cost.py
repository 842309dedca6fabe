"""The part of the source that does not involve the solution, if it is smooth and varies."""

from keras_shotgun.ansatz.features.base import Evidence, Feature, Finding
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Tensor
from keras_shotgun.problem.regularity import regularity


class RunningCost(Feature):
    """The source at u = 0, if it is smooth and varies with x."""

    def detect(self, evidence: Evidence) -> Finding | None:
        def at_the_horizon(x: Tensor) -> Tensor:
            return inputs.running_cost(inputs.equation.final_times(x), x)

        inputs, ends = evidence.inputs, evidence.sample.paths[-1]
        if inputs.equation.is_logarithmic:  # the source is then relative to u
            return None
        applies = evidence.cost_slopes is not None and regularity(at_the_horizon, ends) == "smooth"
        return Finding() if applies else None

    def columns(self, inputs: Inputs, numbers: Tensor, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        return inputs.running_cost(t, x)
