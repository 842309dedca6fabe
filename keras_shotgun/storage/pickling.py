"""Networks and optimizers in a pickle, with the user's own classes that Keras would not find."""

from __future__ import annotations

import pickle
from dataclasses import dataclass
from typing import Any

import keras

from keras_shotgun.networks.plain import custom_objects, weights_of
from keras_shotgun.storage.optimizers import Blueprint


@dataclass(frozen=True)
class Packed:
    classes: dict[str, Any]
    network: bytes
    optimizer: Blueprint | str

    @classmethod
    def of(cls, network: Any, optimizer: Any) -> Packed:
        if isinstance(optimizer, keras.optimizers.Optimizer):
            optimizer = Blueprint.of(optimizer, weights_of(network))
        return cls(custom_objects(network), pickle.dumps(network), optimizer)

    def scope(self) -> Any:
        return keras.saving.custom_object_scope(self.classes)

    def unpacked(self) -> dict[str, Any]:
        with self.scope():
            network, optimizer = pickle.loads(self.network), self.optimizer
        if isinstance(optimizer, Blueprint):
            optimizer = optimizer.build(weights_of(network))
        return {"network": network, "optimizer": optimizer}
