"""What the user asked of a fit, in a form that another fit can be compared with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import keras

from keras_shotgun.networks.plain import architecture, weights_of
from keras_shotgun.settings import Settings
from keras_shotgun.storage.optimizers import Blueprint, has_plain_rate, updaters
from keras_shotgun.training.soap import Soap

# These change neither the problem nor the model.
_FREE = (
    "steps",
    "tolerance",
    "time_limit",
    "learning_rate",
    "optimizer",
    "random_state",
    "memory_limit",
)


def blueprint_for(settings: Settings) -> Blueprint:
    chosen, rate = settings.optimizer, settings.learning_rate
    if chosen == "soap":
        chosen = Soap(rate or 8e-3)
    elif isinstance(chosen, str):
        chosen = type(keras.optimizers.get(chosen))(learning_rate=rate or 3e-3)
    return Blueprint.of(chosen, weights_of(settings.network))


@dataclass(frozen=True)
class Asked:
    settings: dict[str, Any]
    optimizer: str
    rates: list[float]
    extent: list[Any]

    @classmethod
    def of(cls, settings: Settings, optimizer: Blueprint, epochs: int | None = None) -> Asked:
        fixed = {name: value for name, value in settings.as_dict().items() if name not in _FREE}
        if isinstance(settings.network, keras.Layer):
            fixed["network"] = architecture(settings.network)
        return cls(
            fixed,
            optimizer.described(),
            optimizer.rates(),
            [settings.steps, settings.tolerance, settings.time_limit, epochs],
        )

    def changed_settings(self, before: Asked) -> list[str]:
        return [k for k, v in before.settings.items() if self.settings.get(k, v) != v]


def set_rates(optimizer: Any, rates: Sequence[float]) -> None:
    for updater, rate in zip(filter(has_plain_rate, updaters(optimizer)), rates, strict=False):
        updater.learning_rate = rate
