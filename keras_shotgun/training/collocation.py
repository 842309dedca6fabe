"""The points of a Gauss-Newton step, and the residual blocks there with their Jacobians.

Residuals come from exact derivatives along a whole frame of the noise, so they have no noise. The
points are chosen among fresh candidates by the size of their residuals, and weighted back.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor, traced
from keras_shotgun.basics.tracing import without_rewrites
from keras_shotgun.error.derivatives import exact_residuals
from keras_shotgun.paths.importance import choose_many
from keras_shotgun.paths.sampler import Points
from keras_shotgun.problem.surface import Edge
from keras_shotgun.training.blocks import Batch, Block
from keras_shotgun.training.jacobian import jacobian
from keras_shotgun.training.weighting import interior_weights

# With fewer interior points for each weight, a step fits its own points and no others.
POINTS_PER_WEIGHT = 2.3
# The points of each condition, against those of the interior. Dates each bring a kink.
_SHARES = {"interior": 1, "terminal": 0.15, "boundary": 0.15, "dates": 0.5}
# For each point that is chosen. Twelve gained a third in steps, and cost more than that.
CANDIDATES = 4
# Steps of a path cost the same for few paths as for many, so one draw serves so many iterations.
_ITERATIONS_PER_DRAW = 8
# Of the horizon: half the paths give each power of ten of the time left, down to this, its share.
_GRADED_TO = 1 / 256
# Of u's scale: a larger residual, as under a wild first policy, counts by its logarithm.
_WILD = 10.0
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


class Collocation:
    """For one shape of a model. `layers` holds its trainable weights, by the layer's name."""

    def __init__(self, model: Any) -> None:
        self.model, self.solution, self.equation = model, model.solution, model.equation
        self.layers = {
            name: getattr(self.solution, name).trainable_weights
            for name in (*self.solution.term_layers, "network")
        }
        size = sum(np.prod(weight.shape) for weight in self.layers["network"])
        self.count = int(POINTS_PER_WEIGHT * size)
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
        solution, sampler, plan = self.solution, self.model.sampler, self.model.plan
        wanted = CANDIDATES * self.count * (1 if self.reads_u else _ITERATIONS_PER_DRAW // 2)
        paths = -(-wanted // (sampler.steps + 1))
        if plan.boundary_layer and not plan.transient:
            transient = self.equation.horizon * _GRADED_TO
            sampler = replace(sampler, plan=replace(plan, transient=transient), graded_share=0.5)
        stream = Stream.start(seed, _FIRST_STREAM + label, tf.range(paths))
        points = sampler.covering(stream, lambda t, x: solution.state(t, x, True)[0], 1)
        tables: Any = {"interior": points[:2], "boundary": points.edge}
        if self.equation.timed and plan.terminal_form == "soft":
            tables["terminal"] = self.equation.final_times(points.ends), points.ends
        if len(self.equation.dates):
            tables["dates"] = sampler.on_dates(stream.fork(7))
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
            memory = self.model.memory
            memory.assign(self.model.sampler.memory_of(self._pool[1]["interior"], memory.shape[0]))

    # Residuals.

    def _blocks(self, tables: dict[str, Tensor], label: Tensor) -> list[Block]:
        solution, equation, dim = self.solution, self.equation, self.equation.dim

        def split(name: str) -> Edge | None:
            if name not in tables:
                return None
            t, x, normal = tf.split(tables[name], [1, dim, -1], axis=1)
            return Edge(t, x, normal if normal.shape[1] else None)

        (t, x), ends = tf.split(tables["interior"], [1, dim], axis=1), split("terminal")
        stream = Stream.start(0, label, tf.range(self.count))
        t = equation.shot_start(t, 1e-6 * self.model.plan.time_scale)
        points = Points(t, x, stream, edge=split("boundary"), dated=split("dates"))
        state, residuals = exact_residuals(solution, t, x, stream)
        residuals *= solution.residual_unit
        weights = interior_weights(solution.inputs, points, state, True)
        batch = Batch(solution, self.model.sampler, stream, points, state, residuals, weights, None)
        end = ends and solution.state(ends.t, ends.x, False)[0]
        conditions = self.model._conditions(batch._replace(is_exact=True), end)
        residuals = _WILD * tf.asinh(residuals * tf.sqrt(tf.stop_gradient(weights)) / _WILD)
        return [Block("interior", residuals), *conditions]

    def _residuals(self, tables: dict[str, Tensor], label: Tensor) -> dict[str, Tensor]:
        """Returns each block's residuals (k, n), scaled so that their squares sum to its loss."""
        return {
            name: residuals
            * tf.stop_gradient(tf.sqrt(weights / residuals.shape[1] + 0 * residuals))
            for name, residuals, weights, _ in self._blocks(tables, label)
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
