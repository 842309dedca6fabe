"""Writing files from a cluster."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import tensorflow as tf


def is_chief(strategy: Any) -> bool:
    """Whether this process is the one that writes files."""
    if getattr(strategy, "cluster_resolver", None) is None:
        return True
    return bool(strategy.extended.should_checkpoint)


def outside_strategy(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Calls `function` out of any strategy's scope, which belongs to the thread.

    Keras creates variables while it saves. In the scope that is a collective, and only the chief
    saves.
    """
    if not tf.distribute.has_strategy():
        return function(*args, **kwargs)
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function, *args, **kwargs).result()
