"""Networks and optimizers in a pickle, with the user's own classes that Keras would not find."""

from __future__ import annotations

import pickle
from dataclasses import dataclass
from typing import Any

import keras

from keras_shotgun.ansatz.plain import custom_objects, weights_of
from keras_shotgun.io.optimizers import OptimizerSpec


@dataclass(frozen=True)
class Packed:
    """A user's network and optimizer, in a form that can be pickled."""

    classes: dict[str, Any]
    network: bytes
    optimizer: OptimizerSpec | str

    @classmethod
    def of(cls, network: Any, optimizer: Any) -> Packed:
        if isinstance(optimizer, keras.optimizers.Optimizer):
            optimizer = OptimizerSpec.of(optimizer, weights_of(network))
        return cls(custom_objects(network), pickle.dumps(network), optimizer)

    def scope(self) -> Any:
        return keras.saving.custom_object_scope(self.classes)

    def unpacked(self) -> dict[str, Any]:
        with self.scope():
            network, optimizer = pickle.loads(self.network), self.optimizer
        if isinstance(optimizer, OptimizerSpec):
            optimizer = optimizer.build(weights_of(network))
        return {"network": network, "optimizer": optimizer}
