"""Resuming under `BackupAndRestore`, where the weights alone say how far the fit had come."""

import contextlib
import json
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import filelock
import keras
import numpy as np
import tensorflow as tf

from keras_shotgun.basics import files
from keras_shotgun.basics.keras_private import BACKUP_METADATA, BACKUP_OLDER, BACKUP_WEIGHTS
from keras_shotgun.basics.workers import is_chief
from keras_shotgun.exceptions import OtherEquationError
from keras_shotgun.findings import Findings
from keras_shotgun.io.archive import stored_header
from keras_shotgun.training.record import FitRecord
from keras_shotgun.training.request import FitRequest, set_rates

_LOCK = "in_use.lock"
_OWN_FILES = [
    name + ending for name in (BACKUP_WEIGHTS, BACKUP_METADATA) for ending in ("", BACKUP_OLDER)
]


class Resuming(keras.callbacks.Callback):
    """Stands in for the user's callback. On a cluster, only the chief lets that write."""

    def __init__(self, backup: keras.callbacks.BackupAndRestore) -> None:
        super().__init__()
        self._backup, self._folder = backup, str(backup.backup_dir)
        self._folder_lock: filelock.BaseFileLock | None = None

    def on_train_begin(self, logs: Any = None) -> None:
        model = self.model
        self._writes = is_chief(model.distribute_strategy)
        self._backup.set_model(model)
        self._backup.set_params(self.params)
        if self._writes:
            self._claim_folder()
        latest, metadata = (f"{self._folder}/{name}" for name in (BACKUP_WEIGHTS, BACKUP_METADATA))
        if tf.io.gfile.exists(latest):
            with tempfile.TemporaryDirectory() as scratch:
                whole = Path(scratch, BACKUP_WEIGHTS)
                header = _first_whole([latest, latest + BACKUP_OLDER], whole)
                self._restore(whole, FitRequest(**header["asked"]) if header else None)
        elif self._writes:
            _remove_if_damaged(metadata)
            self._backup.on_train_begin(logs)
        model.raise_refusals()

    def _claim_folder(self) -> None:
        """The system frees the lock when a process dies, so a crash leaves none behind."""
        if files.is_url(self._folder):
            return
        Path(self._folder).mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(Path(self._folder, _LOCK), timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise ValueError(
                f"Another fit is using the backup folder {self._folder}. Give each fit that runs "
                "at the same time a `backup_dir` of its own."
            ) from None
        self._folder_lock = lock

    def close(self) -> None:
        """Frees the folder for another fit, however this one has ended."""
        if self._folder_lock is not None:
            with contextlib.suppress(OSError):  # Windows deletes it on release instead
                Path(self._folder_lock.lock_file).unlink()
            self._folder_lock.release()
            self._folder_lock = None
            _remove_if_empty(self._folder)

    def _restore(self, whole: Path, before: FitRequest | None) -> None:
        """Loads a backup, and raises if it is that of another equation or another request."""
        model, asked = self.model, self.model.request()
        seed, record, starts = int(model.seed.numpy()), model.record, _starts_of(model.findings)
        try:
            model.check_weights(whole)
            if before:
                _refuse(
                    ["steps, tolerance or time_limit"] * (asked.extent != before.extent)
                    + asked.changed_settings(before)
                    + ["optimizer"] * (asked.optimizer != before.optimizer)
                )
            self._load(whole)
        except OtherEquationError as error:
            _refuse(error.parts)
        changed = [] if np.array_equal(starts, _starts_of(model.findings)) else ["X"]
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

    def _load(self, whole: Path) -> None:
        if not self._writes:
            self.model.load_weights(whole)
            return
        with files.replacing(f"{self._folder}/{BACKUP_WEIGHTS}") as scratch:
            shutil.copy(whole, scratch)
        _remove_if_damaged(f"{self._folder}/{BACKUP_METADATA}")
        self._backup.on_train_begin()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        if self._writes:
            self._backup.on_train_batch_end(batch, logs)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if self._writes:
            self._backup.on_epoch_end(epoch, logs)

    def on_train_end(self, logs: Any = None) -> None:
        """Keras's own callback would delete the whole folder, with whatever else is in it."""
        if self._writes and self._backup.delete_checkpoint:
            remove_backup(self._folder)


def _starts_of(findings: Findings) -> np.ndarray:
    """Returns a copy of the rows of `fit(X)`, or no rows."""
    starts = findings.bounds.starts
    return np.zeros(0) if starts is None else starts.numpy()


def remove_backup(folder: str) -> None:
    """Deletes the files of a backup, and their folder if nothing else is in it."""
    for path in filter(tf.io.gfile.exists, (f"{folder}/{name}" for name in _OWN_FILES)):
        tf.io.gfile.remove(path)
    if not files.is_url(folder):
        for unfinished in Path(folder).glob(f"{files.SCRATCH_PREFIX}*/{BACKUP_WEIGHTS}"):
            shutil.rmtree(unfinished.parent)
    _remove_if_empty(folder)


def _remove_if_empty(folder: str) -> None:
    if not files.is_url(folder):
        with contextlib.suppress(OSError):
            Path(folder).rmdir()
    elif tf.io.gfile.isdir(folder) and not tf.io.gfile.listdir(folder):
        tf.io.gfile.rmtree(folder)


def _first_whole(paths: Sequence[str], copy: Path) -> dict[str, Any] | None:
    """Copies the first file that opens, and returns its header if it has one."""
    for path in filter(tf.io.gfile.exists, paths):
        tf.io.gfile.copy(path, str(copy), overwrite=True)
        with contextlib.suppress(OSError, KeyError):
            return stored_header(copy)
    raise ValueError(f"The backup {paths[0]} is damaged. Delete it to start afresh.")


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
        ) from None
