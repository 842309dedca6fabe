"""Exercise policies by the regression of Longstaff and Schwartz (2001), in NumPy.

Each contract brings exact or finely stepped paths, and a basis of its own.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Array = np.ndarray
# The regression sees so many paths, and a batch of fresh ones has as many.
PATHS = 2**17


class Contract(NamedTuple):
    """`paths(x0, count, seed)` gives discounted payoffs (dates, n), and states (dates, n, k)."""

    x0: Array
    paths: Callable[[Array, int, int], tuple[Array, Array]]
    degree: int


def _basis(states: Array, degree: int) -> Array:
    """All monomials of the first three columns up to the `degree`, and the rest up to two."""
    picks = (itertools.combinations_with_replacement(range(3), k) for k in range(1, degree + 1))
    columns = [states[:, list(pick)].prod(axis=1) for pick in itertools.chain(*picks)]
    rest = states[:, 3:]
    return np.column_stack([np.ones(len(states)), *columns, rest, rest**2, rest * states[:, :1]])


class Policy:
    """Stops where the payoff is positive, and above the regression's value of going on."""

    def __init__(self, contract: Contract, paths: int = PATHS) -> None:
        self.contract, self.paths = contract, paths
        payoffs, states = contract.paths(contract.x0, paths, 0)
        realised, self.coefficients = payoffs[-1], {}
        for date in reversed(range(len(payoffs) - 1)):
            pays, basis = payoffs[date] > 0, _basis(states[date], contract.degree)
            self.coefficients[date] = np.linalg.lstsq(basis[pays], realised[pays], rcond=None)[0]
            realised = np.where(self._stops(date, payoffs, states), payoffs[date], realised)

    def _stops(self, date: int, payoffs: Array, states: Array) -> Array:
        going_on = _basis(states[date], self.contract.degree) @ self.coefficients[date]
        return (payoffs[date] > 0) & (payoffs[date] >= going_on)

    def realised(self, seed: int, starts: Array) -> Array:
        """Returns what fresh paths earn from each of the `starts`, all stopped as the first are."""
        payoffs, states = self.contract.paths(starts[0], self.paths, 1 + seed)
        stops = [self._stops(date, payoffs, states) for date in range(len(payoffs) - 1)]
        chosen = np.argmax([*stops, np.ones(self.paths, bool)], axis=0), np.arange(self.paths)
        others = (self.contract.paths(start, self.paths, 1 + seed)[0] for start in starts[1:])
        return np.array([each[chosen] for each in (payoffs, *others)])

    def deltas(self, batches: int) -> Array:
        """Returns the pathwise gradient at x0, with the times of exercise held."""
        x0 = self.contract.x0
        starts = x0 * (1 + 1e-4 * np.eye(len(x0) + 1, len(x0), -1))
        means = np.mean([self.realised(seed, starts).mean(axis=1) for seed in range(batches)], 0)
        return (means[1:] - means[0]) / (1e-4 * x0)


def max_call(volatilities: Array) -> Contract:
    """Nine dates in three years, with a rate of 5 % and dividends of 10 %."""

    def paths(x0: Array, count: int, seed: int) -> tuple[Array, Array]:
        rng, logs, payoffs, states = np.random.default_rng(seed), np.log(x0), [], []
        for date in np.arange(1, 10) / 3:
            shocks = rng.standard_normal((count, len(x0)), "float32")
            logs = logs - (0.05 + volatilities**2 / 2) / 3 + volatilities / 3**0.5 * shocks
            best = np.argpartition(-logs, range(6), axis=1)[:, :6]
            prices = np.exp(np.take_along_axis(logs, best, axis=1))
            payoffs.append(np.exp(-0.05 * date) * np.maximum(prices[:, 0] - 100, 0))
            # The three main columns are the two best prices, and the volatility of the best.
            noises = volatilities[best[:, :3]]
            columns = prices[:, :2] / 200, noises[:, :1], prices[:, 2:] / 200
            states.append(np.hstack([*columns, noises[:, 1:] * prices[:, 1:3] / 200]))
        return np.array(payoffs), np.array(states)

    return Contract(np.full(len(volatilities), 100.0), paths, 4)


def swaption(rates: Array, volatilities: Array, correlation: Array) -> Contract:
    """Yearly rates under the spot measure, by four steps a year with a predicted drift."""
    root, later = np.linalg.cholesky(correlation), np.triu(correlation)

    def paths(x0: Array, count: int, seed: int) -> tuple[Array, Array]:
        rng, x = np.random.default_rng(seed), np.tile(x0, (count, 1))
        discount, payoffs, states = 1 / 1.03, [], []
        for year in range(len(x0)):
            noise, coupling = volatilities[year:], later[year:, year:]
            for _ in range(4):
                shocks = rng.standard_normal((count // 2, len(x0))) @ root[year:].T
                move, live = noise * np.vstack([shocks, -shocks]) / 2 - noise**2 / 8, x[:, year:]
                drift = noise * ((noise * live / (1 + live)) @ coupling)
                guess = live * np.exp(move + drift / 4)
                live *= np.exp(
                    move + (drift + noise * ((noise * guess / (1 + guess)) @ coupling)) / 8
                )
            flows = 100 * (live - 0.04) / np.cumprod(1 + live, axis=1)
            payoffs.append(discount * np.maximum(flows.sum(axis=1), 0))
            columns = flows.sum(axis=1) / 10, flows[:, 0], 20 * live[:, -1], discount + 0 * x[:, 0]
            states.append(
                np.column_stack([columns[0] * columns[3], columns[1] * columns[3], *columns[2:]])
            )
            discount = discount / (1 + live[:, 0])
        return np.array(payoffs), np.array(states)

    return Contract(rates, paths, 4)
