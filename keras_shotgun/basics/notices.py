"""Warnings that can be recorded and given again, without touching the process's filters."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator

_recording: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("log", default=None)


def warn(message: str) -> None:
    """Gives a `RuntimeWarning`."""
    if (messages := _recording.get()) is not None:
        messages.append(message)
    warnings.warn(message, RuntimeWarning, stacklevel=3)


@contextlib.contextmanager
def recorded() -> Iterator[list[str]]:
    """Collects the messages that this thread passes to `warn`."""
    messages: list[str] = []
    token = _recording.set(messages)
    try:
        yield messages
    finally:
        _recording.reset(token)
