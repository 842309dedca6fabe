"""The cost of a training step on HJB, and how it scales: results/benchmark.csv.

Each row is measured in a fresh process. It needs an otherwise idle machine.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any
from unittest import mock

import common
import measures
import numpy as np
import sizes

import keras_shotgun as shotgun

BASE = {"dim": 100, "paths": 64, "path_steps": 6, "shots": 2}
CHANGES = [{"dim": dim} for dim in (10, 100, 1_000, 10_000)]
CHANGES += [{name: 10 * BASE[name]} for name in ("paths", "path_steps", "shots")]


def time_steps(model: Any, calls: int, per_call: int, jit: bool) -> tuple[float, float]:
    """When the first call ended, and the median seconds a step in the later ones."""
    clock, ends = measures.batch_clock()
    model.compile(jit_compile=jit, steps_per_execution=per_call)
    model.fit(epochs=1, steps_per_epoch=calls * per_call, callbacks=[clock], verbose=0)
    return ends[0], float(np.median(np.diff(ends))) / per_call


def matrix_products(model: Any) -> list[Any]:
    """The MatMul operations that a step needs, forward and backward, without the optimizer's."""
    import tensorflow as tf

    model.compile("sgd")
    # In one piece, or the products would be hidden in a loop.
    with mock.patch("keras_shotgun.training.memory._CACHED", 2**40):
        graph = tf.function(model.train_step, autograph=False).get_concrete_function(None).graph
    pending = [op for op in graph.get_operations() if op.type.startswith("Assign")]
    needed = set()
    while pending:
        if (op := pending.pop()) not in needed:
            needed.add(op)
            pending += [tensor.op for tensor in op.inputs]
    return [op for op in needed if op.type == "MatMul"]


def time_floor(products: list[Any], repeats: int = 20) -> float:
    """Seconds for those products alone, under XLA."""
    import tensorflow as tf

    operands = [[tf.random.normal(tensor.shape) for tensor in op.inputs] for op in products]

    def multiply(turn: Any, pairs: list[Any]) -> list[Any]:
        results = []
        for op, (a, b) in zip(products, pairs, strict=True):
            # Changing the smaller operand stops XLA from lifting the product out of the loop.
            a, b = (
                (a + turn, b) if a.shape.num_elements() < b.shape.num_elements() else (a, b + turn)
            )
            results.append(tf.matmul(a, b, op.get_attr("transpose_a"), op.get_attr("transpose_b")))
        return results

    @tf.function(jit_compile=True, autograph=False)
    def run(count: Any, pairs: list[Any]) -> Any:
        start = 0.0, [tf.zeros(op.outputs[0].shape) for op in products]
        return tf.while_loop(
            lambda n, _: n < count, lambda n, _: (n + 1, multiply(n, pairs)), start
        )

    seconds = []
    for _ in range(4):
        began = time.perf_counter()
        run(tf.constant(float(repeats)), operands)[0].numpy()
        seconds.append((time.perf_counter() - began) / repeats)
    return float(np.median(seconds[1:]))


def measure(options: sizes.Options, dim: int, **settings: int) -> dict[str, Any]:
    build = shotgun.ShotgunModel
    idle = common.peak_memory_gib()
    began = time.perf_counter()
    model = build(shotgun.pdes.HJB(dim), random_state=0, **settings)
    piloted = time.perf_counter()
    per_call = 1 if options.smoke else 20 if dim <= 100 else 3
    first_call, step = time_steps(model, 6, per_call, jit=True)
    peak = common.peak_memory_gib()
    unsplit = build(shotgun.pdes.HJB(dim), memory_limit=2**40, **settings)
    floor = time_floor(matrix_products(unsplit), per_call)
    plain = time_steps(unsplit, 4, 3, jit=False)[1]
    return {
        "seed": 0,
        "step_ms": 1e3 * step,
        "floor_ms": 1e3 * floor,
        "step_over_floor": step / floor,
        "no_xla_over_step": plain / step,
        "compile_s": first_call - piloted - per_call * step,
        "first_step_s": first_call - began - (per_call - 1) * step,
        "peak_gib": peak,
        "idle_gib": idle,
    }


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__, paper=False), argv)
    changes = [{"dim": 2, "paths": 2}] if options.smoke else CHANGES
    sizes.sweep(
        options, "benchmark", [BASE | change for change in changes], sizes.isolated(measure)
    )


if __name__ == "__main__":
    main()
