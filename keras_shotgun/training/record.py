"""The course of a fit. It is saved with the weights, so that a resumed fit decides alike."""

from dataclasses import dataclass
from typing import Any

from keras_shotgun.training.controller import Offer, Round


@dataclass(frozen=True)
class FitRecord:
    """How a fit has gone so far.

    Attributes:
        start: The count of training steps when it began.
        budget: The most steps that it may take.
        methods: The names of those that it may use, in order.
        rounds: Those that have ended.
        running: The round that has begun and not ended, if any.
        seconds: The time that it has taken. Only a `time_limit` keeps this up to date.
        exact_validation: Whether `val_loss` uses exact derivatives, in place of shots.
        finished: Whether it has ended by its own decision.
    """

    start: int = 0
    budget: int = 0
    methods: tuple[str, ...] = ()
    rounds: tuple[Round, ...] = ()
    running: Offer | None = None
    seconds: float = 0.0
    exact_validation: bool = False
    finished: bool = False

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "FitRecord":
        parts: dict[str, Any] = {
            "methods": tuple(stored.get("methods", ())),
            "rounds": tuple(Round(**fields) for fields in stored.get("rounds", ())),
            "running": Offer(**stored["running"]) if stored.get("running") else None,
        }
        return cls(**stored | parts)

    def rounds_of(self, method: str) -> list[Round]:
        return [past for past in self.rounds if past.method == method]
