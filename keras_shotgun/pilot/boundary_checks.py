"""Refuses conditions and periodic data that do not state a problem with one solution."""

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Stream, Tensor
from keras_shotgun.paths.sample import Sample
from keras_shotgun.pilot.checks import plausible_arguments
from keras_shotgun.problem import PDEAdapter, State, surface
from keras_shotgun.problem.operator import source_slopes
from keras_shotgun.problem.term import Wall

# Of a function's range: a smaller step across a periodic side is taken for a cut-off tail.
_PERIODIC_TOLERANCE = 2e-3
# So many batches meet each face of a box in a thousand dimensions dozens of times.
_MOST_BATCHES = 32
# Of the noise inside: less across the surface comes from the rounding of x.
_ROUNDING_OF_NOISE = 1e-3


def check_surface(sample: Sample) -> None:
    """Raises if part of the domain's surface has no condition."""
    equation = sample.equation
    if not equation.conditions or equation.domain is None:
        return
    t, x = _surface_points(equation, 1)
    bare = (equation.applying(t, x, lambda *_: 1.0) == 0) & equation.is_alive(t, x)
    if np.any(bare):
        point = np.array2string(x[np.argmax(bare)].numpy(), precision=4, threshold=8)
        raise ValueError(
            f"No condition in `boundary` applies on {np.mean(bare):.1%} of the surface, as at "
            f"x = {point}. Widen a `where`, or end the list with a condition that has none."
        )


def check_noise_at_constraints(sample: Sample) -> None:
    """No control of the drift can hold back noise that acts across the surface."""
    equation, t, x = sample.equation, sample.time_at(0), tf.constant(sample.edge)
    if not equation.constrains_control:
        return
    applies = surface.constrains(equation, t, x).numpy()
    there, inside = (
        np.abs(
            equation.transposed_diffusion(
                equation.path_state(equation.initial_guess, t, y), sample.normals
            )
        )
        for y in (x, tf.constant(sample.paths[0]))
    )
    if np.max(there * applies) > _ROUNDING_OF_NOISE * inside.max():
        raise ValueError(
            "`diffusion` acts across a side that has a `StateConstraint`, so no control can keep x "
            "inside. Let that noise vanish there; or reflect the paths with a `Flux`."
        )


def idle_conditions(equation: PDEAdapter) -> list[str]:
    """Returns a refusal for each condition with a `where` that applies nowhere on the surface."""
    idle = {place: condition for place, condition in equation.conditions.items() if condition.where}
    places, drawn = list(equation.conditions), 0
    for batch in range(1, 1 + _MOST_BATCHES):
        if not idle:
            break
        t, x = _surface_points(equation, batch)
        applying = equation.applying(t, x, lambda place, _: 1.0 + places.index(place))
        idle = {k: part for k, part in idle.items() if not np.any(applying == 1 + places.index(k))}
        drawn += len(x)
    return [
        f"`{place}.where` applies at none of {drawn} points of the surface, so the fit would go "
        "without that condition. Allow for rounding, or for a Box use its `side`; and list it "
        "before any condition that covers the same points."
        for place in idle
    ]


def _surface_points(equation: PDEAdapter, batch: int) -> tuple[Tensor, Tensor]:
    assert equation.domain is not None
    stream = Stream.start(0, batch, tf.range(int(np.clip(2**22 // equation.dim, 256, 4096))))
    x = equation.domain.surface(stream, equation.dim, equation.dtype)
    return equation.horizon * stream.fork(9).uniform(1, equation.dtype), x


def check_constant_is_fixed(sample: Sample) -> None:
    """Raises if any constant could be added to a steady u."""
    equation = sample.equation
    if equation.timed or equation.playing(Wall) or not (equation.has_flux or equation.sides):
        return
    if any("u_y" in names for names in equation.names.values()):  # which may fix the constant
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
    """Raises if a coefficient differs between two sides that are joined."""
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
        allowed = (
            _PERIODIC_TOLERANCE * np.ptp(np.vstack([first, inside]), axis=0)
            + 1e-5 * np.abs(first).max()
        )
        if (gaps := np.abs(first - second) > allowed).any():
            row = gaps.any(axis=1).argmax()
            raise ValueError(
                f"`{part.label}` differs by {np.abs(first - second)[row].max():.3g} between the "
                f"sides of coordinate {np.argmax(low[row] != high[row])}, which is periodic. Make "
                "it match there, or give that coordinate conditions in place of `periodic`."
            )
