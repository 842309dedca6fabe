"""What the pooled network sees of (t, x): a stored expression, and the meaning of its columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.ansatz.pooled.jet import Jet
from keras_shotgun.basics import Tensor
from keras_shotgun.basics.expression import Expression
from keras_shotgun.problem.constants import as_tensors


class ElementJets(NamedTuple):
    """The k inputs of each of a set's d elements, and how they move with the noise.

    An element's inputs move along at most k directions of the noise, however many there are. So
    its own network needs slopes along those alone, which are orthonormal.

    Attributes:
        jet: Values (d, n, k), with slopes (k, d, n, k) along the element's own directions.
        loadings: Those directions in terms of the shots, (n, shots, k d).
        own_loadings: And in terms of the noises that move no other element, (k, noises, d, n).
    """

    jet: Jet
    loadings: Tensor = None
    own_loadings: Tensor = None


class FeatureJets(NamedTuple):
    """The columns that belong to no set, with slopes along the shots; and each set."""

    summary: Jet
    sets: Sequence[ElementJets]


def expression_of(inputs: Inputs) -> Expression:
    """Returns the pooled network's features, as a list of operations."""
    equation, numbers = inputs.equation, inputs.findings.numbers["pooled_numbers"]
    named = as_tensors(equation.constants, equation.dtype)
    return Expression.unpacked(inputs.plan.pooled.expression, numbers, named)


def split(inputs: Inputs, columns: Tensor) -> list[Tensor]:
    """Returns the summary (..., width), and each set as (..., elements, inputs)."""
    pooled = inputs.plan.pooled
    sizes = [pooled.summary_width, *(int(np.prod(shape)) for shape in pooled.sets)]
    summary, *sets = tf.split(columns, sizes, axis=-1)
    leading = [*columns.shape[:-2], -1]
    by_input = (
        tf.reshape(part, [*leading, k, d]) for part, (d, k) in zip(sets, pooled.sets, strict=True)
    )
    return [summary, *map(tf.linalg.matrix_transpose, by_input)]


def values(inputs: Inputs, t: Tensor, x: Tensor) -> FeatureJets:
    """Returns the features at (t, x), without any derivatives."""
    expression = expression_of(inputs)
    summary, *sets = split(inputs, expression.run([len(expression.nodes) - 1], t, x)[0])
    return FeatureJets(
        Jet(summary), [ElementJets(Jet(tf.transpose(part, (1, 0, 2)))) for part in sets]
    )
