"""Readies a fitted model to train further, under settings that may have changed."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from keras_shotgun.pilot.budget import planned_steps
from keras_shotgun.pilot.fingerprint import differences
from keras_shotgun.problem import PDE, adapted
from keras_shotgun.settings import Settings
from keras_shotgun.training.asked import Asked, blueprint_for, set_rates
from keras_shotgun.training.memory import chunk_size
from keras_shotgun.training.path_model import PathModel


def continue_with(model: PathModel, pde: PDE, starts: Any, settings: Settings) -> None:
    optimizer, before = blueprint_for(settings), model.asked()
    asked, starts = Asked.of(settings, optimizer), model.checked_starts(starts)
    changed = asked.changed_settings(before) + differences(
        adapted(pde, model.dtype), model.findings
    )
    if starts is not None and not np.array_equal(starts, model.findings.bounds.starts):
        changed.append("X")
    if changed:
        raise ValueError(
            f"`warm_start` continues the same fit, but {', '.join(changed)} changed. Only `steps`, "
            "`tolerance`, `time_limit`, "
            "`learning_rate`, `optimizer`, `random_state` and `memory_limit` may. Set "
            "`warm_start=False` to start afresh."
        )
    resized, model.settings = settings.memory_limit != model.settings.memory_limit, settings
    model.plan = replace(model.plan, steps=planned_steps(model.plan, settings))
    if resized:
        model._chunk, model.train_function = chunk_size(model), None
    if settings.random_state is not None:
        model.seed.assign(settings.random_state)
    if not model.compiled or asked.optimizer != before.optimizer:
        model.compile()
    elif asked.rates != before.rates:
        set_rates(model.optimizer, asked.rates)
    model.blueprint = optimizer


@contextlib.contextmanager
def undone_on_error(model: PathModel) -> Iterator[None]:
    """After an error in the block, the model is as it was, even if a backup has reshaped it."""
    if not model.compiled:
        model.compile()
    solution, optimizer = model.solution, model.optimizer
    values = [variable.numpy() for variable in (*model.weights, *optimizer.variables)]
    course = model.course
    settings, plan, blueprint, chunk = model.settings, model.plan, model.blueprint, model._chunk
    try:
        yield
    except Exception:
        model.settings, model.blueprint, model.course = settings, blueprint, course
        model._reshape(solution.inputs)
        if model.solution is solution and (model.optimizer, model._chunk) != (optimizer, chunk):
            model.compile(optimizer)
        model.plan, model.blueprint, model._chunk = plan, blueprint, chunk
        for variable, value in zip(
            (*model.weights, *model.optimizer.variables), values, strict=True
        ):
            variable.assign(value)
        raise
