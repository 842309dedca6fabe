"""An equation as a control problem, and that problem to second order about a path."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor, traced
from keras_shotgun.problem import PDEAdapter, State, gradient_of, operator
from keras_shotgun.problem.term import Steering

# Of the largest: a smaller eigenvalue of the Hessian in the control is float32's rounding.
_ROUNDING = 1e-5


class NoQuadratic(Exception):
    """The equation has no quadratic solution about this path."""


class Path(NamedTuple):
    """What an expansion is about, with a row for each time. `speed` is dx/dt."""

    t: Array
    x: Array
    speed: Array
    control: Array
    u: Array
    grad_u: Array


class Expansion(NamedTuple):
    """Riccati's equation for v = z . S z / 2, where z = (x - path, 1), with a row for each time:

        -dS/dt = flow^T S + S flow + cost - S reach S - rate S,

    to whose last entry the noise adds Tr(sigma sigma^T P). The best change of the control is
    -`step` (control_matrix^T S + mixed^T) z, where `step` inverts `hessian` for the controls that
    are free.
    """

    flow: Array
    cost: Array
    reach: Array
    rate: Array
    noise: Array
    control_matrix: Array
    mixed: Array
    hessian: Array
    step: Array

    def feedback(self, forms: Array) -> Array:
        return -self.step @ (_transposed(self.control_matrix) @ forms + _transposed(self.mixed))

    def closed_loop(self, forms: Array) -> Array:
        return self.flow - self.reach @ forms


class ControlProblem:
    """du/dt + best over a of [motion(t, x, a) . grad u + gain(t, x, u, a)] + 1/2 Tr(...) = 0.

    Without a control, a is a trial value of grad u, at which the source is replaced by its tangent.
    That is Legendre's transform, which is exact for a source that is convex or concave in grad u.
    `sense` is 1 if the best is the greatest, and -1 if the least. g counts with the factor `share`.
    """

    def __init__(self, equation: PDEAdapter) -> None:
        self.equation, dim = equation, equation.dim
        self.share = 1.0
        self.steering = next(iter(equation.playing(Steering)), None)
        self.sense, self.low, self.high = 0, np.full(dim, -np.inf), np.full(dim, np.inf)
        if self.steering:
            self.sense, self.low, self.high = self.steering.aim()
        widths = 1, dim, 1, len(self.low)
        specs = [tf.TensorSpec((None, width), equation.dtype) for width in widths]
        self._traced = traced(self._parts).get_concrete_function(*specs)

    def first_control(self, x: Array) -> Array:
        if not self.steering:
            return np.zeros_like(x)
        is_for_ever = self.equation.region.guesses_terminal
        guess = self.steering.holding_control if is_for_ever else self.steering.control
        return np.asarray(guess(self._tensor(x)), float)

    def _tensor(self, values: Array) -> Tensor:
        return tf.constant(np.asarray(values, self.equation.dtype))

    def _parts(self, t: Tensor, x: Tensor, u: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        equation, state = self.equation, State(t, x, u, tf.zeros_like(x))
        if self.steering:
            state = state._replace(control=a)
            return equation.drift(state), -equation.source(state)
        source, slope = gradient_of(lambda p: equation.source(state._replace(grad_u=p)), a)
        return equation.drift(state) - slope, tf.reduce_sum(slope * a, 1, keepdims=True) - source

    def motion_and_gain(self, t: Array, x: Array, u: Array, a: Array) -> tuple[Array, Array]:
        motion, gain = self._traced(*map(self._tensor, (t[:, None], x, u[:, None], a)))
        return motion.numpy().astype(float), gain.numpy()[:, 0].astype(float)

    def terminal_form(self, x: Array) -> Array:
        """Returns S at the horizon: g to second order about the point `x`."""
        axes = self._tensor(np.eye(len(x)))
        found: list[Tensor] = []

        def slopes(points: Tensor) -> Tensor:
            found.extend(gradient_of(self.equation.terminal, points))
            return found[1] * axes

        hessian = gradient_of(slopes, self._tensor(np.tile(x, (len(x), 1))))[1].numpy()
        value, slope = (part.numpy()[:1].astype(float) for part in found)
        return self.share * _finite(np.block([[hessian, slope.T], [slope, 2 * value]]))

    def _second_order(self, path: Path, control: Array, grad_u: Array) -> list[Array]:
        """Returns derivatives of the Hamiltonian, drift . grad u - source, a row for each time.

        They are its slope in u, its gradient and its Hessian in (x, a), and the derivative of that
        gradient in grad u. Without a control, a takes the place of grad u.
        """
        equation, (count, dim) = self.equation, path.x.shape
        width = dim + control.shape[1]
        given = path.t[:, None], np.hstack([path.x, control]), path.u[:, None], grad_u
        t, both, u, p = (self._tensor(np.repeat(part, width, axis=0)) for part in given)
        with tf.GradientTape(watch_accessed_variables=False) as outer:
            outer.watch([both, p])
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch([both, u])
                x, a = both[:, :dim], both[:, dim:]
                state = State(t, x, u, p, a) if self.steering else State(t, x, u, a)
                total = operator.transport(equation, state) - equation.source(state)
            slopes, by_u = tape.gradient(total, [both, u], unconnected_gradients="zero")
            along = slopes * self._tensor(np.tile(np.eye(width), (count, 1)))
        second = outer.gradient(along, [both, p], unconnected_gradients="zero")
        by_u, slopes, hessian, columns = (
            _finite(part.numpy().reshape(count, width, -1).astype(float))
            for part in (by_u, slopes, *second)
        )
        return [by_u[:, 0, 0], slopes[:, 0], hessian, columns]

    def _derivatives(self, path: Path, is_newton: bool) -> list[Array]:
        """Returns, in (x, a), the gain's gradient, the motion's transposed Jacobian, and a Hessian.

        That is the Hessian of gain + motion . grad u, or unless it `is_newton` that of the gain.
        Last comes the rate of discount.
        """
        dim, grad_u = path.x.shape[1], path.grad_u * is_newton
        by_u, slopes, hessian, columns = self._second_order(path, path.control, grad_u)
        if not self.steering:  # the tangent's derivatives follow from the Hamiltonian's own
            grad_u, columns, hessian = path.control, hessian[..., dim:], hessian.copy()
            slopes[:, dim:] = hessian[:, :dim, dim:] = hessian[:, dim:, :dim] = 0
            hessian[:, dim:, dim:] *= -1
            if not is_newton:
                flat = self._second_order(path, 0 * grad_u, grad_u)[2]
                hessian[:, :dim, :dim] = flat[:, :dim, :dim]
        return [slopes - (columns @ grad_u[..., None])[..., 0], columns, hessian, -by_u]

    def _noise(self, path: Path) -> Array:
        count, width = len(path.t), self.equation.noise_dim
        t, x = (self._tensor(np.repeat(part, width, 0)) for part in (path.t[:, None], path.x))
        dw = self._tensor(np.tile(np.eye(width), (count, 1)))
        noise = self.equation.diffusion(State(t, x), dw).numpy().astype(float)
        return _transposed(_finite(noise).reshape(count, width, -1))

    def expanded(self, path: Path, is_newton: bool = True) -> Expansion:
        """Gauss-Newton's leaves out the curvature of the motion, and is sound for a convex cost."""
        own, columns, second, rate = self._derivatives(path, is_newton)
        motion, gain = map(_finite, self.motion_and_gain(path.t, path.x, path.u, path.control))
        dim = path.x.shape[1]
        flow, cost = np.zeros((2, len(rate), dim + 1, dim + 1))
        flow[:, :dim, :dim] = _transposed(columns[:, :dim])
        flow[:, :dim, dim] = motion - path.speed
        cost[:, :dim, :dim] = second[:, :dim, :dim]
        cost[:, :dim, dim] = cost[:, dim, :dim] = own[:, :dim]
        cost[:, dim, dim] = 2 * (gain + rate * path.u)
        control_matrix = np.pad(_transposed(columns[:, dim:]), [(0, 0), (0, 1), (0, 0)])
        mixed = np.concatenate([second[:, :dim, dim:], own[:, None, dim:]], axis=1)
        hessian = second[:, dim:, dim:]
        wish = self.sense * (own + (columns @ path.grad_u[..., None])[..., 0])[:, dim:]
        is_held = (path.control >= self.high) & (wish > 0) | (path.control <= self.low) & (wish < 0)
        step = self._inverse(hessian, is_held)
        flow -= control_matrix @ step @ _transposed(mixed)
        cost -= mixed @ step @ _transposed(mixed)
        reach = control_matrix @ step @ _transposed(control_matrix)
        return Expansion(
            flow, cost, reach, rate, self._noise(path), control_matrix, mixed, hessian, step
        )

    def _inverse(self, hessian: Array, is_held: Array) -> Array:
        """Returns that of the free controls' block. Raises if the best control is not there."""
        self.sense = self.sense or -int(np.sign(np.trace(hessian[-1])))
        sizes = np.sqrt(np.abs(np.einsum("nii->ni", hessian)))
        units = np.divide(~is_held, sizes, np.zeros_like(sizes), where=sizes > 0)
        curvatures, axes = np.linalg.eigh(-self.sense * units[..., None] * hessian * units[:, None])
        is_curved = curvatures > _ROUNDING
        # A source may ignore some of grad u. But a control without a curved cost runs to a bound.
        is_flat = np.any(is_curved.sum(axis=1) < np.sum(~is_held, axis=1)) or not sizes.all()
        if not self.sense or curvatures.min() < -_ROUNDING or (self.steering and is_flat):
            raise NoQuadratic
        axes *= units[..., None]
        inverses = np.divide(-self.sense, curvatures, np.zeros_like(curvatures), where=is_curved)
        return (axes * inverses[:, None]) @ _transposed(axes)


def _transposed(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise NoQuadratic
    return values
