"""The workers of a cluster, and the cores of one machine."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import tensorflow as tf


def cores() -> int:
    """Returns how many this process may use, unless the user has limited TensorFlow's threads."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = tf.config.threading.get_inter_op_parallelism_threads()
    return min(count or 1, max(threads, 1) if threads else count or 1)


def beside(main: Callable[[], Any], other: Callable[[], Any]) -> Any:
    """Returns `main()`, once `other` has ended in a second thread."""
    with ThreadPoolExecutor(1) as thread:
        pending = thread.submit(other)
        result = main()
        pending.result()
    return result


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
