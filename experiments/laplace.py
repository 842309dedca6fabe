"""The paper's first experiment, u'' = f'' on [1, 5], by shots and their length: laplace.csv.

The recipe is the paper's: a 1-64-64-1 sine network, the sum of 100 squared residuals and two
squared boundary mismatches, and 3,000 steps of Adam at 1e-3. "ours" changes the loss to pair
products and the shots to signs, and nothing else. A shot's length is 4^-`dt_power`.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import catalogue
import numpy as np
import sizes

import keras_shotgun as shotgun

FUNCTIONS, POWERS, NODES = ("x^2", "sin x", "exp(x/2)"), range(1, 7), 256


def tabulated(network: Any, dt: float) -> Callable[[Any], Any]:
    """Cubics through the network's values on a grid, so that its cost does not grow with M."""
    import tensorflow as tf

    reach = 6 * (2 * dt) ** 0.5
    grid, spacing = np.linspace(1 - reach, 5 + reach, NODES, retstep=True)
    values = network(grid[:, None])
    windows = tf.concat([values[k : NODES - 3 + k] for k in range(4)], axis=1)
    cubics = windows @ np.linalg.inv(np.vander([-1.0, 0, 1, 2])).T

    def function(x: Any) -> Any:
        position = (x[:, 0] - grid[1]) / spacing
        cell = tf.clip_by_value(tf.floor(position), 0, NODES - 4)
        coefficients = tf.unstack(tf.gather(cubics, tf.cast(cell, "int32")), axis=1)
        return tf.math.polyval(coefficients, position - cell)

    return function


def measure(
    options: sizes.Options, f: str, recipe: str, shots: int, dt_power: int, direct: bool, seed: int
) -> dict:
    import keras
    import tensorflow as tf

    pde, dt, ends = catalogue.laplace(f), 4.0**-dt_power, np.array([[1.0], [5.0]])
    keras.utils.set_random_seed(seed)
    layers = [keras.layers.Dense(64, keras.ops.sin, dtype="float64") for _ in range(2)]
    network = keras.Sequential([*layers, keras.layers.Dense(1, dtype="float64")])
    edge = pde.exact(None, ends)[:, None] + 0 * network(ends)
    optimizer = keras.optimizers.Adam(1e-3, epsilon=1e-8)
    optimizer.build(network.trainable_variables)

    @tf.function(jit_compile=True, autograph=False)
    def step(x: Any, number: Any) -> None:
        with tf.GradientTape() as tape:
            u = network if direct else tabulated(network, dt)
            residuals = shotgun.shotgun_residual(
                pde,
                lambda t, x: u(x),
                0.0,
                x,
                seed=number,
                shots=shots,
                shot_dt=dt,
                shot_distribution="signs" if recipe == "ours" else "gaussian",
            )
            squares = tf.square(tf.reduce_mean(residuals, axis=0))
            if recipe == "ours":
                squares -= tf.math.reduce_variance(residuals, axis=0) / (shots - 1)
            loss = tf.reduce_sum(squares) + tf.reduce_sum(tf.square(network(ends) - edge))
        optimizer.apply(tape.gradient(loss, network.trainable_variables))

    rng, steps = np.random.default_rng(seed), options.steps or 3000
    for number in range(steps):
        step(tf.constant(rng.uniform(1, 5, (100, 1))), np.array(seed * steps + number))
    x = rng.uniform(1, 5, (1000, 1))
    truth = pde.exact(None, x)
    error = np.abs(network(x).numpy()[:, 0] - truth).max()
    return {"steps": steps, "max_abs_error": error, "constant_error": np.ptp(truth) / 2}


def cells(size: str) -> list[tuple[str, str, int, int, bool]]:
    """(f, recipe, shots, dt_power, whether the network is called at every shot)."""
    if size == "smoke":
        return [("x^2", "paper", 4, 3, True), ("x^2", "ours", 4, 3, False)]
    product, direct = itertools.product, [size == "paper"]
    shots = [4**k for k in range(1, 7 if size == "paper" else 5)]
    chosen = list(product(FUNCTIONS, ["paper"], shots, POWERS, direct))
    # In one dimension all ±1 shots are the same, so their number cannot matter.
    chosen += product(FUNCTIONS, ["ours"], [4], POWERS, direct)
    if size == "cpu":
        chosen += product(["x^2"], ["paper"], [1024], POWERS, direct)
        chosen += [("x^2", "paper", 4096, 4, False), ("x^2", "ours", 256, 4, False)]
        chosen += [("x^2", "paper", 16, 4, True)]  # checks the cubics
    return chosen


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__), argv)
    names = "f", "recipe", "shots", "dt_power", "direct"
    cases = [dict(zip(names, cell, strict=True), seed=0) for cell in cells(options.size)]
    sizes.sweep(options, "laplace", cases, measure)


if __name__ == "__main__":
    main()
