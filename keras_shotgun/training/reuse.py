"""What earlier models of just the same equation have worked out: the pilot, and traced programs.

The latest are kept in memory, and more on disk. A fit gives the same result with them as without.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import tensorflow as tf

from keras_shotgun.basics import disk_cache, notices
from keras_shotgun.basics.portable_graph import LoadedGraph, PortableGraph
from keras_shotgun.basics.tracing import collector_paused, direct_call

_Made = TypeVar("_Made")
# A fit stores a pilot and three traced functions, so this holds the last four fits.
_CACHE_SIZE = 16
_cache: dict[str, Any] = {}
_lock = threading.Lock()


def cached(key: str | None, make: Callable[[], _Made]) -> _Made:
    """Returns `make()`, or what it last gave for this `key`. Its warnings are given again."""
    if key is None:
        return make()
    if found := _look_up(key) or disk_cache.read(key):
        for message in found[1]:
            notices.warn(message)
    else:
        with notices.recorded() as messages:
            found = make(), messages
        disk_cache.write(key, found)
    _store(key, found)
    return found[0]


class _Traced(NamedTuple):
    """A graph, and what it captures: each is a tensor, or the number of one of the variables."""

    calling_with: Callable[[Sequence[Any]], Callable[..., Any]]
    captures: list[Any]


class Program:
    """A `tf.function` of `variables`. One traced under the same `key()` runs on these instead.

    Args:
        variables: TensorFlow's own, and not Keras's.
        store: Where to keep the graph in memory, in place of the cache that all models share.
    """

    def __init__(
        self,
        function: Any,
        variables: Sequence[Any],
        key: Callable[[], str | None],
        store: dict[str, Any] | None = None,
    ) -> None:
        self.function, self._read, self._key, self._store = function, variables, key, store
        self._call: Any = None

    def __call__(self, *given: Any) -> Any:
        if tf.config.functions_run_eagerly():
            return self.function(*given)
        return self.bind(*given)(*given)

    def bind(self, *given: Any) -> Callable[..., Any]:
        """Traces it for such arguments, or finds it traced. Returns what calls that graph."""
        self._call = self._call or self._bound(given)
        return self._call

    def _bound(self, given: Sequence[Any]) -> Callable[..., Any]:
        if (key := self._key()) is None:
            concrete = self.function.get_concrete_function(*given)
            return self.function if self._store is None else concrete
        handles = [variable.handle for variable in self._read]
        found = _look_up(key) if self._store is None else self._store.get(key)
        if not found and (stored := disk_cache.read(key)):
            found = _Traced(LoadedGraph(stored[0]).calling_with, stored[1])
        if not found:
            with collector_paused():
                concrete = self.function.get_concrete_function(*given)
            numbers = {id(handle): index for index, handle in enumerate(handles)}
            captures: list[Any] = [numbers.get(id(part), part) for part in concrete.captured_inputs]
            if any(tf.is_tensor(part) and part.dtype == tf.resource for part in captures):
                return direct_call(concrete, concrete.captured_inputs)  # it has state of its own
            found = _Traced(functools.partial(direct_call, concrete), captures)
            if disk_cache.size_limit() and (portable := PortableGraph.of(concrete)):
                disk_cache.write(key, (portable, captures))
        (_store if self._store is None else self._store.__setitem__)(key, found)
        return found.calling_with([handles[c] if isinstance(c, int) else c for c in found.captures])


def _look_up(key: str) -> Any:
    with _lock:
        return _cache.get(key)


def _store(key: str, value: Any) -> None:
    """Keeps the value as the most recently used, and forgets the least recently used."""
    with _lock:
        _cache.pop(key, None)
        _cache[key] = value
        while len(_cache) > _CACHE_SIZE:
            del _cache[next(iter(_cache))]
