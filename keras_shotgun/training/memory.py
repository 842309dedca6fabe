"""How much fits within `memory_limit`."""

import os

import numpy as np

from keras_shotgun.ansatz.pooled.sizes import numbers_per_point
from keras_shotgun.basics.tracing import on_gpu
from keras_shotgun.settings import Settings
from keras_shotgun.training.interfaces import TrainedModel

# A CPU takes a step faster in pieces whose largest tensors, of so many bytes, stay in its cache.
_CACHED = 2**23
# Of x: what a call of the network holds with its gradients, and the least that the pilot does.
_COPIES, _PILOT_COPIES = 8, 4000


def chunk_size(model: TrainedModel) -> int:
    """The most paths that fit in memory at once and divide a replica's share."""
    replicas = model.distribute_strategy.num_replicas_in_sync
    if model.plan.paths % replicas:
        raise ValueError(
            f"`paths` ({model.plan.paths}) is shared by {replicas} replicas: make it a multiple."
        )
    needed, limit = model.rows_per_path() * _bytes_per_row(model), model.settings.memory_limit
    _check_path(needed, limit)
    share = model.plan.paths // replicas
    return _divisor(share, limit // needed)


def quickest_chunk(model: TrainedModel, cores: int = 1) -> int:
    """Returns the paths for each core to take at once: as many as stay in cache and memory."""
    path = model.rows_per_path() * model.equation.dim * np.dtype(model.dtype).itemsize
    return model.chunk if on_gpu() else _divisor(model.chunk // cores, max(_CACHED // path, 1))


def check_dimension(dim: int, rows: int, settings: Settings) -> None:
    """Refuses, before the pilot has run, a path of so many `rows` or a pilot that cannot fit."""
    entry = np.dtype(settings.dtype).itemsize
    _check_path(rows * _COPIES * dim * entry, settings.memory_limit)
    needed, machine = _PILOT_COPIES * dim * entry, _machine_memory()
    if needed > machine:
        raise ValueError(
            f"With `dim` = {dim:,}, studying the equation needs about {needed / 2**30:,.0f} GiB, "
            f"and this machine has {machine / 2**30:,.0f} GiB. Lower `dim`, or use a larger one."
        )


def _check_path(needed: int, limit: int) -> None:
    if needed > limit:
        raise ValueError(
            f"One path needs about {needed / 2**20:,.1f} MiB, and `memory_limit` is "
            f"{limit / 2**20:,.1f} MiB. Raise it, or lower `dim`, `path_steps` or any `shots`."
        )


def _machine_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # as on Windows
        return np.inf


def _divisor(number: int, most: int) -> int:
    return next(n for n in range(min(number, most), 0, -1) if number % n == 0)


def rows_in_memory(model: TrainedModel, calls: int) -> int:
    """How many points an evaluation may hold, if each calls the network `calls` times."""
    return max(min(model.settings.memory_limit, 2**28) // (calls * _bytes_per_row(model)), 2)


def _bytes_per_row(model: TrainedModel) -> int:
    """A generous estimate of what one call of the network holds, with its gradients."""
    units = sum(v.shape[-1] for v in model.trainable_variables if len(v.shape) > 1)
    degree = int(dict(model.plan.network_options).get("profile_degree", 0))
    degree += sum(model.plan.profile_degrees[:1]) + 4 * bool(model.plan.profile_degrees)
    units += 4 * model.plan.profiles * degree // 6
    if model.plan.is_pooled:
        units += numbers_per_point(model.plan, model.equation.noise_dim) // 6
    width = max(model.equation.dim, model.equation.noise_dim)
    return np.dtype(model.dtype).itemsize * (_COPIES * width + 6 * units)
