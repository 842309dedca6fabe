"""Keeps pickled values in the user's cache folder, for later processes.

An entry is found only by the very code and libraries that wrote it, and carries a checksum. One
that is missing, stale or damaged is simply worked out again, and so is everything if the folder
cannot be written.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import sys
import tempfile
from pathlib import Path
from typing import Any

import keras
import numpy as np
import platformdirs
import scipy
import tensorflow as tf

FOLDER_VARIABLE, LIMIT_VARIABLE = "KERAS_SHOTGUN_CACHE_DIR", "KERAS_SHOTGUN_CACHE_MB"
# A fit writes a few megabytes, so this holds the last hundred or so.
_DEFAULT_MEGABYTES = 512
# Only files with this suffix are ever deleted, since the folder may be any that the user names.
_SUFFIX = ".shotgun-cache"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _hash_of_code() -> bytes:
    """Returns a hash of the package's source and of the versions of what it runs on."""
    versions = [module.__version__ for module in (tf, keras, np, scipy)]
    found = hashlib.sha256(repr([*versions, sys.version, platform.machine()]).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        found.update(path.read_bytes())
    return found.digest()


# It is taken at import, because an upgrade may replace the files while this process runs.
_CODE = _hash_of_code()


def size_limit() -> float:
    """Returns the most bytes that the entries may take. Zero switches the cache off."""
    given = os.environ.get(LIMIT_VARIABLE) or str(_DEFAULT_MEGABYTES)
    with contextlib.suppress(ValueError):
        if (megabytes := float(given)) >= 0:
            return megabytes * 2**20
    raise ValueError(
        f"The environment variable {LIMIT_VARIABLE} must be a number of megabytes, or 0 to switch "
        f"the cache off; got {given!r}."
    )


def _path(key: str) -> Path:
    folder = os.environ.get(FOLDER_VARIABLE) or platformdirs.user_cache_dir("keras-shotgun", False)
    return Path(folder).expanduser() / (hashlib.sha256(_CODE + key.encode()).hexdigest() + _SUFFIX)


def _checksum(path: Path, content: bytes) -> bytes:
    """The name counts too, so that one entry copied over another is not taken for it."""
    return hashlib.sha256(path.name.encode() + content).digest()


def read(key: str) -> Any:
    """Returns the value that was written under `key`, or None."""
    if not size_limit():
        return None
    try:
        with (path := _path(key)).open("rb") as file:
            # Unpickling runs code, so another user's file is never trusted.
            if hasattr(os, "getuid") and os.fstat(file.fileno()).st_uid != os.getuid():
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    if checksum != _checksum(path, content):
        return None
    with contextlib.suppress(OSError):
        path.touch()  # the least recently used entries are deleted first
    return pickle.loads(content)


def write(key: str, value: Any) -> None:
    """Stores `value` in a file that only this user can read, and keeps the folder to its limit."""
    path, limit = _path(key), size_limit()
    if not limit or len(content := pickle.dumps(value)) > limit:
        return
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        _make_room(path.parent, limit - len(content) - _CHECKSUM_BYTES)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=_SUFFIX, delete=False) as file:
            file.write(_checksum(path, content) + content)
        os.replace(file.name, path)


def _make_room(folder: Path, allowed: float) -> None:
    """Deletes the least recently used entries, until the rest take no more than `allowed` bytes."""
    entries = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}")]
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        if (allowed := allowed - status.st_size) < 0:
            path.unlink(missing_ok=True)
