"""Levenberg-Marquardt on a small network: Gauss-Newton steps, damped until they help elsewhere.

Each layer that a term adds, such as a policy, takes its own step first, with the network held.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from keras_shotgun.basics import Array, full_precision
from keras_shotgun.training.collocation import Chosen, Collocation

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

Residuals = dict[str, Array]


class _Loss(NamedTuple):
    """The loss of some blocks on a batch. It is pseudo-Huber's in the first, beyond its mean size.

    An error is an integral of the residual, so a spike must not count by its square.
    """

    batch: Chosen
    names: list[str]
    knee: float
    sound: Array  # marks the rows that were finite at first

    @classmethod
    def about(cls, batch: Chosen, names: list[str], residuals: Residuals) -> "_Loss":
        sizes = np.nan_to_num(np.abs(residuals[names[0]]), posinf=0) * batch.weights_of(names[0])
        sound = np.concatenate([np.isfinite(residuals[name]).ravel() for name in names])
        return cls(batch, names, float(np.mean(sizes)) + 1e-30, sound)

    def stacked(self, residuals: Residuals) -> Array:
        rows = np.concatenate([residuals[name].ravel() for name in self.names], dtype=float)
        return np.where(self.sound, rows, 0)

    def weights(self, residuals: Residuals) -> tuple[Array, Array]:
        """Returns the weights of the squares in the loss, and in the normal equations."""
        parts = [self.batch.weights_of(k) * np.ones(residuals[k].shape) for k in self.names]
        weights = np.concatenate([part.ravel() for part in parts]) * self.sound
        excess = np.hypot(1, self.stacked(residuals) / self.knee)
        excess[parts[0].size :] = 1
        return 2 * weights / (1 + excess), weights / excess

    def __call__(self, residuals: Residuals) -> float:
        with np.errstate(all="ignore"):
            total = self.weights(residuals)[0] @ self.stacked(residuals) ** 2
        return float(total) if np.mean(~self.sound) <= _MOST_FAULTY else np.nan


class GaussNewton:
    """For one shape of a model. All that an iteration hands on is in `model.carried`."""

    def __init__(self, model: Any) -> None:
        self.model, self.points = model, Collocation(model)
        self._validation: Chosen | None = None

    def _blocks_of(self, layer: str, residuals: Residuals) -> list[str]:
        names = [name for name in residuals if self.points.layer_of(name) == layer]
        return sorted(names, key=lambda name: name != "interior")

    def _loss(self, layer: str, batch: Chosen, residuals: Residuals) -> _Loss:
        return _Loss.about(batch, self._blocks_of(layer, residuals), residuals)

    @full_precision()
    def validation_loss(self, seed: int) -> float:
        if self._validation is None or self.points.reads_u:
            self._validation = self.points.even(seed, 0)
        batch = self._validation
        residuals = self.points.residuals(batch)
        return self._loss("network", batch, residuals)(residuals)

    @full_precision()
    def can_differentiate(self) -> bool:
        """Returns whether the equation's functions have the derivatives that a step needs."""
        try:
            jacobians = self.points.linearised(self.points.even(int(self.model.seed), 0))[1]
        except (LookupError, NotImplementedError):
            return False
        faulty = (~np.isfinite(part.sum(axis=2)) for part in jacobians.values())
        return all(rows.mean() <= _MOST_FAULTY for rows in faulty)

    @full_precision()
    def iterate(self, iteration: int, left: int) -> float:
        """Takes one step, of which so many more are `left` in the round. Returns the loss."""
        carried, seed = self.model.carried, int(self.model.seed)
        # The points on which one step is judged are those from which the next is made.
        batch = self._carried_batch(iteration) or self.points.chosen(seed, iteration - 1)
        fresh = self.points.chosen(seed, iteration)
        carried |= {f"points.{k}": table for k, table in fresh.tables.items()}
        carried |= {f"weights.{k}": weights for k, weights in fresh.weights.items()}
        carried["iteration"] = np.array(iteration)
        length = min((left + 1) / _LAST_STEPS, 1)
        losses = [self._step(layer, batch, fresh, length) for layer in self.points.layers]
        self.points.remember()
        return losses[-1]

    def _carried_batch(self, iteration: int) -> Chosen | None:
        carried = self.model.carried
        if carried.get("iteration") != iteration - 1:
            return None
        tables, weights = (
            {k.removeprefix(kind): part for k, part in carried.items() if k.startswith(kind)}
            for kind in ("points.", "weights.")
        )
        is_same_size = len(tables["interior"]) == self.points.count
        return Chosen(tables, weights, -iteration) if is_same_size else None

    def _step(self, layer: str, batch: Chosen, fresh: Chosen, length: float) -> float:
        carried, variables = self.model.carried, self.points.layers[layer]
        start = np.concatenate([variable.numpy().ravel() for variable in variables])
        last = carried.get(f"step.{layer}", np.zeros(0))
        last = last if last.shape == start.shape else np.zeros(start.shape)
        damping = first_damping = float(carried.get(f"damping.{layer}", 1.0))
        before = self.points.residuals(fresh)
        judge = self._loss(layer, fresh, before)
        if not 0 < (loss := judge(before)) < np.inf:
            return loss

        def move(step: Array) -> None:
            parts = np.split(start + step, np.cumsum([np.prod(v.shape) for v in variables]))
            for variable, part in zip(variables, parts, strict=False):
                variable.value.assign(part.reshape(variable.shape).astype(start.dtype))

        propose = self._proposals(layer, batch, move)
        try:
            for _ in range(_TRIALS):
                move(step := length * propose(damping, _MOMENTUM * last))
                # Equal counts too: a policy whose best control is at a bound has a flat loss.
                if (trial := judge(self.points.residuals(fresh))) <= loss:
                    damping /= _FALL
                    break
                damping, last = damping * _RISE, last / 2
            else:  # the points are more likely at fault than the damping
                step, trial, damping = 0 * last, loss, first_damping * _RISE**0.5
                move(step)
        except KeyboardInterrupt:
            move(0 * last)
            raise
        carried |= {f"step.{layer}": step, f"damping.{layer}": np.clip(damping, 1e-4, 1e4)}
        return trial

    def _proposals(
        self, layer: str, batch: Chosen, move: Callable[[Array], None]
    ) -> Callable[[float, Array], Array]:
        """Returns the step for a damping and a step to lean towards. It may `move` the weights."""
        residuals, jacobians = self.points.linearised(batch)
        loss = self._loss(layer, batch, residuals)
        rows = np.vstack([jacobians[k].reshape(-1, jacobians[k].shape[2]) for k in loss.names])
        sound = loss.sound & np.isfinite(rows.sum(axis=1))
        root, rows[~sound] = np.sqrt(loss.weights(residuals)[1]) * sound, 0
        matrix, misfit = rows * root[:, None], root * loss.stacked(residuals)
        normal, gradient = linalg.blas.dsyrk(1.0, matrix.T, lower=True), misfit @ matrix
        # Below this share of the trace, the matrix is lost in its own rounding.
        size, least = misfit @ misfit, 1e-14 * np.trace(normal) + 1e-100

        def propose(damping: float, lean: Array) -> Array:
            damped, ridge = normal.copy(order="F"), damping * size + least
            damped[np.diag_indices(len(damped))] += ridge
            factor = linalg.cho_factor(damped, lower=True, overwrite_a=True, check_finite=False)
            step = linalg.cho_solve(factor, ridge * lean - gradient, check_finite=False)
            if layer != "network":  # its Jacobian need not be that of its residuals
                return step
            # What the linearisation missed bends the step along the valley: geodesic acceleration
            # (Transtrum and Sethna, 2012).
            move(step)
            missed = root * loss.stacked(self.points.residuals(batch)) - misfit - matrix @ step
            missed = np.nan_to_num(missed, posinf=0, neginf=0)
            return step - linalg.cho_solve(factor, missed @ matrix, check_finite=False)

        return propose
