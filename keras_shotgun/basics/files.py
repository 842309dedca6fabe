"""Writing files so that a failure leaves the old one whole, on any of TensorFlow's file systems."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tensorflow as tf

SCRATCH_PREFIX = ".partial-"
# What TensorFlow Serving's users add to a SavedModel. A new export keeps it.
SERVING_EXTRAS = "assets.extra"
_SAVED_MODEL = {"saved_model.pb", "fingerprint.pb", "variables", "assets", "debug", SERVING_EXTRAS}


def is_url(path: Any) -> bool:
    return "://" in os.fspath(path)


def resolved(path: Any) -> str:
    return os.fspath(path).rstrip("/") if is_url(path) else str(Path(path).expanduser().resolve())


def writable(name: str, path: Any, suffix: str | None = None, directory: bool = False) -> str:
    """Checks an output path, so that it can be refused before any work is done."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f"`{name}` must be a path, got {path!r}.")
    target = resolved(path)
    if suffix and not target.endswith(suffix):
        raise ValueError(f"`{name}` must end in {suffix}, got {os.fspath(path)!r}.")
    with _file_system(name, path):
        is_folder = tf.io.gfile.isdir(target)
        entries = {e.strip("/") for e in tf.io.gfile.listdir(target)} if is_folder else set()
        is_file = not is_folder and tf.io.gfile.exists(target)
    if is_folder and not directory:
        raise ValueError(f"`{name}` is a folder, {target}. Add a file name.")
    foreign = (
        entries - _SAVED_MODEL or entries - {SERVING_EXTRAS} and "saved_model.pb" not in entries
    )
    if directory and (is_file or foreign):
        raise ValueError(
            f"`{name}` would replace {target}, which holds something other than a "
            "SavedModel. Choose a new or empty folder."
        )
    if not is_url(target):
        existing = next(parent for parent in Path(target).parents if parent.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise ValueError(f"`{name}` cannot be written: {existing} is not a writable folder.")
    return target


@contextlib.contextmanager
def _file_system(name: str, path: Any) -> Iterator[None]:
    """TensorFlow's errors, as those that callers expect of files."""
    scheme, marked, _ = os.fspath(path).partition("://")
    if marked and scheme not in tf.io.gfile.get_registered_schemes():
        raise ValueError(
            f"`{name}` is on {scheme}://, for which TensorFlow has no file system here. Import a "
            "package that adds it, such as tensorflow-io, or use a local path."
        )
    try:
        yield
    except tf.errors.OpError as error:
        kind = FileNotFoundError if isinstance(error, tf.errors.NotFoundError) else OSError
        raise kind(f"{os.fspath(path)}: {error.message}") from error


@contextlib.contextmanager
def local_copy(path: Any) -> Iterator[Path]:
    """A file on this machine with the content of `path`."""
    if not is_url(path):
        yield Path(path).expanduser()
        return
    with tempfile.TemporaryDirectory() as folder:
        with _file_system("path", path):
            tf.io.gfile.copy(path, str(copied := Path(folder, path.rsplit("/", 1)[1])))
        yield copied


@contextlib.contextmanager
def replacing(target: Any) -> Iterator[Path]:
    """A local scratch path that becomes `target` if the block ends well."""
    parent = None if is_url(target) else Path(target).parent
    if parent:
        parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=SCRATCH_PREFIX, dir=parent))
    try:
        written = scratch / Path(target).name
        yield written
        if parent:
            _move(written, Path(target))
        else:
            with _file_system("path", target):
                _upload(written, target)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _move(written: Path, target: Path) -> None:
    # Without this, a power cut could keep the new name and lose the content.
    for part in (*written.rglob("*"), written):
        _sync(part)
    if target.is_dir():
        # A rename cannot replace a folder, so the old one steps aside first.
        aside = target.rename(written.with_name(f"{target.name}.old"))
        try:
            written.rename(target)
        except OSError:
            aside.rename(target)
            raise
    else:
        written.replace(target)
    _sync(target.parent)


def _sync(path: Path) -> None:
    if path.is_file():
        with path.open("rb+") as file:
            os.fsync(file.fileno())
        return
    with contextlib.suppress(OSError):  # Windows and some mounts cannot sync a folder
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _upload(written: Path, target: str) -> None:
    """File by file, as object stores cannot swap folders. Readers wait for a SavedModel's graph."""
    if written.is_dir():
        for part in sorted(written.iterdir(), key=lambda part: part.name == "saved_model.pb"):
            _upload(part, f"{target}/{part.name}")
        return
    folder, name = target.rsplit("/", 1)
    if not folder.endswith(":/"):
        tf.io.gfile.makedirs(folder)
    tf.io.gfile.copy(str(written), partial := f"{folder}/{SCRATCH_PREFIX}{name}", overwrite=True)
    tf.io.gfile.rename(partial, target, overwrite=True)
