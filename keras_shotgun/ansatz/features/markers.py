"""Which unknown of a system is meant, where the network sees only projections of x."""

from keras_shotgun.ansatz.features.base import Evidence, Feature, Finding
from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Tensor


class Markers(Feature):
    """In a system, tells the network which unknown is meant."""

    standardised = False

    def detect(self, evidence: Evidence) -> Finding | None:
        return Finding() if evidence.inputs.equation.unknowns else None

    def columns(self, inputs: Inputs, numbers: Tensor, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        assert inputs.equation.unknowns
        return 2 * inputs.equation.unknowns.markers(x) - 1
