"""Readies a fitted model to train further, under settings that may have changed."""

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
    """Readies a fitted model for more training, or raises if the problem itself has changed."""
    if model.plan.needs_float64:  # which the first fit took by itself
        settings = replace(settings, dtype=model.dtype)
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
        model.chunk, model.train_function = chunk_size(model), None
    if settings.random_state is not None:
        model.seed.assign(settings.random_state)
    if not model.compiled or asked.optimizer != before.optimizer:
        model.compile()
    elif asked.rates != before.rates:
        set_rates(model.optimizer, asked.rates)
    model.optimizer_spec = optimizer
