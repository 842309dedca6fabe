"""A fit in a process of its own: `training_process.py STRATEGY FOLDER KILL_AT_STEP`.

With "gauss_newton" in place of the step, it takes a few of that method's iterations instead.
"""

import json
import os
import signal
import sys
from pathlib import Path

import closed_forms
import keras
import numpy as np
import tensorflow as tf
import tracing

from keras_shotgun import ShotgunSolver, pdes
from keras_shotgun.training.model import ShotgunModel


def strategy_named(name):
    if name == "mirrored":
        halves = [tf.config.LogicalDeviceConfiguration()] * 2
        tf.config.set_logical_device_configuration(
            tf.config.list_physical_devices("CPU")[0], halves
        )
        return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    if name == "workers":
        return tf.distribute.MultiWorkerMirroredStrategy()
    return tf.distribute.get_strategy()


def compare_clipped_steps(folder):
    moved = []
    for strategy in map(strategy_named, ("mirrored", "alone")):
        with strategy.scope():
            model = ShotgunModel(pdes.HJB(dim=2), paths=8, schedule=None, random_state=0)
            model.compile(keras.optimizers.SGD(1.0, global_clipnorm=1e-3), jit_compile=False)
        model.fit(epochs=1, steps_per_epoch=1, verbose=0)
        moved.append(model.solution.network.last.numpy())
    np.savez(folder / "0.npz", two=moved[0], one=moved[1])


def fit_by_gauss_newton(name, path):
    """A few iterations each: of the small network, and of the pooled one in several pieces."""
    found = {}
    with strategy_named(name).scope():
        for pde in (closed_forms.heat(1, terminal=lambda x: keras.ops.cos(x)), pdes.MaxCall(8)):
            model, losses = ShotgunModel(pde, dtype="float64", random_state=0), []

            def stop(epoch, logs, model=model, losses=losses):
                losses.append(logs["val_loss"])
                model.stop_training = True

            ending = keras.callbacks.LambdaCallback(on_epoch_end=stop)
            steps = 160 if pde.dim == 1 else 60
            model.fit(steps_per_epoch=steps, callbacks=[ending], verbose=0)
            weights = np.concatenate([np.ravel(w) for w in model.solution.network.get_weights()])
            found |= {model.method: weights, f"loss of {model.method}": losses}
        found["pieces"] = model.gauss_newton.batches.pieces
    np.savez(path, **found)


def main(strategy, folder, kill_at):
    worker = json.loads(os.environ.get("TF_CONFIG", "{}")).get("task", {}).get("index", 0)
    folder = Path(folder)
    folder.mkdir(exist_ok=True)

    def kill(batch, logs):
        if str(killer.model.progress.numpy()[0]) == kill_at:
            os.kill(os.getpid(), signal.SIGKILL)

    killer = keras.callbacks.LambdaCallback(on_train_batch_end=kill)
    if strategy == "clipped":
        return compare_clipped_steps(folder)
    if kill_at == "gauss_newton":
        return fit_by_gauss_newton(strategy, folder / f"{worker}.npz")
    callbacks = [
        keras.callbacks.BackupAndRestore(folder / "backup"),
        keras.callbacks.CSVLogger(folder / f"log-{worker}.csv"),
        killer,
    ]
    with strategy_named(strategy).scope():
        solver = ShotgunSolver(pdes.HJB(dim=10), steps=300, paths=32, random_state=0, verbose=0)
        solver.fit(callbacks=callbacks)
    solver.save(folder / f"solver-{worker}.keras")
    np.savez(
        folder / f"{worker}.npz",
        weights=np.concatenate([np.ravel(weight) for weight in solver.model_.get_weights()]),
        epochs=len(solver.history_),
        losses=solver.history_["loss"],
        error=solver.error_table(time_steps=5).attrs["rel_l2_error"],
    )


if __name__ == "__main__":
    tracing.skip_bookkeeping()
    main(*sys.argv[1:])
