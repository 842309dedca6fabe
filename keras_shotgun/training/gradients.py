"""A step's gradients, shared out among replicas and chunks of paths."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.training.blocks import total_loss
from keras_shotgun.training.memory import quickest_chunk


def replica_gradients(model: Any, replica: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
    """This replica's share of the step. Paths are numbered, so the split changes nothing."""
    size = quickest_chunk(model)
    chunks = model.plan.paths // model.distribute_strategy.num_replicas_in_sync // size
    variables = [variable.value for variable in model.trainable_variables]
    nothing = tf.zeros(model.memory.shape if model.memory is not None else (1,), model.dtype)

    def share(chunk: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
        paths = (replica * chunks + chunk) * size + tf.range(size)
        stream = Stream.start(model.seed.value, model.progress[0], paths)
        memory = None if model.memory is None else tf.gather(model.memory.value, paths)
        with tf.GradientTape() as tape:
            blocks, memory = model._blocks(stream, memory)
            loss = (total_loss(blocks) + model._penalty()) * (size / model.plan.paths)
            scaled = loss * tf.cast(model.optimizer.scale_loss(1.0), loss.dtype)
        gradients = tape.gradient(scaled, variables, unconnected_gradients="zero")
        if memory is None:
            memory = nothing
        elif size < model.plan.paths:
            memory = tf.tensor_scatter_nd_update(nothing, paths[:, None], memory)
        return loss, [tf.convert_to_tensor(part) for part in gradients], memory

    zeros = tf.zeros((), model.dtype), [tf.zeros(v.shape, v.dtype) for v in variables], nothing
    return _summed_over_chunks(share, chunks, zeros)


def _summed_over_chunks(function: Callable[[Tensor], Any], chunks: int, zeros: Any) -> Any:
    """The sum of `function(chunk)`, a structure like `zeros`, holding one chunk at a time."""
    if chunks == 1:
        return function(tf.constant(0))

    def add(chunk: Tensor, total: Any) -> tuple[Tensor, Any]:
        return chunk + 1, tf.nest.map_structure(tf.add, total, function(chunk))

    return tf.while_loop(lambda chunk, _: chunk < chunks, add, (0, zeros), parallel_iterations=1)[1]
