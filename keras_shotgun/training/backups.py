"""Resuming under `BackupAndRestore`, where the weights alone say how far the fit had come."""

import contextlib
import json
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import keras
import tensorflow as tf

from keras_shotgun.basics import files
from keras_shotgun.basics.keras_private import BACKUP_METADATA, BACKUP_OLDER, BACKUP_WEIGHTS
from keras_shotgun.basics.workers import is_chief
from keras_shotgun.io.archive import stored_findings
from keras_shotgun.pilot.fingerprint import differences
from keras_shotgun.training.request import FitRequest, set_rates
from keras_shotgun.training.rounds import FitRecord
from keras_shotgun.training.saving import HEADER


class Resuming(keras.callbacks.Callback):
    """Stands in for the user's callback. On a cluster, only the chief lets that write."""

    def __init__(self, backup: keras.callbacks.BackupAndRestore) -> None:
        super().__init__()
        self._backup, self._folder = backup, str(backup.backup_dir)

    def on_train_begin(self, logs: Any = None) -> None:
        model = self.model
        self._writes = is_chief(model.distribute_strategy)
        self._backup.set_model(model)
        self._backup.set_params(self.params)
        latest, metadata = (f"{self._folder}/{name}" for name in (BACKUP_WEIGHTS, BACKUP_METADATA))
        if tf.io.gfile.exists(latest):
            with tempfile.TemporaryDirectory() as scratch:
                whole = Path(scratch, BACKUP_WEIGHTS)
                header = _first_whole([latest, latest + BACKUP_OLDER], whole)
                if header:  # another equation may need a network of another shape
                    stored = stored_findings(whole, header["statistics"])
                    _refuse(differences(model.equation, stored))
                asked = FitRequest(**header["asked"]) if header else None
                self._restore(whole, asked, latest, metadata)
        elif self._writes:
            _remove_if_damaged(metadata)
            self._backup.on_train_begin(logs)

    def _restore(self, whole: Path, before: FitRequest | None, latest: str, metadata: str) -> None:
        model, asked = self.model, self.model.request()
        seed, record = int(model.seed.numpy()), model.record
        if before:
            _refuse(
                ["steps, tolerance or time_limit"] * (asked.extent != before.extent)
                + asked.changed_settings(before)
                + ["optimizer"] * (asked.optimizer != before.optimizer)
            )
        if self._writes:
            with files.replacing(latest) as scratch:
                shutil.copy(whole, scratch)
            _remove_if_damaged(metadata)
            self._backup.on_train_begin()
        else:
            model.load_weights(whole)
        changed = differences(model.equation, model.findings)
        if not before:  # format 2 knew one round only
            _, first, last = model.progress.numpy().tolist()
            model.record = FitRecord(first, last - first)
        if (
            model.record.start != record.start
            or model.settings.steps not in (None, model.record.budget)
            and not before
        ):
            changed.append("steps")
        if model.settings.random_state is not None and int(model.seed.numpy()) != seed:
            changed.append("random_state")
        _refuse(changed)
        # A callback may have lowered the backup's rate, so that stays unless another is asked.
        if asked.rates != before.rates if before else model.settings.learning_rate:
            set_rates(model.optimizer, asked.rates)

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        if self._writes:
            self._backup.on_train_batch_end(batch, logs)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if self._writes:
            self._backup.on_epoch_end(epoch, logs)

    def on_train_end(self, logs: Any = None) -> None:
        if self._writes:
            self._backup.on_train_end(logs)


def _first_whole(paths: Sequence[str], copy: Path) -> dict[str, Any] | None:
    """Copies the first file that opens, and returns its header if it has one."""
    for path in filter(tf.io.gfile.exists, paths):
        tf.io.gfile.copy(path, str(copy), overwrite=True)
        with contextlib.suppress(OSError, KeyError), h5py.File(copy) as file:
            header = file["vars"].get(HEADER)
            return None if header is None else json.loads(header[()].tobytes())
    raise ValueError(f"The backup {paths[0]} is damaged. Delete its folder to start afresh.")


def _remove_if_damaged(metadata: str) -> None:
    """Keras writes this file in place, so a crash can cut it short."""
    if tf.io.gfile.exists(metadata):
        with files.local_copy(metadata) as local:
            content = local.read_bytes()
        try:
            json.loads(content)["epoch"]
        except (ValueError, KeyError, TypeError):
            tf.io.gfile.remove(metadata)


def _refuse(changed: Sequence[str]) -> None:
    if changed:
        raise ValueError(
            f"The backup is of another fit: it differs in {', '.join(changed)}. Repeat that fit's "
            "settings, of which only the learning rate and `memory_limit` may change, or give "
            "BackupAndRestore an empty `backup_dir`."
        )
