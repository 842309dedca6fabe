"""Refuses barriers, conditions and periodic data that do not state a problem with one solution."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor, notices
from keras_shotgun.pilot.checks import plausible_arguments
from keras_shotgun.problem import PDEAdapter, State, barriers, surface
from keras_shotgun.problem.operator import source_slopes
from keras_shotgun.problem.regularity import regularity
from keras_shotgun.sampling.sample import Sample

# Of a function's range: a smaller step across a periodic side is taken for a cut-off tail.
_SEAM = 2e-3


def check_starts(equation: PDEAdapter, starts: Array | None) -> None:
    x = tf.constant(equation.pde.x0[None] if starts is None else starts, equation.dtype)
    dead = ~barriers.alive(equation, tf.zeros_like(x[:, :1]), x).numpy()[:, 0]
    if dead.any():
        which = "`x0`" if starts is None else f"Row {dead.argmax()} of `X`"
        raise ValueError(
            f"{which} lies on or beyond the barrier, where u is just its `value`. Start where "
            "`level` is positive, or change the sign of `level`."
        )


def check_levels(sample: Sample) -> None:
    """At points on both sides of the barriers."""
    equation, rows = sample.equation, np.hstack([sample.t, sample.x])
    for place in equation.barriers:

        def lowest(rows: Tensor, place: str = place) -> Tensor:
            levels = equation.call(f"{place}.level", t=rows[:, :1], x=rows[:, 1:])
            return tf.reduce_min(levels, axis=1, keepdims=True)

        values = lowest(tf.constant(rows)).numpy()
        clipped = values.min() == 0 and np.mean(values == 0) > 0.01
        jumps = regularity(lowest, rows) == "discontinuous"
        if clipped or jumps or "x" not in equation.names[f"{place}.level"]:
            raise ValueError(
                f"`{place}.level` must depend on x, be continuous in t and x, and turn negative "
                "beyond the barrier: write `120 - x`, not `x < 120` or `relu(120 - x)`."
            )
    if not barriers.alive(equation, tf.constant(sample.t), tf.constant(sample.x)).numpy().any():
        raise ValueError("The whole `domain` lies beyond the barrier. Change the sign of `level`.")


def check_surface(sample: Sample) -> None:
    equation = sample.equation
    if not equation.conditions or equation.domain is None:
        return
    stream = Stream.start(0, 1, tf.range(int(np.clip(2**22 // equation.dim, 256, 4096))))
    x = equation.domain.surface(stream, equation.dim, equation.dtype)
    t = equation.horizon * stream.fork(9).uniform(1, equation.dtype)
    bare = (equation.applying(t, x, lambda *_: 1.0) == 0) & barriers.alive(equation, t, x)
    if np.any(bare):
        point = np.array2string(x[np.argmax(bare)].numpy(), precision=4, threshold=8)
        raise ValueError(
            f"No condition in `boundary` applies on {np.mean(bare):.1%} of the surface, as at "
            f"x = {point}. Widen a `where`, or end the list with a condition that has none."
        )
    for place, condition in equation.conditions.items():
        if condition.where and not np.any(equation.call(f"{place}.where", t=t, x=x)):
            notices.warn(
                f"`{place}.where` holds at none of {len(x)} points of the surface, so that "
                "condition has no effect. Allow for rounding, as in `x[:, 0] > 0.999`."
            )


def check_constant_is_fixed(sample: Sample) -> None:
    equation = sample.equation
    if equation.timed or equation.barriers or not (equation.has_flux or equation.sides):
        return
    t, x, edge = sample.time_at(0), tf.constant(sample.paths[0]), tf.constant(sample.edge)
    u = Stream.start(0, 1, tf.range(len(x))).normal(1, equation.dtype)
    slopes = [source_slopes(equation, State(t, x, u, tf.zeros_like(x)))[0]]
    if equation.has_surface:
        state = State(t, edge, u, tf.zeros_like(x))
        slopes.append(surface.mismatch_and_slope(equation, state, sample.normals)[1])
    if not np.any(slopes):
        raise ValueError(
            "With no `horizon`, and only fluxes or periodic sides, any constant can be added to u. "
            "Give part of the surface a `Dirichlet` condition, or let a `Flux` or `source` name u."
        )


def check_periodic_data(sample: Sample) -> None:
    equation = sample.equation
    if not equation.sides:
        return
    t, low, high = sample.across_sides()
    here, there = (plausible_arguments(equation, t, x) for x in (low, high))
    usual = plausible_arguments(equation, t, np.resize(sample.x, low.shape))
    there = here | {"x": there["x"]}
    for name, part in equation.parts.items():
        if not equation.has(name) or part.returns == "point" or name.endswith(".where"):
            continue
        first, second, inside = (equation.call(name, **at).numpy() for at in (here, there, usual))
        allowed = _SEAM * np.ptp(np.vstack([first, inside]), axis=0) + 1e-5 * np.abs(first).max()
        if (gaps := np.abs(first - second) > allowed).any():
            row = gaps.any(axis=1).argmax()
            raise ValueError(
                f"`{part.label}` differs by {np.abs(first - second)[row].max():.3g} between the "
                f"sides of coordinate {np.argmax(low[row] != high[row])}, which is periodic. Make "
                "it match there, or give that coordinate conditions in place of `periodic`."
            )
