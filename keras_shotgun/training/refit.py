"""Makes a model for an equation with other numbers, which starts from a fitted model's weights."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDE, PDEAdapter, adapted
from keras_shotgun.training.path_model import PathModel
from keras_shotgun.training.record import FitRecord
from keras_shotgun.training.rounds import methods_of

# The pilot's lengths and rates are rough, so those within this share of each other serve as well.
_ALIKE = 0.25
# These say how long a fit trains, or how it has grown, and not what it trains.
_OF_THE_COURSE = "steps", "most_steps", "aim", "shot_dt", "youngest_layer", "shot_multiple", "paths"


def model_from(old: PathModel, pde: PDE, settings: dict[str, Any]) -> PathModel:
    """The pilot studies the new equation. If it finds other inputs, the model starts afresh."""
    _check_form(adapted(pde, old.dtype), old.equation)
    starts = old.findings.bounds.starts
    starts = None if starts is None else np.asarray(starts)[:, : old.equation.stated.dim]
    model = type(old)(pde, starts=starts, **settings)
    model.column_names = old.column_names
    model.raise_refusals()
    model.compile()
    usual, inputs = model.solution.inputs, _in_trained_shape(old, model)
    if inputs is None:
        return model
    model.reshape(inputs)
    new_weights, old_weights = _learned_weights(model), _learned_weights(old)
    if [w.shape for w in new_weights] != [w.shape for w in old_weights]:
        model.reshape(usual)
        return model
    values = inputs.findings.arrays()  # a model keeps its own while its shape stays the same
    for name, variable in model.findings.arrays().items():
        variable.assign(np.asarray(values[name], model.dtype))
    for new, earlier in zip(new_weights, old_weights, strict=True):
        new.assign(earlier.numpy())
    model.progress.assign(old.progress.numpy())
    model.record = FitRecord(exact_validation=old.record.exact_validation)
    model.graphs.update(old.graphs)
    model.error_to_regain = old.measured_error().relative
    return model


def _check_form(new: PDEAdapter, old: PDEAdapter) -> None:
    def form(equation: PDEAdapter) -> dict[str, Any]:
        pde = equation.stated
        return {
            "dim": pde.dim,
            "noise_dim": pde.noise_dim,
            "horizon": pde.horizon is None,
            "domain": type(pde.domain),
            "terms": [(type(term), term._control_dim) for term in pde._terms],
            "parameters": list(equation.ranges),
            "unknowns": pde._unknown_names,
        }

    if changed := [name for name, part in form(new).items() if part != form(old)[name]]:
        raise ValueError(
            f"`refit` needs a `pde` of the same form, but it differs in `{changed[0]}`. Make a new "
            "solver for it, and call `fit`."
        )


def _in_trained_shape(old: PathModel, model: PathModel) -> Inputs | None:
    """Returns the new model's inputs for the old one's network, or None if it should not have it.

    Profiles are found by least squares, which gains nothing from a start.
    """
    has_other_settings = model.request().changed_settings(old.request())
    is_other_optimizer = old.plan.is_for_gauss_newton and not model.may_use_gauss_newton
    if old.solution.profiles is not None or has_other_settings or is_other_optimizer:
        return None
    kind = next(type(method) for method in methods_of(old) if method.describes_model())
    inputs = kind(model, lambda: True).first_inputs(model.solution.inputs)
    if inputs is None or not old.progress.numpy()[0] or inputs.plan.transform != old.plan.transform:
        return None
    kept = ("network_options", "start_steps", "first_step")
    plan = replace(inputs.plan, **{name: getattr(old.plan, name) for name in kept})
    # The network has learned to tell the elements apart by these, whose signs are arbitrary.
    described = {
        name: np.asarray(numbers)
        for name, numbers in old.findings.numbers.items()
        if name.startswith("pooled_elements") and plan.pooled.sets == old.plan.pooled.sets
    }
    findings = inputs.findings.with_numbers(described)
    # Any axes for the shots, and any finer steps, are sound. The old ones save a new trace.
    if plan.aligned_axes != old.plan.aligned_axes and not plan.pooled.is_rotated:
        plan = replace(plan, aligned_axes=old.plan.aligned_axes)
        findings = replace(findings, rotation=old.findings.rotation)
    if not model.settings.substeps:
        plan = replace(plan, substeps=max(plan.substeps, old.plan.substeps))
    return Inputs(inputs.equation, old.plan if _are_alike(plan, old.plan) else plan, findings)


def _are_alike(new: Plan, old: Plan) -> bool:
    """Returns whether the old plan serves the new equation, so that its graphs can run again."""

    def are_close(first: Any, second: Any) -> bool:
        if isinstance(first, tuple) and isinstance(second, tuple):
            return len(first) == len(second) and all(map(are_close, first, second))
        if isinstance(first, float) and isinstance(second, float):
            return abs(first - second) <= _ALIKE * abs(second)
        return bool(first == second)

    names = [part.name for part in fields(Plan) if part.name not in _OF_THE_COURSE]
    is_same_horizon = new.time_scale == old.time_scale or new.terminal == "none" or new.discount
    return bool(is_same_horizon) and all(are_close(getattr(new, k), getattr(old, k)) for k in names)


def _learned_weights(model: PathModel) -> list[Any]:
    measured = {id(weight) for weight in model.solution.statistics.weights}
    return [weight for weight in model.solution.weights if id(weight) not in measured]
