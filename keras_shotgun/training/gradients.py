"""A step of a Keras optimizer, whose gradients are shared among replicas, cores and chunks."""

import functools
from collections.abc import Callable

import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor, traced
from keras_shotgun.training.blocks import total_loss
from keras_shotgun.training.interfaces import Objective, TrainedModel
from keras_shotgun.training.memory import quickest_chunk

# The loss, its gradients, and the paths' memory.
Share = tuple[Tensor, list[Tensor], Tensor]


class GradientDescent:
    """The `Descent` of the model's Keras optimizer, for one compilation of the model.

    Attributes:
        compiles_shares: Whether XLA compiles each share of the gradients, and not the whole step.
        cores: Among how many cores a lone replica divides its paths.
    """

    def __init__(self, model: TrainedModel, compiles_shares: bool) -> None:
        self.model, self.compiles_shares, self.cores = model, compiles_shares, 1
        self._compiled: dict[int, Callable[[Tensor], Share]] = {}

    def step(self, objective: Objective) -> Tensor:
        model, context = self.model, tf.distribute.get_replica_context()
        replica = tf.cast(context.replica_id_in_sync_group, tf.int32)
        loss, gradients, memory = self._gradients(objective, replica)
        if context.num_replicas_in_sync > 1:
            loss, memory, *gradients = context.all_reduce("SUM", [loss, memory, *gradients])
            # Keras clips on each replica and then adds them up, so the first hands in the total.
            gradients = [part * tf.cast(replica == 0, part.dtype) for part in gradients]
        if model.uses_gauss_newton:
            # A wild first policy can overflow. Gauss-Newton reports any fault that lasts.
            is_sound = tf.math.is_finite(tf.linalg.global_norm([loss, memory, *gradients]))
            loss, *gradients = (tf.where(is_sound, part, 0) for part in (loss, *gradients))
            memory = tf.where(is_sound, memory, -1)  # steered paths start again
        model.optimizer.apply(gradients, model.trainable_variables)
        if model.memory is not None:
            model.memory.assign(memory)
        model.progress.assign(model.progress.value + tf.constant([1, 0, 0], tf.int64))
        return loss

    def _gradients(self, objective: Objective, replica: Tensor) -> Share:
        share = functools.partial(_share_of_step, self.model, objective, self.cores)
        if not (self.compiles_shares or self.cores > 1):
            return share(replica)
        compiled = self._compiled.setdefault(self.cores, traced(share, jit_compile=True))
        if self.cores == 1:
            return compiled(replica)
        shares = [compiled(tf.constant(number)) for number in range(self.cores)]
        return tf.nest.map_structure(lambda *parts: tf.add_n(parts), *shares)


def _share_of_step(model: TrainedModel, objective: Objective, cores: int, number: Tensor) -> Share:
    """Returns one replica's or core's share. Paths are numbered, so the split changes nothing."""
    size = quickest_chunk(model, cores)
    chunks = model.plan.paths // (model.distribute_strategy.num_replicas_in_sync * cores * size)
    variables = [variable.value for variable in model.trainable_variables]

    def add(chunk: Tensor, total: Share | None) -> Share:
        paths, step = (number * chunks + chunk) * size + tf.range(size), model.progress[0]
        stream = Stream.start(model.seed.value, step, paths)
        memory = None if model.memory is None else tf.gather(model.memory.value, paths)
        with tf.GradientTape() as tape:
            points = objective.points(stream, memory)
            blocks, memory = objective.blocks(points, step - model.plan.first_step)
            loss = (total_loss(blocks) + model.regularization_loss()) * (size / model.plan.paths)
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
