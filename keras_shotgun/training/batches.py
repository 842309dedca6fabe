"""The batches of a Gauss-Newton iteration, and an objective's residuals and Jacobians on them.

The objective draws the paths and makes the blocks. Here its points are kept as tables, chosen among
fresh candidates by the size of their residuals, and weighted back.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.pooled.sizes import network_numbers
from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.basics.tracing import without_rewrites
from keras_shotgun.basics.workers import Workers
from keras_shotgun.paths.importance import choose_many
from keras_shotgun.paths.sampler import Points
from keras_shotgun.paths.steered import SteeredSampler
from keras_shotgun.plan import Plan
from keras_shotgun.problem.surface import Edge
from keras_shotgun.training.blocks import Block
from keras_shotgun.training.interfaces import Objective, TrainedModel
from keras_shotgun.training.jacobian import jacobian
from keras_shotgun.training.memory import rows_in_memory

# With fewer interior points for each weight, a step fits its own points and no others.
POINTS_PER_WEIGHT = 2.3
# The points of each condition, against those of the interior. Dates each bring a kink.
_SHARES = {"interior": 1, "terminal": 0.15, "boundary": 0.15, "dates": 0.5}
# For each point that is chosen. Twelve gained a third in steps, and cost more than that.
CANDIDATES = 4
# The pooled network takes its points in pieces of about so many numbers, which stay in cache.
_NUMBERS_IN_A_PIECE, _SMALLEST_PIECE = 2**21, 32
# Steps of a path cost the same for few paths as for many, so one draw serves so many iterations.
_ITERATIONS_PER_DRAW = 8
# A network that Gauss-Newton does not train needs points only for `val_loss`.
_VALIDATION_POINTS = 2048
# Keeps these streams apart from those of training steps and of the profiles.
_FIRST_STREAM = 2**29

# By the name of their block: rows (t, x), followed by the normal if a flux needs it, or in the
# interior by what the objective has prepared.
Tables = dict[str, Array]


class Chosen(NamedTuple):
    """Points, and what each counts for in its block."""

    tables: Tables
    weights: dict[str, Array]
    label: int  # of the random streams that terms draw from

    def weights_of(self, block: str) -> Array:
        """A block without points of its own is at those of the interior."""
        return self.weights.get(block, self.weights["interior"])


def candidates_for(plan: Plan) -> int:
    """Jets are costly, so the pooled network chooses points only where a few carry the loss."""
    if not plan.is_pooled or plan.candidates > 1:
        return CANDIDATES
    return 2 if plan.pooled.has_steps else 1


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
        self.candidates, self.pieces = candidates_for(model.plan), 1
        if model.plan.is_pooled:
            rows = _NUMBERS_IN_A_PIECE // network_numbers(model.plan, self.equation.noise_dim)
            rows = min(max(rows, _SMALLEST_PIECE), rows_in_memory(model, 2))
            self.pieces = -(-self.count // rows)
        # Whether the paths depend on the weights.
        self.reads_u = model.sampler.memory_width or (
            self.equation.coupled and self.equation.has_paths
        )
        self.workers = Workers(model.distribute_strategy)
        self._pool: tuple[tuple[int, int], Tables] | None = None
        self._functions: dict[Any, Any] = {}

    def layer_of(self, block: str) -> str:
        """Returns the layer that a block trains: that of its name, or else the network."""
        return block if block in self.layers else "network"

    def _call(self, function: Any, *given: Any) -> Any:
        """A concrete function is a graph, as `jacobian` needs, even if others run eagerly."""
        given = tf.nest.map_structure(tf.constant, given)
        if function not in self._functions:
            variant = self.count, self.pieces
            self._functions[function] = self.model.graph(function, None, variant).bind(*given)
        with without_rewrites(at_all=True):
            return tf.nest.map_structure(np.asarray, self._functions[function](*given))

    # Points.

    def _draw(self, seed: Tensor, label: Tensor) -> dict[str, Tensor]:
        # A draw that is kept holds four points for each that one batch is offered, and at least as
        # many as its batches take in all.
        kept = max(self.candidates * _ITERATIONS_PER_DRAW // 2, _ITERATIONS_PER_DRAW)
        wanted = self.count * (self.candidates if self.reads_u else kept)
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
            count = candidates * self.size_of(name)
            tables[name] = table[rng.choice(len(table), count, replace=count > len(table))]
        weights = {name: np.ones(len(table)) for name, table in tables.items()}
        return self.prepared(Chosen(tables, weights, iteration))

    def size_of(self, block: str) -> int:
        """Returns the number of a block's points in a batch."""
        return self.pieces * max(int(_SHARES[block] * self.count) // self.pieces, 1)

    def prepared(self, batch: Chosen) -> Chosen:
        """Returns the batch with the objective's further columns for the interior."""
        rows = batch.tables["interior"]
        pieces = np.split(rows, len(rows) * self.pieces // self.size_of("interior"))
        whole = np.vstack([self._call(self._with_jets, piece) for piece in pieces])
        return batch._replace(tables=batch.tables | {"interior": whole})

    def unprepared(self, batch: Chosen) -> Tables:
        """Returns the batch's points alone, which are small enough for a backup."""
        return batch.tables | {
            "interior": batch.tables["interior"][:, : 1 + self.equation.dim].copy()
        }

    def _with_jets(self, rows: Tensor) -> Tensor:
        return tf.concat([rows, self.objective.prepared(rows[:, :1], rows[:, 1:])], axis=1)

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
        offered, count = self.even(seed, iteration, self.candidates), self.candidates
        if count == 1:
            return offered._replace(label=-1 - iteration)
        parts = (
            {name: table[k::count] for name, table in offered.tables.items()} for k in range(count)
        )
        found = [self.residuals(offered._replace(tables=part)) for part in parts]
        rng = np.random.default_rng([iteration])
        tables, weights = {}, {}
        for name, table in offered.tables.items():
            scores = np.abs(np.stack([each[name] for each in found], axis=2)).sum(axis=0).ravel()
            rows, weights[name] = choose_many(scores, len(table) // count, rng.random())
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
        """`label` holds that of the random streams, and the number of the piece."""

        def split(name: str) -> Edge | None:
            if name not in tables:
                return None
            t, x, normal = tf.split(tables[name], [1, self.equation.dim, -1], axis=1)
            return Edge(t, x, normal if normal.shape[1] else None)

        t, x, jets = tf.split(tables["interior"], [1, self.equation.dim, -1], axis=1)
        stream = Stream.start(0, label[0], label[1] * t.shape[0] + tf.range(t.shape[0]))
        ends, edge, dated = map(split, ("terminal", "boundary", "dates"))
        return Points(t, x, stream, ends and ends.x, edge, dated=dated, jets=jets)

    def _blocks(self, tables: dict[str, Tensor], label: Tensor) -> list[Block]:
        """Returns the blocks, with residuals (k, n) whose squares sum to their losses."""

        def scaled(block: Block) -> Block:
            shares = block.weights / (self.pieces * block.residuals.shape[1]) + 0 * block.residuals
            return block._replace(residuals=block.residuals * tf.stop_gradient(tf.sqrt(shares)))

        return [*map(scaled, self.objective.blocks(self._as_points(tables, label), None)[0])]

    def _residuals(self, tables: dict[str, Tensor], label: Tensor) -> dict[str, Tensor]:
        return {block.name: block.counted(block.residuals) for block in self._blocks(tables, label)}

    def _linearised(self, tables: dict[str, Tensor], label: Tensor) -> tuple[Any, Any]:
        residuals, jacobians = {}, {}
        for block in self._blocks(tables, label):
            weights = self.layers[self.layer_of(block.name)]
            rows = tf.stack([jacobian(row, weights) for row in tf.unstack(block.residuals)])
            residuals[block.name], jacobians[block.name] = map(
                block.counted, (block.residuals, rows)
            )
        return residuals, jacobians

    def residuals(self, batch: Chosen) -> dict[str, Array]:
        """Returns each block's residuals, (k, n), the same on every worker."""
        return self._from_all_workers(self._by_pieces(self._residuals, batch))

    def linearised(self, batch: Chosen) -> tuple[dict[str, Array], dict[str, Array]]:
        """Returns the residuals, and their Jacobians (k, n, weights) in the layers they train.

        Only this worker's `own_rows` of the Jacobians are of use.
        """
        residuals, jacobians = self._by_pieces(self._linearised, batch)
        return self._from_all_workers(residuals), jacobians

    def own_rows(self, residuals: Array) -> Array:
        """Marks this worker's share of a block: whole pieces if there are enough, or else rows."""
        points = np.arange(residuals.shape[1])
        jobs = points * self.pieces // len(points) if self._shares_pieces else points
        return np.broadcast_to(self.workers.owns(jobs), residuals.shape)

    @property
    def _shares_pieces(self) -> bool:
        return self.pieces >= self.workers.replicas

    def _from_all_workers(self, residuals: dict[str, Array]) -> dict[str, Array]:
        if self.workers.is_alone:
            return residuals
        return {
            name: self.workers.total(np.where(self.own_rows(part), part, 0))
            for name, part in residuals.items()
        }

    def _by_pieces(self, function: Any, batch: Chosen) -> Any:
        """Returns `function` of the batch, with zeros for the pieces of other workers."""
        numbers, found = np.arange(self.pieces), {}
        for number in numbers[self.workers.owns(numbers)] if self._shares_pieces else numbers:
            piece = {k: np.split(table, self.pieces)[number] for k, table in batch.tables.items()}
            found[number] = self._call(function, piece, np.array([batch.label, number], np.int32))
        first = next(iter(found.values()))
        if self.pieces == 1:
            return first
        zeros = None if len(found) == self.pieces else tf.nest.map_structure(np.zeros_like, first)
        pieces = (found.get(number, zeros) for number in numbers)
        return tf.nest.map_structure(lambda *parts: np.concatenate(parts, 1), *pieces)
