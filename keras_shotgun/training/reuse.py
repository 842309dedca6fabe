"""What the latest models have worked out, kept in memory for others of just the same equation.

A fit gives the same result with it as without.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import tensorflow as tf

from keras_shotgun.basics import Tensor, notices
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
    """A `tf.function` of `variables`. One traced under the same `key()` runs on these instead."""

    def __init__(
        self, function: Any, variables: Sequence[Any], key: Callable[[], str | None]
    ) -> None:
        self.function, self._read, self._key = function, variables, key
        self._call: Any = None

    def __call__(self, *given: Tensor) -> Any:
        if tf.config.functions_run_eagerly():
            return self.function(*given)
        self.bind(*given)
        return self._call(*given)

    def bind(self, *given: Tensor) -> None:
        """Traces it for such arguments, or finds it traced."""
        self._call = self._call or self._bound(given)

    def _bound(self, given: Sequence[Tensor]) -> Callable[..., Any]:
        if (key := self._key()) is None:
            self.function.get_concrete_function(*given)
            return self.function
        handles = [variable.value.handle for variable in self._read]
        if (found := _look_up(key)) is None:
            concrete = self.function.get_concrete_function(*given)
            numbers = {id(handle): index for index, handle in enumerate(handles)}
            found = concrete, [numbers.get(id(part), part) for part in concrete.captured_inputs]
            if all(isinstance(part, int) or part.dtype != tf.resource for part in found[1]):
                _store(key, found)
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
