"""Writing files so that a failure leaves the old one whole, on any of TensorFlow's file systems."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import tensorflow as tf

SCRATCH_PREFIX = ".partial-"


def is_url(path: Any) -> bool:
    """Returns whether the path names a file system such as `gs://`."""
    return "://" in os.fspath(path)


def resolved(path: Any) -> str:
    """Returns one spelling for each place, so that two paths can be compared."""
    return os.fspath(path).rstrip("/") if is_url(path) else str(Path(path).expanduser().resolve())


def writable(name: str, path: Any, suffix: str | None = None, directory: bool = False) -> str:
    """Checks an output path, so that it can be refused before any work is done.

    What is there already must be a plain file, or with `directory` a folder.
    """
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f"`{name}` must be a path, got {path!r}.")
    target = resolved(path)
    if suffix and not target.endswith(suffix):
        raise ValueError(f"`{name}` must end in {suffix}, got {os.fspath(path)!r}.")
    with _file_system(name, path):
        exists, is_folder = tf.io.gfile.exists(target), tf.io.gfile.isdir(target)
    if is_folder and not directory:
        raise ValueError(f"`{name}` is a folder, {target}. Add a file name.")
    if exists and directory and not is_folder:
        raise ValueError(f"`{name}` is a file, {target}. Choose a new or empty folder.")
    if not is_url(target):
        _check_local(name, Path(path).expanduser(), Path(target))
    return target


def _check_local(name: str, given: Path, target: Path) -> None:
    if given.exists() and not (given.is_file() or given.is_dir()):
        raise ValueError(f"`{name}` is a pipe or a device, {given}. Name a plain file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"`{name}` is read-only, {target}. Choose another name.")
    existing = next(parent for parent in target.parents if parent.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ValueError(f"`{name}` cannot be written: {existing} is not a writable folder.")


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
    with replacing_together([target]) as (written,):
        yield written


@contextlib.contextmanager
def replacing_together(targets: Sequence[Any]) -> Iterator[list[Path]]:
    """As `replacing`, for several targets. On a local disk, all are replaced or none is."""
    with contextlib.ExitStack() as stack:
        written = [stack.enter_context(_scratch_for(target)) for target in targets]
        yield written
        if is_url(targets[0]):
            for new, target in zip(written, targets, strict=True):
                with _file_system("path", target):
                    _upload(new, target)
        else:
            _move(written, [Path(target) for target in targets])


@contextlib.contextmanager
def _scratch_for(target: Any) -> Iterator[Path]:
    """A path in a private folder beside `target`, so that a rename can put it in place."""
    parent = None if is_url(target) else Path(target).parent
    if parent:
        parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=SCRATCH_PREFIX, dir=parent))
    try:
        yield scratch / Path(target).name
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _move(written: Sequence[Path], targets: Sequence[Path]) -> None:
    """Puts all the written files in the places of their targets, or else none of them."""
    pairs = list(zip(written, targets, strict=True))
    for new, target in pairs:
        if target.is_dir() and not new.is_dir():
            raise IsADirectoryError(f"{target} is a folder, and a file cannot take its place.")
        for part in (*new.rglob("*"), new):
            _sync(part)  # without this, a power cut could keep the new name and lose the content
            _copy_permissions(target / part.relative_to(new), part)
    try:
        for new, target in pairs:
            if target.is_dir():  # a rename cannot replace a folder, so the old one steps aside
                target.rename(_aside(new))
                new.rename(target)
            else:
                if target.exists() and len(pairs) > 1:
                    shutil.copy2(target, _aside(new))
                new.replace(target)
    except BaseException:  # Ctrl-C too
        if any(new.exists() for new in written):
            _move_back(pairs)
        raise
    _sync(targets[0].parent)


def _aside(new: Path) -> Path:
    return new.with_name(f"{new.name}.old")


def _move_back(pairs: Sequence[tuple[Path, Path]]) -> None:
    """Undoes a `_move` that has put only some of the new files in place."""
    for new, target in pairs:
        is_moved = not new.exists()
        if is_moved:
            target.rename(new)
        if _aside(new).exists() and not target.exists():
            _aside(new).rename(target)


def _copy_permissions(old: Path, new: Path) -> None:
    """A private file stays private, as it would if it were written in place."""
    if not old.exists():
        return
    if hasattr(os, "chown"):
        with contextlib.suppress(PermissionError):  # only root may give a file away
            os.chown(new, -1, old.stat().st_gid)
            os.chown(new, old.stat().st_uid, -1)
    shutil.copymode(old, new)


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
