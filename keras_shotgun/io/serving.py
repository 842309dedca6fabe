"""A SavedModel that needs nothing but TensorFlow."""

import inspect
import re
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import tensorflow as tf

from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.basics import Tensor, files
from keras_shotgun.problem import PDEAdapter, evaluate


def for_each_unknown(
    equation: PDEAdapter, t: Tensor, x: Tensor
) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
    """Returns the solver's rows for a user's points, and what sorts their answers by point."""
    if not (unknowns := equation.unknowns):
        return t, x, lambda answers: answers
    return tf.tile(t, (len(unknowns), 1)), unknowns.each(unknowns.with_room(x)), unknowns.by_point


def answers_at(solution: Solution, t: Tensor, x: Tensor) -> dict[str, Tensor]:
    """Returns all that is served, at the solver's times and at points with their parameters."""
    equation = solution.inputs.equation
    t, x, by_point = for_each_unknown(equation, t, x)
    state = evaluate(solution.reported, t, x, gradient=True)
    found = {
        "u": state.u,
        "grad_u": state.grad_u[:, : equation.stated.dim],
        **solution.outputs(t, x),
    }
    found = {k: v[:, 0] if k == "u" or v.dtype == tf.bool else v for k, v in found.items()}
    for column, name in enumerate(equation.ranges, equation.first_parameter):
        found[f"du_d{name}"] = state.grad_u[:, column]
    return {k: by_point(v) for k, v in found.items()}


def export(solution: Solution, directory: Any) -> None:
    equation, dim = solution.inputs.equation, solution.inputs.equation.stated.dim
    signature = [
        tf.TensorSpec((None,), equation.dtype, "t"),
        tf.TensorSpec((None, dim), equation.dtype, "x"),
        *(tf.TensorSpec((None,), equation.dtype, name) for name in _inputs(equation.ranges)),
    ]

    def answers(t: Tensor, x: Tensor, *values: Tensor) -> dict[str, Tensor]:
        checks = [
            tf.debugging.assert_equal(
                tf.shape(column)[0], tf.shape(x)[0], f"One {name} for each row of x."
            )
            for name, column in zip(("t", *equation.ranges), (t, *values), strict=True)
        ]
        if equation.timed:
            inside = (t >= 0) & (t <= equation.horizon * (1 + 1e-6))
            message = f"t must lie in [0, {equation.horizon:g}]."
            checks.append(tf.debugging.Assert(tf.reduce_all(inside), [message]))
        with tf.control_dependencies(checks):
            times = equation.users_time(tf.clip_by_value(t, 0, equation.horizon))[:, None]
            x = tf.concat([x, *(column[:, None] for column in values)], axis=1)
        return answers_at(solution, times, x)

    # So that `serve` takes each input by the user's name for it.
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    names = [inspect.Parameter(name, kind) for name in ("t", "x", *equation.ranges)]
    answers.__signature__ = inspect.Signature(names)  # type: ignore[attr-defined]
    serve = tf.function(answers, input_signature=signature, autograph=False)
    module = tf.Module()
    module.serve = serve
    # Whatever the graph reads, be it a weight of the network or of the equation.
    module.weights = list(serve.get_concrete_function().variables)
    target = files.writable("directory", directory, directory=True)
    with files.replacing(target) as scratch:
        tf.saved_model.save(module, str(scratch), signatures={"serving_default": serve})
        if not files.is_url(target) and (extras := Path(target, files.SERVING_EXTRAS)).is_dir():
            shutil.copytree(extras, scratch / extras.name)


def _inputs(parameters: Iterable[str]) -> list[str]:
    """The signature's names for the parameters. TensorFlow's are ASCII, and ignore letter case."""
    own = list(parameters)
    lowered, names = ["t", "x", *map(str.lower, own)], []
    for number, name in enumerate(own, start=1):
        if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or lowered.count(name.lower()) > 1:
            name = f"parameter_{number}"
            while name in lowered:
                name += "_"
        names.append(name)
    return names
