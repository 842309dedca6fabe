"""The batches of a Gauss-Newton iteration, and an objective's residuals and Jacobians on them.

The objective draws the paths and makes the blocks. Here its points are kept as tables, chosen among
fresh candidates by the size of their residuals, and weighted back.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor, traced
from keras_shotgun.basics.tracing import without_rewrites
from keras_shotgun.paths.importance import choose_many
from keras_shotgun.paths.sampler import Points
from keras_shotgun.paths.steered import SteeredSampler
from keras_shotgun.problem.surface import Edge
from keras_shotgun.training.interfaces import Objective, TrainedModel
from keras_shotgun.training.jacobian import jacobian

# With fewer interior points for each weight, a step fits its own points and no others.
POINTS_PER_WEIGHT = 2.3
# The points of each condition, against those of the interior. Dates each bring a kink.
_SHARES = {"interior": 1, "terminal": 0.15, "boundary": 0.15, "dates": 0.5}
# For each point that is chosen. Twelve gained a third in steps, and cost more than that.
CANDIDATES = 4
# Steps of a path cost the same for few paths as for many, so one draw serves so many iterations.
_ITERATIONS_PER_DRAW = 8
# A network that Gauss-Newton does not train needs points only for `val_loss`.
_VALIDATION_POINTS = 2048
# Keeps these streams apart from those of training steps and of the profiles.
_FIRST_STREAM = 2**29

# By the name of their block: rows (t, x), followed by the normal if a flux needs it.
Tables = dict[str, Array]


class Chosen(NamedTuple):
    """Points, and what each counts for in its block."""

    tables: Tables
    weights: dict[str, Array]
    label: int  # of the random streams that terms draw from

    def weights_of(self, block: str) -> Array:
        """A block without points of its own is at those of the interior."""
        return self.weights.get(block, self.weights["interior"])


class Batches:
    """For one shape of a model. `layers` holds its trainable weights, by the layer's name."""

    def __init__(self, model: TrainedModel, objective: Objective) -> None:
        self.objective = objective
        self.model, self.solution, self.equation = model, model.solution, model.equation
        self.layers = {
            name: getattr(self.solution, name).trainable_weights
            for name in (*self.solution.term_layers, "network")
        }
        size = sum(np.prod(weight.shape) for weight in self.layers["network"])
        is_trained = model.plan.is_for_gauss_newton
        self.count = int(POINTS_PER_WEIGHT * size) if is_trained else _VALIDATION_POINTS
        # Whether the paths depend on the weights.
        self.reads_u = model.sampler.memory_width or (
            self.equation.coupled and self.equation.has_paths
        )
        self._pool: tuple[tuple[int, int], Tables] | None = None
        self._functions: dict[Any, Any] = {}

    def layer_of(self, block: str) -> str:
        """Returns the layer that a block trains: that of its name, or else the network."""
        return block if block in self.layers else "network"

    def _call(self, function: Any, *given: Any) -> Any:
        """A concrete function is a graph, as `jacobian` needs, even if others run eagerly."""
        given = tf.nest.map_structure(tf.constant, given)
        if function not in self._functions:
            self._functions[function] = traced(function).get_concrete_function(*given)
        with without_rewrites(at_all=True):
            return tf.nest.map_structure(np.asarray, self._functions[function](*given))

    # Points.

    def _draw(self, seed: Tensor, label: Tensor) -> dict[str, Tensor]:
        wanted = CANDIDATES * self.count * (1 if self.reads_u else _ITERATIONS_PER_DRAW // 2)
        paths = -(-wanted // (self.model.sampler.steps + 1))
        stream = Stream.start(seed, _FIRST_STREAM + label, tf.range(paths))
        points = self.objective.points(stream, None)
        tables: Any = {"interior": points[:2], "boundary": points.edge}
        if self.equation.timed and self.model.plan.terminal_form == "soft":
            tables["terminal"] = self.equation.final_times(points.ends), points.ends
        tables["dates"] = points.dated
        return {
            name: tf.concat([part for part in parts if part is not None], axis=1)
            for name, parts in tables.items()
            if parts
        }

    def _drawn(self, seed: int, iteration: int) -> Tables:
        """A draw is kept only if a resumed fit would find it again."""
        key = seed, iteration if self.reads_u else iteration // _ITERATIONS_PER_DRAW
        if self.reads_u or not self._pool or self._pool[0] != key:
            self._pool = key, self._call(self._draw, *np.array(key, np.int64))
        return self._pool[1]

    def even(self, seed: int, iteration: int, candidates: int = 1) -> Chosen:
        """Returns so many `candidates` for each point of a batch, of equal weights."""
        rng, tables = np.random.default_rng([seed, iteration]), {}
        for name, table in self._drawn(seed, iteration).items():
            count = candidates * int(_SHARES[name] * self.count)
            tables[name] = table[rng.choice(len(table), count, replace=count > len(table))]
        return Chosen(tables, {name: np.ones(len(t)) for name, t in tables.items()}, iteration)

    def for_validation(self, seed: int) -> Chosen:
        """Returns a batch that does not depend on the weights.

        Where few paths end in the payoff, an even batch might miss it, and so take u = 0 for right.
        """
        batch = self.even(seed, 0)
        if self.model.plan.candidates > 1 and "terminal" in batch.tables:
            ends = self._drawn(seed, 0)["terminal"]
            g = np.nan_to_num(
                self.equation.terminal(tf.constant(ends[:, 1:]))[:, 0], posinf=0, neginf=0
            )
            scores, count = np.abs(g - np.median(g)), len(batch.tables["terminal"])
            rows, batch.weights["terminal"] = choose_many(scores, count, 0.5)
            batch.tables["terminal"] = ends[rows]
        return batch

    def chosen(self, seed: int, iteration: int) -> Chosen:
        """Returns a batch, crowded where the residuals are large."""
        offered, rng = self.even(seed, iteration, CANDIDATES), np.random.default_rng([iteration])
        parts = (
            {name: table[k::CANDIDATES] for name, table in offered.tables.items()}
            for k in range(CANDIDATES)
        )
        found = [self._call(self._residuals, part, iteration) for part in parts]
        tables, weights = {}, {}
        for name, table in offered.tables.items():
            scores = np.abs(np.stack([each[name] for each in found], axis=2)).sum(axis=0).ravel()
            rows, weights[name] = choose_many(scores, len(table) // CANDIDATES, rng.random())
            tables[name] = table[rows]
        # Terms draw again, or a point that was chosen for its noise would keep it.
        return Chosen(tables, weights, -1 - iteration)

    def remember(self) -> None:
        """Hands the latest steered points to the model's memory, which says where it trained."""
        if self._pool and self.model.memory is not None:
            memory, sampler = self.model.memory, self.model.sampler
            assert isinstance(sampler, SteeredSampler)
            memory.assign(sampler.memory_of(self._pool[1]["interior"], memory.shape[0]))

    # Residuals.

    def _as_points(self, tables: dict[str, Tensor], label: Tensor) -> Points:
        def split(name: str) -> Edge | None:
            if name not in tables:
                return None
            t, x, normal = tf.split(tables[name], [1, self.equation.dim, -1], axis=1)
            return Edge(t, x, normal if normal.shape[1] else None)

        t, x = tf.split(tables["interior"], [1, self.equation.dim], axis=1)
        stream, ends = Stream.start(0, label, tf.range(self.count)), split("terminal")
        return Points(t, x, stream, ends and ends.x, split("boundary"), dated=split("dates"))

    def _residuals(self, tables: dict[str, Tensor], label: Tensor) -> dict[str, Tensor]:
        """Returns each block's residuals (k, n), scaled so that their squares sum to its loss."""
        blocks = self.objective.blocks(self._as_points(tables, label), None)[0]
        return {
            name: residuals
            * tf.stop_gradient(tf.sqrt(weights / residuals.shape[1] + 0 * residuals))
            for name, residuals, weights, _ in blocks
        }

    def _linearised(self, tables: dict[str, Tensor], label: Tensor) -> tuple[Any, Any]:
        found = self._residuals(tables, label)
        return found, {
            name: tf.stack(
                [jacobian(row, self.layers[self.layer_of(name)]) for row in tf.unstack(r)]
            )
            for name, r in found.items()
        }

    def residuals(self, batch: Chosen) -> dict[str, Array]:
        return self._call(self._residuals, batch.tables, batch.label)

    def linearised(self, batch: Chosen) -> tuple[dict[str, Array], dict[str, Array]]:
        """Returns the residuals, and their Jacobians (k, n, weights) in the layers they train."""
        return self._call(self._linearised, batch.tables, batch.label)
