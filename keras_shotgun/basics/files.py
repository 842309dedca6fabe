"""Writing files so that a failure leaves the old one whole."""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

SCRATCH_PREFIX = ".partial-"


def writable(name: str, path: Any, suffix: str | None = None, directory: bool = False) -> Path:
    """Checks an output path, so that it can be refused before any work is done."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f"`{name}` must be a path, got {path!r}.")
    target = Path(path).expanduser().resolve()
    if suffix and target.suffix != suffix:
        raise ValueError(f"`{name}` must end in {suffix}, got {os.fspath(path)!r}.")
    if target.is_dir() and not directory:
        raise ValueError(f"`{name}` is a folder, {target}. Add a file name.")
    if directory and target.exists():
        replaceable = target.is_dir() and (
            (target / "saved_model.pb").exists() or not any(target.iterdir())
        )
        if not replaceable or _foreign_entries(target):
            raise ValueError(
                f"`{name}` would replace {target}, which holds something other than a "
                "SavedModel. Choose a new or empty folder."
            )
    existing = next(parent for parent in target.parents if parent.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ValueError(f"`{name}` cannot be written: {existing} is not a writable folder.")
    return target


def _foreign_entries(folder: Path) -> set[str]:
    ours = {"saved_model.pb", "fingerprint.pb", "variables", "assets"}
    return {entry.name for entry in folder.iterdir()} - ours


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A scratch path that becomes `target` if the block ends well."""
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=SCRATCH_PREFIX, dir=target.parent))
    try:
        written = scratch / target.name
        yield written
        if target.is_dir():
            # A rename cannot replace a folder, so the old one steps aside first.
            aside = target.rename(scratch / f"{target.name}.old")
            try:
                written.rename(target)
            except OSError:
                aside.rename(target)
                raise
        else:
            written.replace(target)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
