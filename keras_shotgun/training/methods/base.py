"""What a method tells the controller, and what it does to the model."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.training.controller import Offer
from keras_shotgun.training.interfaces import TrainedModel

# The name of the snapshot of the model as the fit found it.
START = "start"


class Allowance(NamedTuple):
    """What a method may still spend: work, and training steps at their present speed."""

    work: float
    steps: float


class Method:
    """One way to solve the equation, for one fit. It keeps no state but in the model.

    Args:
        model: The model that is being fitted.
        has_time: Returns whether work that takes no training steps may go on.
    """

    name: ClassVar[str]
    # How often the error is measured at the end of a round, which a `time_limit` must allow for.
    measurements: ClassVar[int] = 1

    def __init__(self, model: TrainedModel, has_time: Callable[[], bool]) -> None:
        self.model, self.has_time = model, has_time

    def applies(self) -> bool:
        """Returns whether the fit may use it, judged by the model as the fit found it."""
        raise NotImplementedError

    def describes_model(self) -> bool:
        """Returns whether the model, as it is now, has this method's function and optimizer."""
        raise NotImplementedError

    def first_inputs(self, usual: Inputs) -> Inputs | None:
        """Returns the inputs of its first network, or None if the equation cannot have one."""
        return usual

    def most_steps(self) -> int:
        """Returns the most steps that it takes in a default fit."""
        return 0

    def suffices_below(self) -> float:
        """Returns the unexplained share below which later methods seldom improve on this one."""
        return 0.0

    def first_round(self) -> list[Offer]:
        """Returns its first round, unless what has happened so far rules it out."""
        raise NotImplementedError

    def further_rounds(self, left: Allowance) -> list[Offer]:
        """Returns the rounds that could follow its last one: as before, and refined."""
        return []

    def begin(self, offer: Offer) -> bool:
        """Readies the model for the round. Returns False if it turns out not to work."""
        raise NotImplementedError

    def end(self, offer: Offer) -> float:
        """Finishes the round, before its error is measured. Returns the work that it took."""
        return offer.work

    @property
    def is_first_round(self) -> bool:
        return not self.model.record.rounds_of(self.name)

    @property
    def is_default_fit(self) -> bool:
        return not (self.model.has_fixed_length or self.model.settings.has_goal)


def is_untrained(model: TrainedModel) -> bool:
    """Returns whether neither a step nor least squares has changed the model yet."""
    return not (model.progress.numpy()[0] or model.plan.profile_degrees)
