"""Ordinary problems in few dimensions that defeat even sampling, each with points to judge it at.

Those in `HELD_BACK` played no part in any change.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from keras import ops
from scipy import special, stats

from keras_shotgun import PDE, pdes
from keras_shotgun.domains import Ball, Box


class Problem(NamedTuple):
    """`quoted` is the solution at its one point, where `exact` is too rough for that."""

    pde: Any
    t: Any = 0.0
    x: Any = None
    quoted: float | None = None

    def points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every time with every place, and the truth there."""
        places = np.reshape(self.pde.x0 if self.x is None else self.x, (-1, self.pde.dim))
        t, x = np.repeat(self.t, len(places)), np.tile(places, (np.size(self.t), 1))
        return t, x, np.array([self.quoted]) if self.quoted else self.pde.exact(t[:, None], x)


def heston_call(left, x, strike, speed, level, wobble, leverage, rate=0.0) -> np.ndarray:
    """At the rows (spot, variance) of `x`: Lewis's Fourier integral, by the trapezoid rule."""
    nodes = np.arange(0, 10.5, 1 / 160)
    k, weights = np.sinh(nodes) / 2, np.where(nodes, 1, 0.5) * np.cosh(nodes) / 320
    pull = speed - leverage * wobble * (0.5 + 1j * k)
    root = np.sqrt(pull**2 + wobble**2 * (k**2 + 0.25))
    ratio, decay = (pull - root) / (pull + root), np.exp(-root * left)
    power = speed * level * ((pull - root) * left - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
    power += x[:, 1:] * (pull - root) * (1 - decay) / (1 - ratio * decay)
    spot, owed = x[:, :1], strike * np.exp(-rate * left)
    integrand = np.exp(1j * k * np.log(spot / owed) + power / wobble**2).real / (k**2 + 0.25)
    price = spot[:, 0] - np.sqrt(spot * owed)[:, 0] / np.pi * (integrand @ weights)
    return np.where(left[:, 0] > 1e-7, price, np.maximum(spot - strike, 0)[:, 0])


def heston(horizon, strike, variance, speed, level, wobble, leverage, rate=0.0) -> Problem:
    """A call on a spot of 100."""

    def diffusion(x, dw):
        mixing = np.array([[1, wobble * leverage], [0, wobble * (1 - leverage**2) ** 0.5]])
        sizes = ops.concatenate([x[:, :1], ops.ones_like(x[:, :1])], axis=1)
        return ops.sqrt(ops.relu(x[:, 1:])) * sizes * (dw @ mixing)

    def exact(t, x):
        return heston_call(horizon - t, x, strike, speed, level, wobble, leverage, rate)

    return Problem(
        PDE.from_functions(
            2, horizon, [100.0, variance],
            drift=lambda x: x * np.array([rate, -speed]) + np.array([0, speed * level]),
            diffusion=diffusion,
            source=(lambda u: rate * u) if rate else None,
            terminal=lambda x: ops.relu(x[:, 0] - strike),
            exact=exact,
        )
    )  # fmt: skip


def absorbed_cev() -> Problem:
    """A put on dX = 0.9 sqrt(X) dW, which ends at zero on three paths in ten."""

    def exact(t, x):
        unit = 0.9**2 * np.maximum(2 - t[:, 0], 1e-5) / 4
        spot, strike = np.maximum(x[:, 0], 1e-12), 0.8
        call = spot * stats.ncx2.sf(strike / unit, 4, spot / unit)
        call -= strike * stats.ncx2.cdf(spot / unit, 2, strike / unit)
        return call - spot + strike

    return Problem(
        PDE.from_functions(
            1, 2.0, 1.0,
            diffusion=lambda x, dw: 0.9 * ops.sqrt(x) * dw,
            terminal=lambda x: ops.relu(0.8 - x),
            exact=exact,
        )
    )  # fmt: skip


def burgers_front() -> Problem:
    """Raissi's Burgers equation, with viscosity 0.01 / π. The truth is by Cole and Hopf."""
    viscosity, horizon = 0.01 / np.pi, 0.99

    def exact(t, x):
        noise = np.linspace(-16, 16, 1601)
        origins = x + np.sqrt(2 * viscosity * np.abs(horizon - t)) * noise
        odds = -(noise**2) / 2 - np.cos(np.pi * origins) / (2 * np.pi * viscosity)
        return -np.sum(special.softmax(odds, axis=1) * np.sin(np.pi * origins), axis=1)

    pde = PDE.from_functions(
        1, horizon, domain=Box(-1.0, 1.0),
        drift=lambda u: -u,
        diffusion=lambda dw: (2 * viscosity) ** 0.5 * dw,
        terminal=lambda x: -ops.sin(np.pi * x),
        boundary=lambda: 0.0,
        exact=exact,
    )  # fmt: skip
    return Problem(
        pde, horizon - np.array([0.25, 0.5, 0.99]), [-0.5, -0.1, -0.01, 0.01, 0.03, 0.75]
    )


def outflow_layer(thinness: float = 150) -> Problem:
    """u'' / thinness + u' = -1 on [0, 1], with zero at both ends."""
    pde = PDE.from_functions(
        1, None, domain=Box(0.0, 1.0),
        drift=lambda: 1.0,
        diffusion=lambda dw: dw * (2 / thinness) ** 0.5,
        source=lambda: -1.0,
        boundary=lambda: 0.0,
        exact=lambda t, x: -np.expm1(-thinness * x[:, 0]) - x[:, 0],
    )  # fmt: skip
    return Problem(pde, 0.0, [*np.array([0.45, 1.5, 4.5]) / thinness, 0.3, 0.9])


def reaction_layers() -> Problem:
    """u - u'' / 400² = 1 + x on [0, 1], with zero at both ends."""
    pde = PDE.from_functions(
        1, None, domain=Box(0.0, 1.0),
        diffusion=lambda dw: 2**0.5 / 400 * dw,
        source=lambda x, u: u - 1 - x,
        boundary=lambda: 0.0,
        exact=lambda t, x: (1 + x - np.exp(-400 * x) - 2 * np.exp(400 * (x - 1)))[:, 0],
    )  # fmt: skip
    return Problem(pde, 0.0, [0.001, 0.004, 0.5, 0.995, 0.999])


def travelling_front() -> Problem:
    """Nagumo's equation, whose front is a hundredth of the interval wide."""
    width, rate, speed = 0.02, 60.0, 0.3

    def front(t, x, sigmoid):
        return sigmoid((x - 0.1 + speed * (1 - t)) / width)

    pde = PDE.from_functions(
        1, 1.0, domain=Box(-1.0, 1.0),
        diffusion=lambda dw: rate**0.5 * width * dw,
        source=lambda u: -rate * u * (1 - u) * (u - 0.25),
        terminal=lambda x: front(1.0, x, ops.sigmoid),
        boundary=lambda t, x: front(t, x, ops.sigmoid),
        exact=lambda t, x: front(t, x, special.expit)[:, 0],
    )  # fmt: skip
    return Problem(pde, [0.0, 0.5], [-0.6, -0.22, -0.19, -0.05, 0.0, 0.5])


def cooling(dim, conductivity, horizon, modes, times, places) -> Problem:
    """Heat in the unit cube with cold faces, from the sum of products of sines in `modes`."""

    def exact(t, x):
        rate = dim * conductivity * np.pi**2 * (horizon - t[:, 0])
        return sum(a * np.exp(-rate * k**2) * np.sin(k * np.pi * x).prod(1) for k, a in modes)

    pde = PDE.from_functions(
        dim, horizon, domain=Box(0.0, 1.0),
        diffusion=lambda dw: (2 * conductivity) ** 0.5 * dw,
        terminal=lambda x: sum(a * ops.prod(ops.sin(k * np.pi * x), axis=1) for k, a in modes),
        boundary=lambda: 0.0,
        exact=exact,
    )  # fmt: skip
    return Problem(pde, horizon - np.array(times), places)


def fast_reaction() -> Problem:
    """On paths: u relaxes, 300 times within the horizon, from one wave to another."""

    def exact(t, x):
        left, settled = 1 - t[:, 0], 300 / 300.5 * np.sin(x[:, 0])
        return settled * -np.expm1(-300.5 * left) + np.exp(-301 * left) * np.cos(x[:, 1] + x[:, 2])

    pde = PDE.from_functions(
        3, 1.0, 0.0, spread=0.3,
        diffusion=lambda dw: dw,
        source=lambda x, u: 300 * (u - ops.sin(x[:, :1])),
        terminal=lambda x: ops.cos(x[:, 1] + x[:, 2]),
        exact=exact,
    )  # fmt: skip
    return Problem(pde, [0.0, 0.99, 0.997, 0.999], [[0.4, 0.1, -0.2], [-0.3, 0.3, 0.3]])


def exit_time(dim, radius, joint, inner, outer, places) -> Problem:
    """D Δu = -1 in a ball, where D is `inner` up to the radius `joint` and `outer` beyond."""

    def diffusion(x, dw):
        within = ops.cast(ops.norm(x, axis=1, keepdims=True) < joint, x.dtype)
        return ops.sqrt(2 * (outer + within * (inner - outer))) * dw

    def exact(t, x):
        r = np.linalg.norm(x, axis=1)
        beyond = np.maximum(r, joint)
        green = (
            np.log(radius / beyond)
            if dim == 2
            else (beyond ** (2 - dim) - radius ** (2 - dim)) / (dim - 2)
        )
        flux = joint**dim * (1 / inner - 1 / outer) * green
        return (
            (radius**2 - beyond**2) / (2 * outer) + (beyond**2 - r**2) / (2 * inner) + flux
        ) / dim

    pde = PDE.from_functions(
        dim, None, domain=Ball(0.0, radius),
        diffusion=diffusion, source=lambda: -1.0, boundary=lambda: 0.0, exact=exact,
    )  # fmt: skip
    return Problem(pde, 0.0, places)


def rare_basket() -> Problem:
    """Milevsky and Posner's basket of seven indices, struck at 120. QuantLib's tests quote it."""
    horizon, rate, strike = 183 / 365, 0.063, 120.0
    volatility = np.array([11.55, 20.68, 14.53, 17.99, 15.59, 14.62, 15.68]) / 100
    growth = rate - np.array([1.69, 2.39, 1.36, 1.92, 0.81, 3.62, 1.66]) / 100
    shares, correlation = np.array([10, 15, 15, 5, 20, 10, 25]) / 100, np.eye(7) / 2
    pairs = "35 10 27 4 17 71 39 27 50 -8 15 53 70 -23 9 46 -22 32 -29 13 -3"
    correlation[np.triu_indices(7, 1)] = np.array(pairs.split(), float) / 100
    loadings = volatility[:, None] * np.linalg.cholesky(correlation + correlation.T)

    def exact(t, x):
        """In closed form along the basket's main factor, and by Sobol points across it."""
        factor = shares @ loadings / np.linalg.norm(shares @ loadings)
        noise = special.ndtri(stats.qmc.Sobol(7, seed=0).random(512))
        noise = np.vstack([noise, -noise])
        noise -= np.outer(noise @ factor, factor)
        left = np.maximum(horizon - t, 1e-12)[:, None]
        slopes, across = np.sqrt(left) * (loadings @ factor), np.sqrt(left) * (noise @ loadings.T)
        parts = shares * x[:, None] * np.exp((growth - volatility**2 / 2) * left + across)
        edge = np.zeros((len(x), len(noise), 1))
        for _ in range(5):  # Newton's method for where the basket meets the strike
            terms = parts * np.exp(slopes * edge)
            total = terms.sum(2, keepdims=True)
            step = np.log(total / strike) * total / (terms * slopes).sum(2, keepdims=True)
            edge = (edge - step).clip(-40, 40)
        paid = (parts * np.exp(slopes**2 / 2) * special.ndtr(slopes - edge)).sum(2)
        return np.exp(-rate * left[:, 0, 0]) * (paid - strike * special.ndtr(-edge[..., 0])).mean(1)

    pde = PDE.from_functions(
        7, horizon, 100.0,
        drift=lambda x: x * growth,
        diffusion=lambda x, dw: x * (dw @ loadings.T),
        source=lambda u: rate * u,
        terminal=lambda x: ops.relu(ops.sum(x * shares, axis=1) - strike),
        exact=exact,
    )  # fmt: skip
    return Problem(pde, quoted=0.0238386364)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    # Kahl and Jäckel's case, far outside Feller's condition.
    "heston_touching_zero": lambda: heston(10.0, 200.0, 0.16, 1.0, 0.16, 2.0, -0.8),
    "heston_one_week": lambda: heston(0.02, 100.0, 0.04, 1.5, 0.04, 0.3, -0.7, rate=0.05),
    "burgers_front": burgers_front,
    "fast_decay": lambda: cooling(
        5,
        10.0,
        0.5,
        [(1, 1.0)],
        [0.001, 0.002, 0.005, 0.01, 0.5],
        [[0.5] * 5, [0.3, 0.4, 0.5, 0.6, 0.7]],
    ),
    "two_media": lambda: exit_time(
        2, 3.0, 2.0, 6.25e-4, 6.25e-5, [[0, 0], [1, 0], [0, -1.9], [1.5, 1.5], [-2.5, 0], [0, 2.8]]
    ),
    "rare_basket": rare_basket,
    "heston_andersen": lambda: heston(10.0, 100.0, 0.04, 0.5, 0.04, 1.0, -0.9),
    "outflow_layer": outflow_layer,
    "thin_layer": lambda: outflow_layer(500),
    "travelling_front": travelling_front,
    "coated_ball": lambda: exit_time(
        3, 1.0, 0.8, 2.0, 0.1, [[0, 0, 0], [0.5, 0.5, 0], [0, 0, 0.9]]
    ),
    "rare_geometric": lambda: Problem(pdes.GeometricBasket(10, strike=175.0, correlation=0.2)),
    "rare_maximum": lambda: Problem(pdes.MaxCall(3, strike=165.0)),
}
HELD_BACK: dict[str, Callable[[], Problem]] = {
    "absorbed_cev": absorbed_cev,
    "heston_two_days": lambda: heston(2 / 365, 101.0, 0.09, 3.0, 0.05, 0.6, -0.5),
    "heston_one_month": lambda: heston(1 / 12, 95.0, 0.02, 2.0, 0.04, 0.8, -0.7, rate=0.03),
    "two_modes": lambda: cooling(
        2, 3.0, 7.0, [(1, 1.0), (2, 0.5)], [0.002, 0.01, 0.03, 7.0], [[0.5, 0.5], [0.25, 0.3]]
    ),
    "fast_reaction": fast_reaction,
    "reaction_layers": reaction_layers,
    "two_rods": lambda: exit_time(1, 1.0, 0.3, 0.05, 1.0, [0.0, 0.25, -0.4, 0.8]),
    "far_geometric": lambda: Problem(pdes.GeometricBasket(6, strike=160.0, correlation=0.4)),
    "far_maximum": lambda: Problem(pdes.MaxCall(5, strike=150.0)),
}
