"""Agents that steer to their goals, and pay for what they meet on the way.

The cost is |a|² / 2 + c(x) a unit of time, and k |x - goal|² / 2 at the end. Without c, u is a
quadratic q. With it, u = q - σ² log E exp(-∫ c / σ²) along the paths that are best for q, by the
formula of Cole and Hopf. That gives u and its gradient by Monte Carlo.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
from keras import ops

from keras_shotgun import PDE
from keras_shotgun.terms import Control

# The steps of a reference path. Its moves are exact, and its cost is a trapezoidal sum.
_STEPS = 48


@dataclass(frozen=True)
class Agents:
    """`cost` is c, `noise` is σ and `pull` is k. The horizon is 1."""

    start: np.ndarray
    goal: np.ndarray
    cost: Callable[[Any], Any]
    noise: float
    pull: float

    def equation(self, by_hand: bool = False) -> PDE:
        """With `by_hand`, the best control is written out as a source in grad u."""
        parts: dict[str, Any] = {
            "drift": lambda control: control,
            "source": lambda x, control: -self.cost(x) - ops.sum(control**2, axis=1) / 2,
            "terms": [Control(len(self.start))],
        }
        if by_hand:
            parts = {"source": lambda x, grad_u: ops.sum(grad_u**2, axis=1) / 2 - self.cost(x)}
        return PDE.from_functions(
            len(self.start), 1.0, self.start,
            diffusion=lambda dw: self.noise * dw,
            terminal=lambda x: self.pull / 2 * ops.sum((x - self.goal) ** 2, axis=1),
            **parts,
        )  # fmt: skip

    def quadratic(self, t: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns q and its gradient."""
        stretch, miss = 1 + self.pull * (1 - t), x - self.goal
        value = self.pull * np.sum(miss**2, axis=-1) / stretch
        value += len(self.start) * self.noise**2 * np.log(stretch)
        return value / 2, self.pull * miss / np.expand_dims(stretch, -1)

    def reference(
        self, t: float, x: np.ndarray, paths: int, seed: int = 0
    ) -> tuple[float, np.ndarray]:
        """Returns u - q, and its gradient, which is minus the avoiding part of the best control."""
        value, slopes, _ = self._best_paths(t, x, paths, seed, [])
        return value, slopes.mean(axis=0, dtype=float)

    def best_states(self, times: np.ndarray, paths: int = 2**14) -> np.ndarray:
        """Returns a state of the best closed loop for each of the `times`."""
        steps = np.round(times * _STEPS).astype(int)
        states = self._best_paths(0.0, self.start, paths, 1, steps)[2]
        chosen = np.random.default_rng(0).choice(paths, len(times))
        return np.array([states[step][row] for step, row in zip(steps, chosen, strict=True)], float)

    @functools.cached_property
    def _cost_and_gradient(self) -> Any:
        def both(x: Any) -> tuple[Any, Any]:
            with tf.GradientTape() as tape:
                tape.watch(x := tf.convert_to_tensor(x))
                cost = self.cost(x)
            return cost, tape.gradient(cost, x)

        return tf.function(both, jit_compile=True, autograph=False)

    def _best_paths(
        self, t: float, x: np.ndarray, count: int, seed: int, kept_steps: Any
    ) -> tuple[float, np.ndarray, dict[int, np.ndarray]]:
        """Returns u - q, the gradient in `x` of each best path's ∫ c, and some of their states.

        Plain weights would fall on a few paths, so the paths are resampled as they go.
        """
        rng, (times, dt) = np.random.default_rng(seed), np.linspace(t, 1, _STEPS + 1, retstep=True)
        stretches, goal = (1 + self.pull * (1 - times)).tolist(), self.goal.astype("float32")
        here = np.tile(x.astype("float32"), (count, 1))
        value, weights, slopes, states = 0.0, np.ones(count), 0 * here, {}
        for step, stretch in enumerate(stretches):
            if step:
                kept = stretch / stretches[step - 1]
                shocks = rng.standard_normal((count // 2, len(x)), "float32")
                shocks *= self.noise * (kept * dt) ** 0.5
                here = kept * (here - goal) + goal + np.vstack([shocks, -shocks])
            cost, gradient = (part.numpy() for part in self._cost_and_gradient(here))
            share = float(dt / 2 if step in (0, _STEPS) else dt)
            slopes += share * stretch / stretches[0] * gradient
            states |= {step: here} if step in kept_steps else {}
            weights *= np.exp(-share * cost / self.noise**2)
            if step == _STEPS or weights.std() > weights.mean():
                value -= self.noise**2 * np.log(weights.mean())
                marks = (np.arange(count) + rng.random()) * weights.mean()
                rows = np.searchsorted(np.cumsum(weights)[:-1], marks)
                here, slopes, weights = here[rows], slopes[rows], np.ones(count)
                states = {number: part[rows] for number, part in states.items()}
        return float(value), slopes, states


def _gaps(count: int) -> np.ndarray:
    """Returns the matrix from one coordinate of each agent to its difference in each pair."""
    return np.subtract(*(np.eye(count)[each] for each in np.triu_indices(count, 1))).T


def crossing() -> Agents:
    """Eight agents in the plane swap sides, and pay for coming close."""
    rng, gaps = np.random.default_rng(3), _gaps(8)
    angles = 2 * np.pi * np.arange(8) / 8 + rng.uniform(-0.2, 0.2, 8)

    def ring(angles: np.ndarray) -> np.ndarray:
        radii = rng.uniform(1.2, 1.8, (8, 1))
        return (radii * np.column_stack([np.cos(angles), np.sin(angles)])).ravel()

    def crowding(x: Any) -> Any:
        squares = (x[:, 0::2] @ gaps) ** 2 + (x[:, 1::2] @ gaps) ** 2
        return 1.5 * ops.sum(ops.exp(-squares / 0.18), axis=1)

    start = ring(angles)
    return Agents(start, ring(angles + np.pi + rng.uniform(-0.4, 0.4, 8)), crowding, 0.5, 4.0)


def convoy() -> Agents:
    """Six drones in space fly past a mast, and keep apart by a softened inverse square."""
    rng, gaps = np.random.default_rng(11), _gaps(6)
    start, goal = (rng.normal([side, 0, 0], 0.5, (6, 3)).ravel() for side in (-1.5, 1.5))

    def cost(x: Any) -> Any:
        east, north, up = x[:, 0::3], x[:, 1::3], x[:, 2::3]
        squares = sum((axis @ gaps) ** 2 for axis in (east, north, up))
        mast = ops.exp(-(east**2 + north**2) / 0.4)
        return ops.sum(0.12 / (0.15 + squares), axis=1) + 1.2 * ops.sum(mast, axis=1)

    return Agents(start, goal, cost, 0.6, 3.0)


PROBLEMS = {"crossing_agents": crossing}
HELD_BACK = {"convoy": convoy}
