"""A step's gradients, shared out among replicas, cores and chunks of paths."""

import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor, traced
from keras_shotgun.training.blocks import total_loss
from keras_shotgun.training.memory import quickest_chunk

# The loss, its gradients, and the paths' memory.
Share = tuple[Tensor, list[Tensor], Tensor]


def replica_gradients(model: Any, replica: Tensor, lanes: int = 1) -> Share:
    """This replica's share of the step. Paths are numbered, so the split changes nothing.

    With several `lanes`, so many shares are worked on at once, and `replica` numbers those.
    """
    size = quickest_chunk(model, lanes)
    chunks = model.plan.paths // (model.distribute_strategy.num_replicas_in_sync * lanes * size)
    variables = [variable.value for variable in model.trainable_variables]

    def add(chunk: Tensor, total: Share | None) -> Share:
        paths = (replica * chunks + chunk) * size + tf.range(size)
        stream = Stream.start(model.seed.value, model.progress[0], paths)
        memory = None if model.memory is None else tf.gather(model.memory.value, paths)
        with tf.GradientTape() as tape:
            blocks, memory = model._blocks(stream, memory)
            loss = (total_loss(blocks) + model._penalty()) * (size / model.plan.paths)
            scaled = loss * tf.cast(model.optimizer.scale_loss(1.0), loss.dtype)
        gradients = tape.gradient(scaled, variables, unconnected_gradients="zero")
        sums = loss, [tf.convert_to_tensor(part) for part in gradients]
        whole = total[2] if total else nothing
        if memory is not None and size < model.plan.paths:
            memory = tf.tensor_scatter_nd_update(whole, paths[:, None], memory)
        loss, gradients = tf.nest.map_structure(tf.add, total[:2], sums) if total else sums
        return loss, gradients, whole if memory is None else memory

    nothing = tf.zeros(model.memory.shape if model.memory is not None else (1,), model.dtype)
    if chunks == 1:
        return add(tf.constant(0), None)
    zeros = tf.zeros((), model.dtype), [tf.zeros(v.shape, v.dtype) for v in variables], nothing
    return tf.while_loop(
        lambda chunk, _: chunk < chunks,
        lambda chunk, total: (chunk + 1, add(chunk, total)),
        (0, zeros),
        parallel_iterations=1,  # so that memory holds one chunk at a time
    )[1]


def in_lanes(model: Any, lanes: int) -> Callable[[Tensor], Share]:
    """Returns `replica_gradients` of a lone replica, as one XLA program run side by side."""
    lane = traced(functools.partial(replica_gradients, model, lanes=lanes), jit_compile=True)

    def total(replica: Tensor) -> Share:
        shares = [lane(tf.constant(number)) for number in range(lanes)]
        return tf.nest.map_structure(lambda *parts: tf.add_n(parts), *shares)

    return total
