"""How long the shots are, and how many paths a step takes."""

import math

import numpy as np
import tensorflow as tf

from keras_shotgun.findings import TINY, Scales
from keras_shotgun.paths.sample import LEGS, Sample
from keras_shotgun.plan import Plan
from keras_shotgun.problem import PDEAdapter, evaluate

# Of the horizon. Shorter shots are lost in the rounding of time.
SHORTEST_SHOT = {"float32": 4.0**-8, "float64": 4.0**-12}


def shortest_period(equation: PDEAdapter) -> float:
    """Returns the least time between two dates, or the last one and the horizon."""
    return float(np.diff([*equation.dates, equation.horizon]).min(initial=math.inf))


def first_shot_dt(shortest_time: float, rough: bool, sample: Sample) -> float:
    """Short shots cut the bias, but see a kink as a spike and lose digits to rounding."""
    dt = shortest_time * min(4.0**-5 if rough else 4.0**-6, 4.0**-4 / sample.substeps)
    if not sample.equation.timed:
        return dt
    if len(sample.equation.dates):
        dt = min(dt, max(shortest_period(sample.equation) / 64, shortest_time * 4.0**-7))
    # With ten binary digits, t + dt is exact in float32. Rounding it would be a bias.
    mantissa, exponent = math.frexp(dt)
    return math.ldexp(round(mantissa * 2**10), exponent - 10)


def shorter_shot_dt(plan: Plan, sample: Sample, scales: Scales) -> float:
    """A shot's bias is about what the source adds to u in its time, which can be a lot."""
    equation, dt = sample.equation, plan.shot_dt
    if not equation.timed:
        return dt
    if plan.local_weights:
        dt = min(dt / 4, (plan.transient or math.inf) * 4.0**-5)
    elif plan.terminal == "smooth":
        state = evaluate(
            equation.initial_guess, sample.time_at(LEGS), tf.constant(sample.paths[-1]), True
        )
        source = float(np.median(np.nan_to_num(np.abs(equation.source(state)))))
        # The bias then stays below the error at which a default fit stops.
        dt = min(dt, 5e-4 * float(scales.u_scale[0]) / (source + TINY))
    if dt > plan.shot_dt / 2:
        return plan.shot_dt
    return 2.0 ** round(math.log2(max(dt, equation.horizon * SHORTEST_SHOT[equation.dtype])))


def planned_paths(dim: int) -> int:
    """Fewer as `dim` grows, since each path then averages over more numbers, and costs more."""
    if dim <= 2**15:
        return int(np.clip(2**16 // dim, 16, 64))
    replicas = tf.distribute.get_strategy().num_replicas_in_sync
    return max(8 if dim <= 2**16 else 4, min(replicas, 16))
