"""Levenberg-Marquardt on a small network: Gauss-Newton steps, damped until they help elsewhere.

Each layer that a term adds, such as a policy, takes its own step first, with the network held.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import linalg

from keras_shotgun.basics import Array, Tensor, full_precision, notices
from keras_shotgun.training.batches import Batches, Chosen
from keras_shotgun.training.interfaces import STEPS_PER_CALL, Objective, TrainedModel

# The damping is this factor times the loss, so it vanishes with the residual (Yamashita and
# Fukushima, 2001). It falls after a step that helps, and rises after one that does not.
_FALL, _RISE, _TRIALS = 3.0, 4.0, 3
# The damping pulls a step towards this share of the last, not towards zero, as in SPRING
# (Goldshlager, Abrahamsen and Lin, 2024). So directions that one batch hardly sees add up.
_MOMENTUM = 0.9
# A round's last steps are cut short more and more, which averages over their points.
_LAST_STEPS = 10
# Points at which a derivative does not exist are left out, unless they are over this share.
_MOST_FAULTY = 0.01
# The layers of steps on dates skew the residuals, and a knee at their mean size would bias u.
_KNEE_AT_STEPS = 8.0
# Beside the costly pooled network, a term's layer waits while its loss is below this share of that
# network's. Beside a small one, that would cost a digit.
_NEGLIGIBLE = 1e-3
# Below this share of its trace, the normal matrix is lost in its own rounding.
_ROUNDING_OF_TRACE = 1e-14

# The number of the batch that the very first step is made from. No iteration gets this far.
_BEFORE_THE_FIRST = 2**24
Residuals = dict[str, Array]


class _Loss(NamedTuple):
    """The loss of some blocks on a batch. Beyond a row's knee it is pseudo-Huber's, not a square.

    An error is an integral of the residual, so a spike must not count by its square. The knee of
    a `spiky` block is a given multiple of its mean size, and the other blocks have none.
    """

    batch: Chosen
    names: list[str]
    knees: Array
    sound: Array  # marks the rows that were finite at first

    @classmethod
    def about(
        cls, batch: Chosen, names: list[str], residuals: Residuals, spiky: dict[str, float]
    ) -> "_Loss":
        def knee(name: str) -> float:
            sizes = np.nan_to_num(np.abs(residuals[name]), posinf=0) * batch.weights_of(name)
            return spiky.get(name, np.inf) * (float(np.mean(sizes)) + 1e-30)

        knees = np.concatenate([np.full(residuals[name].size, knee(name)) for name in names])
        sound = np.concatenate([np.isfinite(residuals[name]).ravel() for name in names])
        return cls(batch, names, knees, sound)

    def stacked(self, residuals: Residuals) -> Array:
        rows = np.concatenate([residuals[name].ravel() for name in self.names], dtype=float)
        return np.where(self.sound, rows, 0)

    def weights(self, residuals: Residuals) -> tuple[Array, Array]:
        """Returns the weights of the squares in the loss, and in the normal equations."""
        parts = [self.batch.weights_of(k) * np.ones(residuals[k].shape) for k in self.names]
        weights = np.concatenate([part.ravel() for part in parts]) * self.sound
        excess = np.hypot(1, self.stacked(residuals) / self.knees)
        return 2 * weights / (1 + excess), weights / excess

    def __call__(self, residuals: Residuals) -> float:
        with np.errstate(all="ignore"):
            total = self.weights(residuals)[0] @ self.stacked(residuals) ** 2
        return float(total) if np.mean(~self.sound) <= _MOST_FAULTY else np.nan


class GaussNewton:
    """The `Descent`, for one shape of a model. Its saved state is in the model's `fit_state`."""

    batches: Batches

    def __init__(self, model: TrainedModel) -> None:
        self.model = model
        self._validation: Chosen | None = None
        self._latest: Chosen | None = None
        self._has_warned = False

    def _use(self, objective: Objective) -> None:
        """A model's objective changes only with its shape, so it is traced once."""
        if not hasattr(self, "batches"):
            self.batches = Batches(self.model, objective)

    def step(self, objective: Objective) -> Tensor:
        self._use(objective)
        step, _, last = self.model.progress.numpy().tolist()
        iteration = step // STEPS_PER_CALL
        if self._is_held():
            loss = self.validation_loss(objective, int(self.model.seed.numpy()))
        else:
            loss = self.iterate(iteration, (last - 1) // STEPS_PER_CALL - iteration)
        return tf.constant(loss, self.model.dtype)

    def _is_held(self) -> bool:
        """Returns whether a callback has set the learning rate to zero. No other rate applies."""
        (asked,), rate = (
            self.model.optimizer_spec.rates(),
            float(np.asarray(self.model.optimizer.learning_rate)),
        )
        if rate and not np.isclose(rate, asked) and not self._has_warned:
            self._has_warned = True
            notices.warn(
                "A callback has changed the learning rate, but Gauss-Newton chooses its own steps, "
                'and heeds only a rate of zero. For the rate to apply, pass `optimizer="soap"`.'
            )
        return not rate

    def _blocks_of(self, layer: str, residuals: Residuals) -> list[str]:
        names = [name for name in residuals if self.batches.layer_of(name) == layer]
        return sorted(names, key=lambda name: name != "interior")

    def _loss(
        self, layer: str, batch: Chosen, residuals: Residuals, for_step: bool = True
    ) -> _Loss:
        names = self._blocks_of(layer, residuals)
        # Where the terms' formula is built in, only far tails leave large gaps on dates, and those
        # would spoil a step. Elsewhere a kink does, and a knee would bias u.
        spiky, plan = {names[0]: 1.0}, self.model.plan
        if for_step and plan.is_pooled and plan.pooled.formula:
            spiky = dict.fromkeys(
                [names[0], "dates"], _KNEE_AT_STEPS if plan.pooled.has_steps else 1.0
            )
        return _Loss.about(batch, names, residuals, spiky)

    @full_precision()
    def validation_loss(self, objective: Objective, seed: int) -> float:
        self._use(objective)
        if self._validation is None or self.batches.reads_u:
            self._validation = self.batches.for_validation(seed)
        batch = self._validation
        residuals = self.batches.residuals(batch)
        return self._loss("network", batch, residuals, for_step=False)(residuals)

    @full_precision()
    def can_differentiate(self, objective: Objective) -> bool:
        """Returns whether the equation's functions have the derivatives that a step needs."""
        self._use(objective)
        try:
            batch = self.batches.even(int(self.model.seed.numpy()), 0)
            jacobians = self.batches.linearised(batch)[1]
        except (LookupError, NotImplementedError):
            return False
        faulty = (~np.isfinite(part.sum(axis=2)) for part in jacobians.values())
        shares = np.array([np.mean(rows & self.batches.own_rows(rows)) for rows in faulty])
        return bool(np.all(self.batches.workers.total(shares) <= _MOST_FAULTY))

    @full_precision()
    def iterate(self, iteration: int, left: int) -> float:
        """Takes one step, of which so many more are `left` in the round. Returns the loss."""
        state, seed = self.model.fit_state, int(self.model.seed.numpy())
        # The points on which one step is judged are those from which the next is made.
        before = iteration - 1 if iteration else _BEFORE_THE_FIRST
        batch = self._previous_batch(iteration) or self.batches.chosen(seed, before)
        fresh = self.batches.chosen(seed, iteration)
        state |= {f"points.{k}": table for k, table in self.batches.unprepared(fresh).items()}
        state |= {f"weights.{k}": weights for k, weights in fresh.weights.items()}
        state["iteration"], self._latest = np.array(iteration), fresh
        length = min((left + 1) / _LAST_STEPS, 1)
        residuals = self.batches.residuals(fresh)
        for layer in self.batches.layers:
            if not self._may_wait(layer, fresh, residuals):
                residuals = self._step_of(layer, batch, fresh, residuals, length)
        self.batches.remember()
        return self._loss("network", fresh, residuals)(residuals)

    def _may_wait(self, layer: str, batch: Chosen, residuals: Residuals) -> bool:
        """Returns whether a term's layer is so far ahead of the network that it needs no step."""
        if layer == "network" or not self.model.plan.is_pooled:
            return False
        own, network = (self._loss(k, batch, residuals)(residuals) for k in (layer, "network"))
        return own < _NEGLIGIBLE * network

    def _previous_batch(self, iteration: int) -> Chosen | None:
        state = self.model.fit_state
        if state.get("iteration") != iteration - 1:
            return None
        tables, weights = (
            {k.removeprefix(kind): part for k, part in state.items() if k.startswith(kind)}
            for kind in ("points.", "weights.")
        )
        if len(tables["interior"]) != self.batches.size_of("interior"):
            return None
        if self._latest and weights["interior"] is self._latest.weights["interior"]:
            return self._latest  # whose jets are at hand
        return self.batches.prepared(Chosen(tables, weights, -iteration))

    def _step_of(
        self, layer: str, batch: Chosen, fresh: Chosen, before: Residuals, length: float
    ) -> Residuals:
        """Moves a layer's weights. Returns the residuals on `fresh`, which were `before`."""
        state, variables = self.model.fit_state, self.batches.layers[layer]
        start = np.concatenate([variable.numpy().ravel() for variable in variables])
        last = state.get(f"step.{layer}", np.zeros(0))
        last = last if last.shape == start.shape else np.zeros(start.shape)
        damping = first_damping = float(state.get(f"damping.{layer}", 1.0))
        judge = self._loss(layer, fresh, before)
        if not 0 < (loss := judge(before)) < np.inf:
            return before

        def move(step: Array) -> None:
            parts = np.split(start + step, np.cumsum([np.prod(v.shape) for v in variables]))
            for variable, part in zip(variables, parts, strict=False):
                variable.value.assign(part.reshape(variable.shape).astype(start.dtype))

        propose = self._proposals(layer, batch, move)
        try:
            for _ in range(_TRIALS):
                move(step := length * propose(damping, _MOMENTUM * last))
                # Equal counts too: a policy whose best control is at a bound has a flat loss.
                if judge(after := self.batches.residuals(fresh)) <= loss:
                    damping /= _FALL
                    break
                damping, last = damping * _RISE, last / 2
            else:  # the points are more likely at fault than the damping
                step, after, damping = 0 * last, before, first_damping * _RISE**0.5
                move(step)
        except KeyboardInterrupt:
            move(0 * last)
            raise
        state |= {f"step.{layer}": step, f"damping.{layer}": np.clip(damping, 1e-4, 1e4)}
        return after

    def _proposals(
        self, layer: str, batch: Chosen, move: Callable[[Array], None]
    ) -> Callable[[float, Array], Array]:
        """Returns the step for a damping and a step to damp towards. It may `move` the weights.

        The step solves (JᵀJ + λ) step = λ towards - Jᵀr. Each worker adds its own rows of J.
        """
        (residuals, jacobians), workers = self.batches.linearised(batch), self.batches.workers
        loss = self._loss(layer, batch, residuals)
        parts = [jacobians.pop(name) for name in loss.names]
        matrix = np.vstack([part.reshape(-1, part.shape[2]) for part in parts], dtype=float)
        del parts  # which would hold half as much memory again
        own: Any = slice(None)
        if not workers.is_alone:
            own = np.concatenate([self.batches.own_rows(residuals[k]).ravel() for k in loss.names])
        matrix = matrix[own]
        sound = loss.sound[own] & np.isfinite(matrix.sum(axis=1))
        root, matrix[~sound] = np.sqrt(loss.weights(residuals)[1][own]) * sound, 0
        matrix *= root[:, None]
        misfit = root * loss.stacked(residuals)[own]
        normal, gradient, size = map(
            workers.total,
            (linalg.blas.dsyrk(1.0, matrix.T, lower=True), misfit @ matrix, misfit @ misfit),
        )
        least = _ROUNDING_OF_TRACE * np.trace(normal) + 1e-100

        def propose(damping: float, towards: Array) -> Array:
            damped, ridge = normal.copy(order="F"), damping * size + least
            damped[np.diag_indices(len(damped))] += ridge
            factor = linalg.cho_factor(damped, lower=True, overwrite_a=True, check_finite=False)

            def solved(right_side: Array) -> Array:
                return workers.of_first(linalg.cho_solve(factor, right_side, check_finite=False))

            step = solved(ridge * towards - gradient)
            if layer != "network":  # its Jacobian need not be that of its residuals
                return step
            # What the linearisation missed bends the step along the valley: geodesic acceleration
            # (Transtrum and Sethna, 2012).
            move(step)
            after = root * loss.stacked(self.batches.residuals(batch))[own]
            missed = np.nan_to_num(after - misfit - matrix @ step, posinf=0, neginf=0)
            return step - solved(workers.total(missed @ matrix))

        return propose
