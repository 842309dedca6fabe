"""What a solution tells its user: u, its derivatives and the terms' outputs, or NaN if unknown.

The solver and both exports answer through these functions, so they agree. Times are the solver's,
and points have all of the solver's columns.
"""

import numpy as np
import tensorflow as tf

from keras_shotgun.ansatz.solution import Solution
from keras_shotgun.basics import Array, Tensor
from keras_shotgun.problem import evaluate, gradient_of


def still_coordinates(solution: Solution) -> Array:
    """Marks the coordinates that are the same on every path. No slope along them was trained."""
    with tf.init_scope():
        marks = np.asarray(solution.inputs.findings.visited.noiseless) > 0
    return marks & (np.arange(len(marks)) < solution.inputs.equation.stated.dim)


def output(solution: Solution, name: str, t: Tensor, x: Tensor) -> Tensor:
    """Returns "u", "grad_u", "by_time" or a term's output as the network has it: (n, k)."""
    if name == "u":
        return solution.reported(t, x)
    if name == "grad_u":
        return evaluate(solution.reported, t, x, gradient=True).grad_u
    if name == "by_time":
        clock = solution.inputs.equation.users_time
        return gradient_of(lambda t: solution.reported(t, x), t)[1] * (clock(1.0) - clock(0.0))
    return solution.outputs(t, x)[name]


def hessian_rows(solution: Solution, t: Tensor, x: Tensor, axes: Tensor) -> Tensor:
    """Returns each point's Hessian in the user's coordinates times its row of `axes`: (n, dim)."""
    dim = solution.inputs.equation.stated.dim

    def slope(x: Tensor) -> Tensor:
        return evaluate(solution.reported, t, x, gradient=True).grad_u[:, :dim] * axes

    return gradient_of(slope, x)[1][:, :dim]


def where_known(solution: Solution, name: str, values: Tensor, outside: Tensor) -> Tensor:
    """Returns an `output` with NaN, or else False, wherever the fit says nothing of it."""
    unknown = outside[:, None]
    if name == "grad_u" and (still := still_coordinates(solution)).any():
        unknown |= still
    if values.dtype == tf.bool:
        return values & ~unknown
    return tf.where(unknown, tf.constant(np.nan, values.dtype), values)
