"""Bounds on u(0, x0) of DifferentRates without a network: results/different_rates.csv.

The source is min over r in {lending, borrowing} of r u + (growth - r) h, so u is the best value of
a control problem whose assets grow, and are discounted, at a rate r chosen along the way. Let v be
the price at the borrowing rate throughout, known by quadrature, and k = (borrowing - lending)
(v - x . grad v). By Itô's formula, a policy is worth v(0, x0) + E ∫ discount k dt over the times
when it lends. So:

- lending whenever k > 0 gives a lower bound;
- a policy can only lower all log prices together, by at most (borrowing - lending) t. Taking the
  best such shift at each time, path by path and undiscounted, gives an upper bound.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sizes
from scipy import special

DIM, HORIZON, VOLATILITY, LENDING, BORROWING = 100, 0.5, 0.2, 0.04, 0.06


def price_and_holding(tau: float, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """v and x . grad v, from the distribution of the highest asset."""
    width, mean = VOLATILITY * tau**0.5, logs + (BORROWING - VOLATILITY**2 / 2) * tau
    top = mean.max(axis=1)
    price = holding = 0.0
    for strike, amount in ((120, 1), (150, -2)):
        low = np.maximum(top - 6 * width, np.log(strike))
        span = np.maximum(top + 6 * width, low) - low
        call = np.exp(low) - strike
        for node, weight in zip(*special.roots_sh_legendre(24), strict=True):
            level = low + node * span
            above = 1 - special.ndtr((level[:, None] - mean) / width).prod(axis=1)
            call += weight * span * np.exp(level) * above
        exercised = 1 - special.ndtr((np.log(strike) - mean) / width).prod(axis=1)
        price, holding = price + amount * call, holding + amount * (call + strike * exercised)
    return np.exp(-BORROWING * tau) * price, np.exp(-BORROWING * tau) * holding


def gains(paths: int, steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """On each path: what the feedback policy gains, and the most that any policy can."""
    rng, dt, gap = np.random.default_rng(seed), HORIZON / steps, BORROWING - LENDING
    logs = np.full((paths, DIM), np.log(100.0))
    lending, shift, achieved, ceiling = np.zeros((4, paths))

    def gain_rate(t: float, shift: np.ndarray) -> np.ndarray:
        price, holding = price_and_holding(HORIZON - t, logs - shift[:, None])
        return gap * np.maximum(price - holding, 0)

    for step in range(steps):  # the midpoint rule
        t, span = (step + 0.5) * dt, dt if step else dt / 2
        logs += (BORROWING - VOLATILITY**2 / 2) * span
        logs += VOLATILITY * span**0.5 * rng.standard_normal(logs.shape)
        shift += gap * span * lending
        rate = gain_rate(t, shift)
        lending = (rate > 0).astype(float)
        achieved += np.exp(shift - BORROWING * t) * rate * dt
        shifts = np.linspace(0, gap * t, 3)
        ceiling += np.max([gain_rate(t, np.full(paths, each)) for each in shifts], axis=0) * dt
    return achieved, ceiling


def measure(options: sizes.Options, paths: int, steps: int, seed: int) -> dict[str, float]:
    base = price_and_holding(HORIZON, np.full((1, DIM), np.log(100.0)))[0][0]
    achieved, ceiling = gains(paths, steps, seed)
    row = {"borrowing_throughout": base, "lower": base + achieved.mean()}
    return row | {"upper": base + ceiling.mean(), "std_error": ceiling.std() / paths**0.5}


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__, paper=False), argv)
    case = {"paths": 20 if options.smoke else 4_000, "steps": 20, "seed": 0}
    sizes.sweep(options, "different_rates", [case], measure)


if __name__ == "__main__":
    main()
