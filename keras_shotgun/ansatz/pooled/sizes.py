"""How many numbers the pooled network holds and computes, from its plan alone."""

from keras_shotgun.ansatz.pooled.network import GATES, output_count
from keras_shotgun.ansatz.pooled.set_network import EMBEDDING
from keras_shotgun.plan import Plan

# About how many tensors of the size of the features their expression computes.
_TENSORS_OF_FEATURES = 10


def _options(plan: Plan) -> tuple[int, int, int]:
    options = dict(plan.network_options)
    return int(options["width"]), int(options["element_width"]), int(options["sums"])


def weight_count(plan: Plan) -> int:
    """Returns the number of the pooled network's trainable weights."""
    pooled, (width, element_width, sums) = plan.pooled, _options(plan)
    given = pooled.context + pooled.summaries + sums * (len(pooled.sets) + len(pooled.coupled))
    total = (given + 1) * (width + GATES) + (width + 1) * (2 * width + output_count(pooled))
    for _, inputs in pooled.sets:
        total += ((inputs + 1) * (EMBEDDING + 1) + pooled.context + sums) * element_width
        total += (EMBEDDING + 2 + inputs) * sums
    return total + EMBEDDING * sum(pooled.sets[number][0] for number in pooled.embedded)


def shot_count(plan: Plan, noise_dim: int) -> int:
    """Returns how many antithetic pairs the features' jets take at each point."""
    pooled = plan.pooled
    few = pooled.shared_noises + 2 * pooled.reduced + pooled.own_noises
    return 1 + (few if pooled.own_noises else noise_dim)


def feature_numbers(plan: Plan, noise_dim: int) -> int:
    """Returns about how many numbers the shots of one point compute."""
    columns = plan.pooled.summary_width + sum(d * k for d, k in plan.pooled.sets)
    return 2 * shot_count(plan, noise_dim) * columns * _TENSORS_OF_FEATURES


def network_numbers(plan: Plan, noise_dim: int) -> int:
    """Returns how many values, slopes and generators its units have at one point."""
    width, element_width, sums = _options(plan)
    directions = shot_count(plan, noise_dim) + 2 * sums * bool(plan.pooled.own_noises)
    of_sets = sum(
        d * ((k + 2) * (element_width + sums) + k * directions) for d, k in plan.pooled.sets
    )
    return of_sets + 3 * width * (directions + 1)


def numbers_per_point(plan: Plan, noise_dim: int) -> int:
    """Returns about how many numbers are in memory at once for the residual at one point."""
    return max(feature_numbers(plan, noise_dim) // 2, 4 * network_numbers(plan, noise_dim))
