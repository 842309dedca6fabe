"""Keras's savers and loaders, for a model whose shape is decided by the pilot."""

import contextlib
import dataclasses
import io
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_shotgun.basics import Array, files
from keras_shotgun.basics.workers import outside_strategy
from keras_shotgun.exceptions import OtherEquationError
from keras_shotgun.findings import Findings
from keras_shotgun.io import model_config
from keras_shotgun.io.archive import HEADER, stored_findings
from keras_shotgun.legacy import formats
from keras_shotgun.pilot.fingerprint import differences
from keras_shotgun.problem import PDE, adapted
from keras_shotgun.training.record import FitRecord
from keras_shotgun.training.snapshots import undone_on_error

_FIT_STATE = "carried"  # its name in files


class Saving(keras.Model):
    """The part of a model that writes and reads its weights and its plan."""

    # True between `from_config` and the loading of the same file's weights.
    _awaits_weights: bool
    # What an unfinished fit needs besides the weights, such as those of its best round.
    fit_state: dict[str, Any]

    def save(
        self, filepath: Any, overwrite: bool = True, zipped: Any = None, **kwargs: Any
    ) -> None:
        """As in Keras, but a crash during a checkpoint leaves the last one whole."""
        plain = overwrite and zipped is not False and str(filepath).endswith(".keras")
        _write(super().save, filepath, plain, overwrite, zipped, **kwargs)

    def save_weights(
        self, filepath: Any, overwrite: bool = True, max_shard_size: float | None = None
    ) -> None:
        """As in Keras, but a crash in the middle of a backup leaves the last one whole."""
        plain = overwrite and not max_shard_size
        _write(super().save_weights, filepath, plain, overwrite, max_shard_size)

    def load_weights(self, filepath: Any, skip_mismatch: bool = False, **kwargs: Any) -> None:
        """As in Keras, but another equation's weights are refused, and change nothing."""
        sharded = str(filepath).endswith(".json")
        with contextlib.nullcontext(filepath) if sharded else files.local_copy(filepath) as local:
            if self.check_weights(Path(local)):
                super().load_weights(local, skip_mismatch, **kwargs)
                return
            with undone_on_error(self):
                super().load_weights(local, skip_mismatch, **kwargs)
                self._check_equation(self.findings)

    def check_weights(self, path: Path) -> bool:
        """Raises if a file is of another equation. Returns False if only loading it can tell."""
        if (findings := stored_findings(path)) is not None:
            self._check_equation(findings)
        return findings is not None

    def changes_since_fit(self) -> list[str]:
        """Returns the parts in which the user's equation, as it is now, is not the trained one."""
        return differences(adapted(self.equation.stated, self.dtype), self.findings)

    def _check_equation(self, findings: Findings) -> None:
        if changed := differences(self.equation, findings):
            raise OtherEquationError(changed)

    def set_weights(self, weights: Sequence[Array]) -> None:
        """As in Keras, but the count of steps stays, and weights from before a growth still fit."""
        progress = self.progress.numpy()
        shapes = tuple(map(np.shape, weights))
        if list(shapes) != [w.shape for w in self.weights] and shapes in self.earlier_shapes:
            self.reshape(self.earlier_shapes[shapes])
        super().set_weights(weights)
        self.progress.assign(progress)

    def save_own_variables(self, store: Any) -> None:
        """With the plan, so that a file of weights alone opens whatever the defaults are then."""
        super().save_own_variables(store)
        header = {
            **model_config.header(self),
            "asked": dataclasses.asdict(self.request()),
            "course": dataclasses.asdict(self.record),
        }
        store[HEADER] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        if self.fit_state and not self.record.finished:
            np.savez(content := io.BytesIO(), **self.fit_state)
            store[_FIT_STATE] = np.frombuffer(content.getvalue(), np.uint8)

    def load_own_variables(self, store: Any) -> None:
        """Keras calls this before it loads any layer, so the model can take the file's shape."""
        names = list(store.keys())
        if HEADER in names:
            header = json.loads(np.asarray(store[HEADER]).tobytes())
            header = formats.upgraded(header)
            self.reshape(model_config.unpack_inputs(header, self.equation))
            self.record = FitRecord.from_dict(header["course"])
        elif not self._awaits_weights:
            self.reshape(formats.inputs_of_bare_weights(self))
        self._awaits_weights = False
        self.fit_state.clear()
        if _FIT_STATE in names:
            stored = np.load(io.BytesIO(np.asarray(store[_FIT_STATE]).tobytes()))
            self.fit_state.update(formats.upgraded_fit_state(stored))
        own = [name for name in names if name not in (HEADER, _FIT_STATE)]
        super().load_own_variables({name: store[name] for name in own})

    def get_config(self) -> dict[str, Any]:
        return model_config.describe(self, self.column_names)

    @classmethod
    def from_config(
        cls, config: dict[str, Any], pde: PDE | None = None, optimizer: Any = None
    ) -> Any:
        config = formats.upgraded(config)
        pde, settings = model_config.unpack(config, pde, optimizer)
        inputs = model_config.unpack_inputs(config, adapted(pde, settings["dtype"]))
        model = cls(pde, _saved=inputs, **settings)
        model.column_names = tuple(config.get("column_names") or ()) or None
        return model


def _write(save: Callable[..., Any], path: Any, plain: bool, *args: Any, **kwargs: Any) -> None:
    """Calls one of Keras's savers. A `plain` file is replaced only by a whole new one."""
    plain = plain and not str(path).startswith("hf://")  # Keras's own route to the model hub
    with contextlib.ExitStack() as stack:
        if plain:
            path = stack.enter_context(files.replacing(files.writable("filepath", path)))
        outside_strategy(save, path, *args, **kwargs)
