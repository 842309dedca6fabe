"""The workers of a cluster, and the cores of one machine."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import tensorflow as tf

from keras_shotgun.basics.arguments import Array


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


class Workers:
    """The processes of a strategy, which share out some numbered jobs and add up their results.

    Without a strategy, or with one whose replicas are all in this process, it has every job.
    """

    def __init__(self, strategy: Any) -> None:
        self._strategy, self.replicas = strategy, strategy.num_replicas_in_sync
        numbers = strategy.run(lambda: tf.distribute.get_replica_context().replica_id_in_sync_group)
        self._own = [int(number) for number in strategy.experimental_local_results(numbers)]
        self.is_alone = len(self._own) == self.replicas

    def owns(self, jobs: Array) -> Array:
        """Marks the numbers of the jobs that fall to this process."""
        return np.isin(jobs % self.replicas, self._own)

    def total(self, part: Array) -> Array:
        """Returns the sum of every process's `part`. They all get exactly the same numbers."""
        if self.is_alone:
            return part

        def from_first_replica() -> tf.Tensor:
            number = int(tf.distribute.get_replica_context().replica_id_in_sync_group)
            return tf.constant(part if number == self._own[0] else np.zeros_like(part))

        return self._strategy.reduce("SUM", self._strategy.run(from_first_replica), None).numpy()

    def of_first(self, value: Array) -> Array:
        """Returns the first process's `value`, since unlike machines may round differently."""
        return self.total(value if 0 in self._own else np.zeros_like(value))


def outside_strategy(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Calls `function` out of any strategy's scope, which belongs to the thread.

    Keras creates variables while it saves. In the scope that is a collective, and only the chief
    saves.
    """
    if not tf.distribute.has_strategy():
        return function(*args, **kwargs)
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function, *args, **kwargs).result()
