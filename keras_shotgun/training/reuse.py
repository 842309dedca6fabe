"""What the latest models have worked out, kept in memory for others of just the same equation.

A fit gives the same result with it as without.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import tensorflow as tf

from keras_shotgun.basics import notices
from keras_shotgun.basics.tracing import direct_call

_Made = TypeVar("_Made")
# A fit stores a pilot and three traced functions, so this holds the last four fits.
_CACHE_SIZE = 16
_cache: dict[str, Any] = {}
_lock = threading.Lock()


def cached(key: str | None, make: Callable[[], _Made]) -> _Made:
    """`make()`, or what it last gave for this `key`. Its warnings are given again."""
    if key is None:
        return make()
    if (found := _look_up(key)) is None:
        with notices.recorded() as messages:
            _store(key, found := (make(), messages))
    else:
        for message in found[1]:
            notices.warn(message)
    return found[0]


class Program:
    """A `tf.function` of `variables`. One traced under the same `key()` runs on these instead.

    Args:
        variables: TensorFlow's own, and not Keras's.
        store: Where to keep the graph, in place of the cache that all models share.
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
        if (found := _look_up(key) if self._store is None else self._store.get(key)) is None:
            concrete = self.function.get_concrete_function(*given)
            numbers = {id(handle): index for index, handle in enumerate(handles)}
            found = concrete, [numbers.get(id(part), part) for part in concrete.captured_inputs]
            if all(isinstance(part, int) or part.dtype != tf.resource for part in found[1]):
                (_store if self._store is None else self._store.__setitem__)(key, found)
        captures = [handles[part] if isinstance(part, int) else part for part in found[1]]
        return direct_call(found[0], captures)


def _look_up(key: str) -> Any:
    with _lock:
        if key in _cache:
            _cache[key] = _cache.pop(key)
        return _cache.get(key)


def _store(key: str, value: Any) -> None:
    with _lock:
        _cache[key] = value
        while len(_cache) > _CACHE_SIZE:
            del _cache[next(iter(_cache))]
