"""How much fits within `memory_limit`."""

from typing import Any

import numpy as np

from keras_shotgun.basics.tracing import on_gpu

# A CPU takes a step faster in pieces whose largest tensors, of so many bytes, stay in its cache.
_CACHED = 2**23


def chunk_size(model: Any) -> int:
    """The most paths that fit in memory at once and divide a replica's share."""
    replicas = model.distribute_strategy.num_replicas_in_sync
    if model.plan.paths % replicas:
        raise ValueError(
            f"`paths` ({model.plan.paths}) is shared by {replicas} replicas: make it a multiple."
        )
    needed, limit = model._rows_per_path() * _bytes_per_row(model), model.settings.memory_limit
    if needed > limit:
        raise ValueError(
            f"One path needs about {needed / 2**20:,.1f} MiB, and `memory_limit` is "
            f"{limit / 2**20:,.1f} MiB. Raise it, or lower `path_steps` or any `shots`."
        )
    share = model.plan.paths // replicas
    return _divisor(share, limit // needed)


def quickest_chunk(model: Any) -> int:
    """Returns the paths to take at once: as many as stay in the cache, and fit in memory."""
    path = model._rows_per_path() * model.equation.dim * np.dtype(model.dtype).itemsize
    return model._chunk if on_gpu() else _divisor(model._chunk, max(_CACHED // path, 1))


def _divisor(number: int, most: int) -> int:
    return next(n for n in range(min(number, most), 0, -1) if number % n == 0)


def rows_in_memory(model: Any, calls: int) -> int:
    """How many points an evaluation may hold, if each calls the network `calls` times."""
    return max(min(model.settings.memory_limit, 2**28) // (calls * _bytes_per_row(model)), 2)


def _bytes_per_row(model: Any) -> int:
    """A generous estimate of what one call of the network holds, with its gradients."""
    units = sum(v.shape[-1] for v in model.trainable_variables if len(v.shape) > 1)
    degree = int(dict(model.plan.network_options).get("profile_degree", 0))
    degree += sum(model.plan.profile_degrees[:1]) + 4 * bool(model.plan.profile_degrees)
    units += 4 * model.plan.profiles * degree // 6
    width = max(model.equation.dim, model.equation.noise_dim)
    return np.dtype(model.dtype).itemsize * (8 * width + 6 * units)
