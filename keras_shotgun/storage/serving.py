"""A SavedModel that needs nothing but TensorFlow."""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import Any

import tensorflow as tf

from keras_shotgun.basics import Tensor, files
from keras_shotgun.networks.solution import Solution
from keras_shotgun.problem import evaluate


def export(solution: Solution, directory: Any) -> None:
    equation = solution.inputs.equation
    signature = [
        tf.TensorSpec((None,), equation.dtype, "t"),
        tf.TensorSpec((None, equation.dim), equation.dtype, "x"),
    ]

    @tf.function(input_signature=signature, autograph=False)
    def serve(t: Tensor, x: Tensor) -> dict[str, Tensor]:
        checks = [
            tf.debugging.assert_equal(tf.shape(t)[0], tf.shape(x)[0], "One t for each row of x.")
        ]
        if equation.timed:
            inside = (t >= 0) & (t <= equation.horizon * (1 + 1e-6))
            message = f"t must lie in [0, {equation.horizon:g}]."
            checks.append(tf.debugging.Assert(tf.reduce_all(inside), [message]))
        with tf.control_dependencies(checks):
            times = equation.users_time(tf.clip_by_value(t, 0, equation.horizon))[:, None]
        state = evaluate(solution.reported, times, x, gradient=True)
        outputs = {"u": state.u, "grad_u": state.grad_u, **solution.decisions(times, x)}
        return {k: part[:, 0] if k in ("u", "exercise") else part for k, part in outputs.items()}

    module = tf.Module()
    module.serve = serve
    # Whatever the graph reads, be it a weight of the network or of the equation.
    module.weights = list(serve.get_concrete_function().variables)
    target = files.writable("directory", directory, directory=True)
    with files.replacing(target) as scratch:
        tf.saved_model.save(module, str(scratch), signatures={"serving_default": serve})
        if not files.is_url(target) and (extras := Path(target, files.SERVING_EXTRAS)).is_dir():
            shutil.copytree(extras, scratch / extras.name)
