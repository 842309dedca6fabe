"""The paper's first experiment, u'' = f'' on [1, 5], by shots and their length: laplace.csv.

The recipe is the paper's: a 1-64-64-1 sine network, the sum of 100 squared residuals and two
squared boundary mismatches, and 3,000 steps of Adam at 1e-3. "ours" changes the loss to pair
products and the shots to signs, and nothing else. A shot's length is 4^-`dt_power`.

At a constant rate Adam never settles, so each row has the error of the last weights, and that of
their running mean over about 200 steps. Some cells also train on, to four times the steps.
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
STEPS, LONGER = 3000, {"paper": (256, 1024), "ours": (4,)}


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


def sine_network() -> Any:
    """The paper does not give the initial weights. These are uniform within 1 / sqrt(fan-in)."""
    import keras

    def layer(inputs: int, width: int, activation: Any) -> Any:
        starts = {
            f"{part}_initializer": keras.initializers.RandomUniform(-(inputs**-0.5), inputs**-0.5)
            for part in ("kernel", "bias")
        }
        return keras.layers.Dense(width, activation, dtype="float64", **starts)

    sine = keras.ops.sin
    return keras.Sequential([layer(1, 64, sine), layer(64, 64, sine), layer(64, 1, None)])


def measure(
    options: sizes.Options, f: str, recipe: str, shots: int, dt_power: int, direct: bool, seed: int
) -> list[dict]:
    import keras
    import tensorflow as tf

    pde, dt, ends = catalogue.laplace(f), 4.0**-dt_power, np.array([[1.0], [5.0]])
    keras.utils.set_random_seed(seed)
    network = sine_network()
    edge = pde.exact(None, ends)[:, None] + 0 * network(ends)
    optimizer = keras.optimizers.Adam(1e-3, epsilon=1e-8, use_ema=True, ema_momentum=0.995)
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

    def errors() -> dict[str, float]:
        x, weights = rng.uniform(1, 5, (1000, 1)), network.get_weights()
        truth, last = pde.exact(None, x), network(x).numpy()[:, 0]
        optimizer.finalize_variable_values(network.trainable_variables)
        averaged = network(x).numpy()[:, 0]
        network.set_weights(weights)
        return {
            "last_error": np.abs(last - truth).max(),
            "averaged_error": np.abs(averaged - truth).max(),
            "constant_error": np.ptp(truth) / 2,
        }

    rng, steps, rows = np.random.default_rng(seed), options.steps or STEPS, []
    longer = f == "x^2" and dt_power == 4 and not direct and shots in LONGER[recipe]
    stops = (steps, 4 * steps) if longer else (steps,)
    for number in range(1, stops[-1] + 1):
        step(tf.constant(rng.uniform(1, 5, (100, 1))), np.array(seed * stops[-1] + number))
        if number in stops:
            rows.append({"steps": number, **errors()})
    return rows


def cells(size: str) -> list[tuple[str, str, int, int, bool]]:
    """(f, recipe, shots, dt_power, whether the network is called at every shot)."""
    if size == "smoke":
        return [("x^2", "paper", 4, 3, True), ("x^2", "ours", 4, 3, False)]
    product, direct = itertools.product, [size == "paper"]
    shots = [4**k for k in range(1, 7 if size == "paper" else 5)]
    powers = POWERS if size == "paper" else (1, 2, 4, 6)
    chosen = list(product(FUNCTIONS, ["paper"], shots, powers, direct))
    # In one dimension all ±1 shots are the same, so their number cannot matter.
    chosen += product(FUNCTIONS, ["ours"], [4], powers, direct)
    if size == "cpu":
        chosen += product(["x^2"], ["paper"], [1024, 4096], [4], direct)
        chosen += [("x^2", "paper", 16, 4, True)]  # checks the cubics
    return chosen


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__), argv)
    names = "f", "recipe", "shots", "dt_power", "direct"
    cases = [dict(zip(names, cell, strict=True), seed=0) for cell in cells(options.size)]
    sizes.sweep(options, "laplace", cases, measure)


if __name__ == "__main__":
    main()
