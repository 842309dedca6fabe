"""What the user asked of a fit, in a form that another fit can be compared with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import keras

from keras_shotgun.ansatz.plain import architecture, weights_of
from keras_shotgun.io.optimizers import OptimizerSpec, has_plain_rate, inner_optimizers
from keras_shotgun.settings import Settings
from keras_shotgun.training.soap import Soap

# These change neither the problem nor the model.
_LENGTHS = ("steps", "tolerance", "time_limit")
_FREE = (*_LENGTHS, "learning_rate", "optimizer", "random_state", "memory_limit")


def optimizer_spec_for(settings: Settings) -> OptimizerSpec:
    """Returns the optimizer that the settings ask for, with its default rate if none is set."""
    chosen, rate = settings.optimizer, settings.learning_rate
    if chosen in ("auto", "soap"):
        chosen = Soap(rate or 8e-3)
    elif isinstance(chosen, str):
        chosen = type(keras.optimizers.get(chosen))(learning_rate=rate or 3e-3)
    return OptimizerSpec.of(chosen, weights_of(settings.network))


@dataclass(frozen=True)
class FitRequest:
    """What a fit was asked to do. A backup or a warm start is compared with it."""

    settings: dict[str, Any]
    optimizer: str
    rates: list[float]
    extent: list[Any]

    @classmethod
    def of(
        cls, settings: Settings, optimizer: OptimizerSpec, epochs: int | None = None
    ) -> FitRequest:
        fixed = {name: value for name, value in settings.as_dict().items() if name not in _FREE}
        if isinstance(settings.network, keras.Layer):
            fixed["network"] = architecture(settings.network)
        extent = [*(getattr(settings, name) for name in _LENGTHS), epochs]
        return cls(fixed, optimizer.described(), optimizer.rates(), extent)

    def changed_settings(self, before: FitRequest) -> list[str]:
        return [k for k, v in before.settings.items() if self.settings.get(k, v) != v]


def set_rates(optimizer: Any, rates: Sequence[float]) -> None:
    """Sets the learning rates of an optimizer's parts, but for those with a schedule."""
    for updater, rate in zip(
        filter(has_plain_rate, inner_optimizers(optimizer)), rates, strict=False
    ):
        updater.learning_rate = rate
