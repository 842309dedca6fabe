"""Checks an equation's `Jumps`, and pools those of like size."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor
from keras_shotgun.pilot.checks import not_finite_message
from keras_shotgun.problem import PDEAdapter, jumps
from keras_shotgun.sampling.leaps import MOST_JUMPS
from keras_shotgun.sampling.sample import Sample

_MOST_POOLS = 3


def _landings(equation: PDEAdapter, t: Tensor, x: Tensor) -> dict[str, Tensor]:
    noise = Stream.start(0, 8, tf.range(len(x))).normal(equation.jump_noise_dim, equation.dtype)
    return {k: jumps.landing(equation, [k], None, t, x, noise) for k in equation.jumps}


def check(equation: PDEAdapter, t: Array, x: Array) -> None:
    if not equation.jumps:
        return
    if equation.has_surface and not (equation.domain and equation.domain.knows_its_extent):
        raise ValueError(
            "A `Sampled` domain cannot tell whether `Jumps` leave it. Use a `Box` or a `Ball`, "
            "with a `Barrier` for the shape."
        )
    t, x = tf.constant(t), tf.constant(x)
    for place, landed in _landings(equation, t, x).items():
        rate = jumps.rates(equation, [place], t, x).numpy()
        for name, values in (("rate", rate), ("move", landed)):
            if not np.isfinite(values).all():
                raise ValueError(not_finite_message(f"{place}.{name}"))
        if rate.min() < 0:
            raise ValueError(
                f"`{place}.rate` is negative on the pilot paths, down to {rate.min():.3g}. It "
                "counts jumps per unit of time: keep it above zero, as with `ops.relu`."
            )
        if rate.mean() * equation.horizon > MOST_JUMPS:
            raise ValueError(
                f"`{place}.rate` gives a path over {MOST_JUMPS} jumps. So many act like noise: put "
                "their mean into `drift` and their variance into `diffusion`."
            )
        if equation.conditions:
            given = equation.applying(t, landed, lambda _, condition: float(condition._stops)) > 0
            if np.any(jumps.is_outside(equation, landed) & ~given & (rate > 0)):
                raise ValueError(
                    f"`{place}.move` leaves the `domain` where `boundary` gives u no value. Keep "
                    "the jumps inside, or let a `Dirichlet` condition hold where they land."
                )


def pushed_below_zero(equation: PDEAdapter, x: Array) -> Array:
    """Marks the coordinates that a jump takes below zero, from `x` or from close to zero."""
    x = tf.constant(np.vstack([np.resize(x, (256, x.shape[1]))] * 2))
    shrunk = (tf.range(len(x))[:, None] >= 256) & (np.arange(equation.dim) < equation.stated.dim)
    x, t = tf.where(shrunk, x / 1000, x), 0 * x[:, :1] + equation.horizon / 2
    pushed = np.zeros(equation.dim, bool)
    for place, landed in _landings(equation, t, x).items():
        pushed |= np.any((landed < 0) & (jumps.rates(equation, [place], t, x) > 0), axis=0)
    return pushed


def pools(sample: Sample, units: Tensor) -> tuple[tuple[int, ...], ...]:
    """Each pool costs a residual several calls of the network. Like terms can share one."""
    equation, (t, x) = sample.equation, sample.late()
    if len(equation.jumps) <= _MOST_POOLS:
        return tuple((index,) for index in range(len(equation.jumps)))
    moves = [(landed - x) / units for landed in _landings(equation, t, x).values()]
    sizes = np.log([np.linalg.norm(move) + 1e-30 for move in moves])
    order = np.argsort(sizes)
    gaps = np.diff(sizes[order])
    cuts = sorted(k + 1 for k in np.argsort(gaps)[1 - _MOST_POOLS :] if gaps[k] > np.log(1.5))
    return tuple(tuple(sorted(part.tolist())) for part in np.split(order, cuts))
