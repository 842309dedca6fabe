"""The equation as an operator. Methods differ only in how they estimate the generator,

L u = du/dt + drift . grad u + 1/2 Tr(sigma sigma^T Hess u).
"""

import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.problem.adapter import PDEAdapter
from keras_shotgun.problem.state import Field, State, evaluate, gradient_of


def residual(equation: PDEAdapter, state: State, generator: Tensor, span: Tensor = 1.0) -> Tensor:
    """`span` times L u - source, from estimates (..., n, 1) of `span` times L u."""
    return generator - span * equation.source(state)


def martingale_part(equation: PDEAdapter, state: State, dt: Tensor, move: Tensor) -> Tensor:
    """grad u . sigma dW while X moves by `move`. The rest of u's change estimates dt L u."""
    noise = move - dt * equation.drift(state)
    return tf.reduce_sum(state.grad_u * noise, axis=1, keepdims=True)


def backward_change(equation: PDEAdapter, state: State, dt: Tensor, move: Tensor) -> Tensor:
    """The Euler step of Y that leaves no residual."""
    return martingale_part(equation, state, dt, move) - residual(equation, state, 0.0, dt)


def source_slopes(equation: PDEAdapter, state: State) -> tuple[Tensor, Tensor]:
    """The derivatives of the source in u and in grad u."""
    by_u = gradient_of(lambda u: equation.source(state._replace(u=u)), state.u)[1]
    if not equation.source_needs_gradient:
        return by_u, tf.zeros_like(state.x)
    return by_u, gradient_of(lambda p: equation.source(state._replace(grad_u=p)), state.grad_u)[1]


def controlled_drift(equation: PDEAdapter, state: State) -> Tensor:
    """What the state's control adds to the nominal drift."""
    if state.control is None:
        return 0.0
    return equation.drift(state) - equation.drift(state._replace(control=None))


def steering(equation: PDEAdapter, state: State) -> Tensor:
    """What the linearised equation's drift adds to that of plain paths."""
    return controlled_drift(equation, state) - source_slopes(equation, state)[1]


def noise_and_curvature(
    equation: PDEAdapter, field: Field, state: State, directions: Tensor, spacing: Tensor
) -> tuple[Tensor, Tensor]:
    """sigma times `directions`, and Hess u times that: exact, or by a difference of `spacing`."""
    if spacing is None:
        noise = equation.diffusion(state, directions)
        return noise, gradient_of(
            lambda x: evaluate(field, state.t, x, True).grad_u * noise, state.x
        )[1]
    moved = state.x + spacing * equation.diffusion(state, directions)
    noise = (moved - state.x) / spacing  # as it was rounded
    return noise, (evaluate(field, state.t, moved, True).grad_u - state.grad_u) / spacing


def transport(equation: PDEAdapter, state: State) -> Tensor:
    """Returns drift . grad u: (n, 1)."""
    return tf.reduce_sum(equation.drift(state) * state.grad_u, axis=1, keepdims=True)


def whole_frame(equation: PDEAdapter, count: int) -> Tensor:
    """Returns shots along every noise for so many points, with a mean square of the identity."""
    axes = tf.eye(equation.noise_dim, dtype=equation.dtype) * equation.noise_dim**0.5
    return tf.repeat(axes, count, axis=0)


def quadratic_curvature(equation: PDEAdapter, state: State, dw: Tensor) -> Tensor:
    """Estimates 1/2 Tr(sigma sigma^T Hess v) of the quadratic first solution along `dw`: (n, 1)."""
    assert equation.quadratic
    return equation.quadratic.curvature(state.t, dw, equation.diffusion(state, dw))


def quadratic_generator(equation: PDEAdapter, state: State, dw: Tensor) -> Tensor:
    """Estimates L v, with the drift and the noise that apply at `state`: (n, 1)."""
    assert equation.quadratic
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch([state.t, state.x])
        value = equation.quadratic.value(state.t, state.x)
    by_time, slope = tape.gradient(value, [state.t, state.x], unconnected_gradients="zero")
    moved = transport(equation, state._replace(grad_u=slope))
    return by_time + moved + quadratic_curvature(equation, state, dw)
