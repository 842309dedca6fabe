"""On an infinite horizon: how fast the source discounts, and for how long paths should run."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Stream, Tensor, traced
from keras_shotgun.paths.stepper import Stepper
from keras_shotgun.problem import PDEAdapter, gradient_of
from keras_shotgun.problem.perpetuity import zero_state

# Training paths run until the discount is exp(-6). Nothing fixes u at the edge of their region, and
# an error there fades inwards with the discount, so u is wanted only for half of that time.
FADING = 6.0
# Over four times the time, noise takes a path twice as far, a steady drift four times, and a noisy
# speed eight times. More than this is exponential growth, which the best control would not allow.
_EXPLOSIVE = 8.0
# Trial paths double their time so often, in so many steps each.
_DOUBLINGS, _STEPS = 7, 32


def with_discount(equation: PDEAdapter, starts: Array) -> PDEAdapter:
    """Returns the equation with the mean rate at which it discounts, on paths from `starts`."""
    rates = discount_rates(equation, starts)
    rate = float(rates.mean())
    if not np.allclose(
        discount_rates(equation, 1.1 * starts + 0.01), rates, 1e-4, 0, equal_nan=True
    ):
        x, span, total = starts, 1 / 256, 0.0
        move = _mover(Stepper(equation.lasting(1.0, 1.0), rebounds=False))
        while total < FADING and span < 2**12:  # the rate depends on x
            x = move(x, span)
            total += span * float(
                np.mean(np.nan_to_num(discount_rates(equation, x), posinf=0, neginf=0))
            )
            span *= 2
        rate = total / span if total >= FADING else 0.0
    if not rate > 0:
        raise ValueError(
            "With `horizon=None` and no `domain`, the horizon is infinite, so `source` must "
            "discount: it must rise with u, as `lambda u: 0.05 * u` does. Otherwise the value is "
            "infinite, or any constant can be added to it. If the paths end somewhere, as for "
            "an exit time, add a `Barrier` or a `domain`. Else add a discount, or a `horizon`."
        )
    return equation.lasting(FADING / rate, rate)


def discount_rates(equation: PDEAdapter, x: Array) -> Array:
    """Returns the source's slope in u: at u = 0, or where it has none there, at 1 or -1."""
    state = zero_state(equation, tf.constant(x))

    def source(u: Tensor) -> Tensor:  # a system's unknowns all rise together
        all_u = None if state.all_u is None else state.all_u + u
        return equation.users.source(state._replace(u=u, all_u=all_u))

    slopes = [gradient_of(source, state.u + level)[1].numpy() for level in (0, 1, -1)]
    return next((s for s in slopes if np.isfinite(s).all() and s.any()), slopes[0])


def _mover(stepper: Stepper) -> Callable[[Array, float], Array]:
    """Returns a function that moves points on by a time, with fresh noise for each length."""
    fine, equation = replace(stepper, substeps=_STEPS), stepper.equation

    @traced
    def advance(x: Tensor, span: Tensor) -> Tensor:
        stream = Stream.start(0, tf.cast(4 * tf.math.log(span), "int32"), tf.range(x.shape[0]))
        zeros = tf.zeros_like(x[:, :1])
        return fine.advance(equation.initial_guess, zeros, x, zeros + span, stream)

    return lambda x, span: advance(tf.constant(x), tf.constant(span, equation.dtype)).numpy()


def ruinous_at_zero(equation: PDEAdapter, starts: Array) -> Array:
    """Marks the coordinates without noise at whose zero the source is infinite, as a utility is.

    The best paths approach that zero by factors, as a price would.
    """
    state = zero_state(equation, tf.constant(starts))
    dw = Stream.start(0, 0, tf.range(len(starts))).normal(equation.noise_dim, equation.dtype)
    is_still = ~np.any(equation.users.diffusion(state, dw), axis=0) & np.all(starts > 0, axis=0)
    tried = np.flatnonzero(is_still)
    if len(tried):
        x = tf.constant(np.where(np.arange(equation.dim) == tried[:, None], 0, starts[:1]))
        is_still[tried] = ~np.isfinite(equation.users.source(zero_state(equation, x)))[:, 0]
    return is_still


def floors(equation: PDEAdapter, starts: Array, positive: Array) -> Array | None:
    """Returns `PathBounds.floors`, for coordinates at or below whose zero the equation fails."""
    x = tf.constant(-np.abs(starts[:1]))
    drift = equation.drift(equation.path_state(equation.initial_guess, 0 * x[:, :1], x))
    at_risk = np.isnan(drift[0]) & np.all(starts > 0, axis=0) & ~positive
    # Far enough from zero that the root's slope stays moderate.
    found = np.where(at_risk, starts.min(axis=0) / 2, -np.inf).astype(starts.dtype)
    # A floor above ruin limits the control too, and so must be where the best paths seldom get.
    is_ruinous = ruinous_at_zero(equation, starts)
    found = np.where(is_ruinous, np.median(starts, axis=0) / 10, found)
    return found if np.any(at_risk | is_ruinous) else None


def path_time(stepper: Stepper, starts: Array) -> float:
    """Returns how long paths run: until the discount has faded, or they run away from `starts`."""
    longest, positive = FADING / stepper.equation.discount, stepper.bounds.positive
    x, time, distances, move = starts, 0.0, [], _mover(stepper)
    for end in longest / 2.0 ** np.arange(_DOUBLINGS, -1, -1):
        x = move(x, end - time)
        with np.errstate(all="ignore"):
            moves = np.abs(x - starts)
            if positive is not None:  # a price's own growth is no explosion
                moves = np.where(positive & (starts > 0), np.abs(np.log(x / starts)), moves)
            # A coordinate that only the others move starts late, and is judged with them.
            distances.append(np.linalg.norm(np.median(moves, axis=0)))
        if time and not distances[-1] <= _EXPLOSIVE * distances[-3:][0]:
            return time
        time = float(end)
    return longest
