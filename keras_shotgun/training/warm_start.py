"""Readies a fitted model to train further, under settings that may have changed."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from keras_shotgun.pilot.budget import training_length
from keras_shotgun.pilot.fingerprint import differences
from keras_shotgun.problem import PDE, adapted
from keras_shotgun.settings import Settings
from keras_shotgun.training.memory import chunk_size
from keras_shotgun.training.path_model import PathModel
from keras_shotgun.training.request import FitRequest, optimizer_spec_for, set_rates


def continue_with(model: PathModel, pde: PDE, starts: Any, settings: Settings) -> None:
    optimizer, before = optimizer_spec_for(settings), model.request()
    asked, starts = FitRequest.of(settings, optimizer), model.checked_starts(starts)
    changed = asked.changed_settings(before) + differences(
        adapted(pde, model.dtype), model.findings
    )
    if starts is not None and not np.array_equal(starts, model.findings.bounds.starts):
        changed.append("X")
    if changed:
        raise ValueError(
            f"`warm_start` continues the same fit, but {', '.join(changed)} changed. Only `steps`, "
            "`tolerance`, `time_limit`, `learning_rate`, `optimizer`, `random_state` and "
            "`memory_limit` may. Set `warm_start=False` to start afresh."
        )
    resized, model.settings = settings.memory_limit != model.settings.memory_limit, settings
    inputs = replace(model.solution.inputs, plan=model.plan)
    model.plan = training_length(inputs, settings, model._requests().shots, may_go_on=False)
    if resized:
        model._chunk, model.train_function = chunk_size(model), None
    if settings.random_state is not None:
        model.seed.assign(settings.random_state)
    if not model.compiled or asked.optimizer != before.optimizer:
        model.compile()
    elif asked.rates != before.rates:
        set_rates(model.optimizer, asked.rates)
    model.optimizer_spec = optimizer


@contextlib.contextmanager
def undone_on_error(model: PathModel) -> Iterator[None]:
    """After an error in the block, the model is as it was, even if a backup has reshaped it."""
    if not model.compiled:
        model.compile()
    solution, optimizer = model.solution, model.optimizer
    values = [variable.numpy() for variable in (*model.weights, *optimizer.variables)]
    settings, spec, record = model.settings, model.optimizer_spec, model.record
    plan, chunk = model.plan, model._chunk
    try:
        yield
    except Exception:
        model.settings, model.optimizer_spec, model.record = settings, spec, record
        model._reshape(solution.inputs)
        if model.solution is solution and (model.optimizer, model._chunk) != (optimizer, chunk):
            model.compile_again(optimizer)
        model.plan, model.optimizer_spec, model._chunk = plan, spec, chunk
        for variable, value in zip(
            (*model.weights, *model.optimizer.variables), values, strict=True
        ):
            variable.assign(value)
        raise
