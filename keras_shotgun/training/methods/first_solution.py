"""The pilot's quadratic first solution alone, before the network has learned anything."""

from keras_shotgun.training.controller import Offer
from keras_shotgun.training.methods.base import Method, is_untrained

# Where it leaves less than this unexplained, a network beside it has seldom gained a digit.
_SUFFICIENT = 1e-3


class FirstSolution(Method):
    """Its one round takes no steps, and only has its error measured."""

    name = "Riccati"

    def applies(self) -> bool:
        model = self.model
        return self.describes_model() and is_untrained(model) and not model.has_fixed_length

    def describes_model(self) -> bool:
        model = self.model
        return bool(model.plan.first_solution) and not model.solution.network.last.numpy().any()

    def suffices_below(self) -> float:
        return _SUFFICIENT if self.is_default_fit else 0.0

    def first_round(self) -> list[Offer]:
        return [Offer(self.name, 0)]

    def begin(self, offer: Offer) -> bool:
        return True
