"""A SavedModel that needs nothing but TensorFlow."""

import contextlib
import inspect
import re
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from google.protobuf.message import DecodeError
from tensorflow.core.protobuf import saved_model_pb2

from keras_shotgun.ansatz.answers import hessian_rows, still_coordinates, where_known
from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.basics import Tensor, files
from keras_shotgun.problem import PDEAdapter, evaluate
from keras_shotgun.problem.dates import TIME_SLACK

# What TensorFlow Serving's users add to a SavedModel. A new export keeps it.
_EXTRAS = "assets.extra"
_GRAPH = "saved_model.pb"
_PARTS = {_GRAPH, "fingerprint.pb", "variables", "assets", "debug"}


def for_each_unknown(
    equation: PDEAdapter, t: Tensor, x: Tensor
) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
    """Returns the solver's rows for a user's points, and what sorts their answers by point."""
    if not (unknowns := equation.unknowns):
        return t, x, lambda answers: answers
    return tf.tile(t, (len(unknowns), 1)), unknowns.each(unknowns.with_room(x)), unknowns.by_point


def answers_at(
    solution: Solution, is_far: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor
) -> dict[str, Tensor]:
    """Returns all that is served, at the solver's times and at points with their parameters."""
    equation = solution.inputs.equation
    t, x, by_point = for_each_unknown(equation, t, x)
    state, outside = evaluate(solution.reported, t, x, gradient=True), equation.excludes(x)
    found = {"u": state.u, "grad_u": state.grad_u, **solution.outputs(t, x)}
    found = {k: where_known(solution, k, v, outside) for k, v in found.items()}
    found = {k: v[:, 0] if k == "u" or v.dtype == tf.bool else v for k, v in found.items()}
    for column, name in enumerate(equation.ranges, equation.first_parameter):
        found[f"du_d{name}"] = found["grad_u"][:, column]
    found["grad_u"] = found["grad_u"][:, : equation.stated.dim]
    flags = {"outside": outside, "far": is_far(t, x) | outside}
    each = equation.rows_per_point
    return {k: by_point(v) for k, v in found.items()} | {
        k: tf.reduce_any(tf.reshape(by_point(v), (-1, each)), axis=1) for k, v in flags.items()
    }


def hessian_rows_at(solution: Solution, t: Tensor, x: Tensor, axes: Tensor) -> Tensor:
    """Returns the row of each point's Hessian that its one-hot row of `axes` names, or NaN."""
    equation = solution.inputs.equation
    t, x, by_point = for_each_unknown(equation, t, x)
    axes = tf.tile(axes, (equation.rows_per_point, 1))
    still = still_coordinates(solution)[: equation.stated.dim]
    unknown = equation.excludes(x)[:, None] | still | tf.reduce_any((axes > 0) & still, 1, True)
    return by_point(
        tf.where(unknown, tf.constant(np.nan, x.dtype), hessian_rows(solution, t, x, axes))
    )


def _hessians(solution: Solution, t: Tensor, x: Tensor) -> Tensor:
    """Returns (n, dim, dim), or for a system (n, k, dim, dim)."""
    equation, dim = solution.inputs.equation, solution.inputs.equation.stated.dim
    axes = tf.one_hot(tf.range(tf.shape(x)[0] * dim) % dim, dim, dtype=x.dtype)
    rows = hessian_rows_at(solution, tf.repeat(t, dim, axis=0), tf.repeat(x, dim, axis=0), axes)
    rows = tf.reshape(rows, (-1, dim, equation.rows_per_point, dim))
    return tf.transpose(rows, (0, 2, 1, 3)) if equation.unknowns else rows[:, :, 0]


def checked_folder(name: str, path: Any) -> str:
    """Returns where to write a SavedModel. Only an earlier export of ours may be there."""
    target = files.writable(name, path, directory=True)
    listed = tf.io.gfile.listdir(target) if tf.io.gfile.isdir(target) else []
    entries = {entry.strip("/") for entry in listed} - {_EXTRAS}
    if entries and not (entries <= _PARTS and _is_our_export(target, entries)):
        raise ValueError(
            f"`{name}` would replace {target}, which holds something other than a SavedModel "
            "that a solver exported. Choose a new or empty folder."
        )
    return target


def _is_our_export(folder: str, entries: set[str]) -> bool:
    """Every release has served these names, and none has written any assets."""
    if _GRAPH not in entries or ("assets" in entries and tf.io.gfile.listdir(f"{folder}/assets")):
        return False
    try:
        with files.local_copy(f"{folder}/{_GRAPH}") as local:
            graphs = saved_model_pb2.SavedModel.FromString(local.read_bytes()).meta_graphs
    except DecodeError:
        return False
    served = [graph.signature_def["serving_default"] for graph in graphs]
    return any({"t", "x"} <= {*s.inputs} and {"u", "grad_u"} <= {*s.outputs} for s in served)


def export(solution: Solution, is_far: Callable[[Tensor, Tensor], Tensor], directory: Any) -> None:
    """Writes a SavedModel of u and its derivatives, which checks its inputs as `predict` does."""
    equation, dim = solution.inputs.equation, solution.inputs.equation.stated.dim
    target = checked_folder("directory", directory)
    signature = [
        tf.TensorSpec((None,), equation.dtype, "t"),
        tf.TensorSpec((None, dim), equation.dtype, "x"),
        *(tf.TensorSpec((None,), equation.dtype, name) for name in _inputs(equation.ranges)),
    ]

    def checked(t: Tensor, x: Tensor, *values: Tensor) -> tuple[Tensor, Tensor]:
        checks = [
            tf.debugging.assert_equal(
                tf.shape(column)[0], tf.shape(x)[0], f"One {name} for each row of x."
            )
            for name, column in zip(("t", *equation.ranges), (t, *values), strict=True)
        ]
        if equation.timed:
            inside = (t >= 0) & (t <= equation.horizon * (1 + TIME_SLACK))
            message = f"t must lie in [0, {equation.horizon:g}]."
            checks.append(tf.debugging.Assert(tf.reduce_all(inside), [message]))
        with tf.control_dependencies(checks):
            times = equation.users_time(tf.clip_by_value(t, 0, equation.horizon))[:, None]
            x = tf.concat([x, *(column[:, None] for column in values)], axis=1)
        return times, x

    def served(function: Callable[[Tensor, Tensor], Any]) -> Any:
        def answers(*given: Tensor) -> Any:
            return function(*checked(*given))

        # So that it takes each input by the user's name for it.
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        names = [inspect.Parameter(name, kind) for name in ("t", "x", *equation.ranges)]
        answers.__signature__ = inspect.Signature(names)  # type: ignore[attr-defined]
        return tf.function(answers, input_signature=signature, autograph=False)

    module = tf.Module()
    module.serve = served(lambda t, x: answers_at(solution, is_far, t, x))
    signatures = {"serving_default": module.serve}
    # Only what the graph reads, which leaves out the start points and the steered paths.
    module.weights = list(module.serve.get_concrete_function().variables)
    if not solution.start_only:
        with contextlib.suppress(
            LookupError
        ):  # an operation of the user's has no second derivative
            hessians = served(lambda t, x: _hessians(solution, t, x))
            hessians.get_concrete_function()
            module.predict_hessian = signatures["predict_hessian"] = hessians
    with files.replacing(target) as scratch:
        tf.saved_model.save(module, str(scratch), signatures=signatures)
        if not files.is_url(target) and (extras := Path(target, _EXTRAS)).is_dir():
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
