"""Widens a model or enlarges its batch between rounds, and keeps the function it has learned."""

from dataclasses import replace

import numpy as np

from keras_shotgun.io.optimizers import has_plain_rate, inner_optimizers
from keras_shotgun.pilot.step_sizes import SHORTEST_SHOT
from keras_shotgun.plan import Plan
from keras_shotgun.training import snapshots
from keras_shotgun.training.interfaces import TrainedModel
from keras_shotgun.training.request import set_rates

# About twice the defaults, reached at once, since each growth costs a compilation.
_LARGEST = {"width": 96, "profile_degree": 24, "profile_times": 10}
_MOST_SHOT_MULTIPLE, _MOST_PATHS = 4, 256
# Up to this ratio of noise to residual, the optimizer's momentum averages the noise out.
_MOST_SHOT_NOISE = 30


def with_spare_profiles(plan: Plan) -> Plan:
    """Returns the plan with the profiles that were held in reserve."""
    return replace(plan, profiles=plan.profiles + plan.spare_profiles, spare_profiles=0)


def grown_plan(model: TrainedModel, stalled: bool) -> Plan:
    """If steps have `stalled`: shorter shots, and capacity or paths. More shots if noisy."""
    plan, settings = model.plan, model.settings
    if plan.spare_profiles:
        return with_spare_profiles(plan)
    options = dict(plan.network_options)
    larger = options | {name: size for name, size in _LARGEST.items() if name in options}
    shortest = model.equation.horizon * SHORTEST_SHOT[model.dtype]
    own_length = getattr(settings, "shot_dt", True) or plan.boundary_layer or not shortest
    if stalled and not own_length and plan.shot_dt >= 4 * shortest:
        plan = replace(plan, shot_dt=plan.shot_dt / 4)
    if stalled and larger != options and not model.solution.start_only:
        return replace(plan, network_options=tuple(larger.items()))
    if plan.shot_multiple < _MOST_SHOT_MULTIPLE and model.shot_noise() > _MOST_SHOT_NOISE:
        return replace(plan, shot_multiple=2 * plan.shot_multiple)
    if stalled and settings.paths is None and plan.paths < _MOST_PATHS:
        return replace(plan, paths=2 * plan.paths)
    return plan


def grow(model: TrainedModel, plan: Plan) -> None:
    """The optimizer keeps its rates, and starts afresh otherwise."""
    solution, memory, optimizer = model.solution, model.memory, model.optimizer
    optimizer.finalize_variable_values(model.trainable_variables)
    parts = inner_optimizers(optimizer)
    rates = [float(part.learning_rate) for part in filter(has_plain_rate, parts)]
    snapshots.remember_shape(model)
    model.reshape(replace(solution.inputs, plan=plan))
    set_rates(model.optimizer, rates)
    for new, old in zip(inner_optimizers(model.optimizer), parts, strict=True):
        if not has_plain_rate(new):  # a schedule reads the count
            new.variables[0].assign(old.variables[0].numpy())
    if plan.network_options:
        model.solution.network.adopt(solution.network)
    else:
        model.solution.network.set_weights(solution.network.get_weights())
    if solution.profiles is not None:
        model.solution.profiles.adopt(solution.profiles)
    for name in solution.term_layers:
        getattr(model.solution, name).set_weights(getattr(solution, name).get_weights())
    if memory is not None:
        model.memory.assign(np.resize(memory.numpy(), model.memory.shape))
