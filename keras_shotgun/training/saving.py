"""Keras's savers and loaders, for a model whose shape is decided by the pilot."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_shotgun.basics import files
from keras_shotgun.basics.workers import outside_strategy
from keras_shotgun.legacy import formats
from keras_shotgun.problem import PDE, PDEAdapter
from keras_shotgun.storage import model_config

_HEADER = "header"


class Saving(keras.Model):
    # True between `from_config` and the loading of the same file's weights.
    _awaits_weights: bool

    def save(
        self, filepath: Any, overwrite: bool = True, zipped: Any = None, **kwargs: Any
    ) -> None:
        """As in Keras, but a crash during a local checkpoint leaves the last one whole."""
        plain = overwrite and zipped is not False and str(filepath).endswith(".keras")
        _write(super().save, filepath, plain, overwrite, zipped, **kwargs)

    def save_weights(
        self, filepath: Any, overwrite: bool = True, max_shard_size: float | None = None
    ) -> None:
        """As in Keras, but a crash in the middle of a local backup leaves the last one whole."""
        plain = overwrite and not max_shard_size
        _write(super().save_weights, filepath, plain, overwrite, max_shard_size)

    def save_own_variables(self, store: Any) -> None:
        """With the plan, so that a file of weights alone opens whatever the defaults are then."""
        super().save_own_variables(store)
        store[_HEADER] = np.frombuffer(json.dumps(model_config.header(self)).encode(), np.uint8)

    def load_own_variables(self, store: Any) -> None:
        """Keras calls this before it loads any layer, so the model can take the file's shape."""
        names = list(store.keys())
        if _HEADER in names:
            header = json.loads(np.asarray(store[_HEADER]).tobytes())
            self._reshape(model_config.unpack_inputs(formats.upgraded(header), self.equation))
        elif not self._awaits_weights:
            self._reshape(formats.inputs_of_bare_weights(self))
        self._awaits_weights = False
        super().load_own_variables({name: store[name] for name in names if name != _HEADER})

    def get_config(self) -> dict[str, Any]:
        return model_config.describe(self)

    @classmethod
    def from_config(cls, config: dict[str, Any], pde: PDE | None = None) -> Any:
        config = formats.upgraded(config)
        pde, settings = model_config.unpack(config, pde)
        inputs = model_config.unpack_inputs(config, PDEAdapter(pde, settings["dtype"]))
        return cls(pde, _saved=inputs, **settings)


def _write(save: Callable[..., Any], path: Any, plain: bool, *args: Any, **kwargs: Any) -> None:
    """Calls one of Keras's savers. A `plain` local file is replaced only by a whole new one."""
    local = plain and "://" not in str(path)
    with files.replacing(Path(path)) if local else contextlib.nullcontext(path) as target:
        outside_strategy(save, target, *args, **kwargs)
