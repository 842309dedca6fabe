"""How a step is run. That is counted and not timed, so that a fit can be repeated."""

import functools
import math
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_shotgun.ansatz.features import network_inputs
from keras_shotgun.basics import Tensor, traced
from keras_shotgun.basics.tracing import on_gpu
from keras_shotgun.basics.workers import cores
from keras_shotgun.problem import PDEAdapter
from keras_shotgun.training.interfaces import TrainedModel
from keras_shotgun.training.soap import Soap

# What compiling takes, and what a path's sub-step loses without it, in entries of a network's rows.
_COMPILING, _SUBSTEP = 6e8, 15_000
# On a CPU, XLA computes these one number at a time, and again for each use.
_UNVECTORISED = ("Sin", "Cos", "Tan", "Atan", "Atan2")


def has_spare_core(model: TrainedModel) -> bool:
    """Returns whether there is one, and the step holds none of the user's code but its equation."""
    is_own = model.is_standard and type(model.optimizer) is Soap
    is_traced = not (model.run_eagerly or tf.config.functions_run_eagerly())
    return is_own and is_traced and cores() > 1 and not on_gpu()


def plain_steps(model: TrainedModel) -> float:
    """Returns the most steps for which running without XLA loses less than compiling takes."""
    if on_gpu() or not model.jit_compile:
        return 0
    inputs = model.solution.inputs  # which may hold g and f
    sines = slow_numbers(functools.partial(network_inputs, inputs), inputs.equation)
    plan, row = model.plan, model.equation.dim + 150 - sines / 2
    loss = plan.paths * model.rows_per_path() * row
    loss += _SUBSTEP * plan.substeps * model.settings.path_steps
    return _COMPILING / loss if loss > 0 else math.inf


def slow_numbers(function: Callable[[Tensor, Tensor], Any], equation: PDEAdapter) -> int:
    """Returns how many sines and their like a function of (t, x) computes at one point."""
    point = (tf.TensorSpec((1, n), equation.dtype) for n in (1, equation.dim))
    operations = traced(function).get_concrete_function(*point).graph.get_operations()
    return sum(
        op.outputs[0].shape.num_elements() or 0 for op in operations if op.type in _UNVECTORISED
    )
