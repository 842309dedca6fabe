"""The default optimizer."""

import functools
from typing import Any

import keras
import tensorflow as tf

from keras_shotgun.basics import Tensor
from keras_shotgun.basics.keras_private import variable_index

# A longer axis is left unrotated, so that nothing grows like dim x dim.
_LONGEST_ROTATED_AXIS = 160
# Every entry moves by about the rate, so a unit with more inputs than this would be thrown about.
_MOST_INPUTS_AT_FULL_RATE = 1000


@keras.saving.register_keras_serializable("keras_shotgun")
class Soap(keras.optimizers.Optimizer):
    """Adam in the eigenbasis of Shampoo's preconditioner (SOAP; Vyas et al., 2024).

    A residual loss is badly conditioned, and the networks here are so small that rotating each
    gradient costs little.
    """

    def __init__(
        self,
        learning_rate: Any = 8e-3,
        beta_1: float = 0.95,
        beta_2: float = 0.99,
        **kwargs: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        self.beta_1, self.beta_2 = beta_1, beta_2

    def build(self, variables: list[keras.Variable]) -> None:
        if self.built:
            return
        super().build(variables)
        self._momenta, self._velocities = self.add_optimizer_variables(
            variables, ["momentum", "velocity"]
        )
        self._covariances: list[dict[str, keras.Variable]] = []
        self._bases: list[dict[str, keras.Variable]] = []
        for variable in variables:
            sizes = variable.shape if len(variable.shape) == 2 else ()
            axes = [axis for axis, size in enumerate(sizes) if 1 < size <= _LONGEST_ROTATED_AXIS]
            for store, initializer in ((self._covariances, "zeros"), (self._bases, "identity")):
                add = functools.partial(self.add_variable, dtype=variable.dtype)
                store.append({str(axis): add((sizes[axis],) * 2, initializer) for axis in axes})

    def update_step(self, gradient: Tensor, variable: Any, learning_rate: Tensor) -> None:
        """Takes Adam's step in the eigenbases of the gradient's second moments."""
        index = variable_index(self, variable)
        dtype = variable.dtype
        gradient = tf.cast(tf.convert_to_tensor(gradient), dtype)
        step = tf.cast(self.iterations, dtype) + 1
        bases = {int(axis): tf.convert_to_tensor(b) for axis, b in self._bases[index].items()}

        # One outlier, as from a shot across a kink, would freeze the steps for a long time.
        usual = tf.reduce_sum(self._velocities[index]) / (1 - self.beta_2 ** (step - 1) + 1e-12)
        limit = 2 * tf.sqrt(usual / (tf.reduce_sum(tf.square(gradient)) + 1e-30))
        gradient *= tf.where(usual > 0, tf.minimum(limit, 1), 1)

        momentum = self.beta_1 * self._momenta[index] + (1 - self.beta_1) * gradient
        velocity = self.beta_2 * self._velocities[index]
        velocity += (1 - self.beta_2) * tf.square(_rotate(gradient, bases))
        self.assign(self._momenta[index], momentum)
        correction = tf.sqrt(1 - self.beta_2**step) / (1 - self.beta_1**step)
        ratio = _rotate(momentum, bases) / (tf.sqrt(velocity) + 1e-15)
        # A moved basis can meet a direction whose velocity is stale and tiny.
        ratio = tf.clip_by_value(correction * ratio, -1.0, 1.0)
        inputs = variable.shape[-2] if len(variable.shape) > 1 else 1
        rate = tf.cast(learning_rate, dtype) * min(1, _MOST_INPUTS_AT_FULL_RATE / inputs)
        self.assign_sub(variable, rate * _rotate(ratio, bases, back=True))

        self.assign(self._velocities[index], velocity)
        for axis in bases:
            stored = self._covariances[index][str(axis)]
            outer = tf.matmul(gradient, gradient, transpose_a=axis == 1, transpose_b=axis == 0)
            self.assign(stored, self.beta_2 * stored + (1 - self.beta_2) * outer)

    def refresh(self) -> None:
        """Moves the bases to the covariances' eigenvectors.

        The training loop calls this between compiled calls: under XLA an eigensolver takes
        many seconds to compile and runs ten times slower.
        """
        for covariances, bases, velocity in zip(
            self._covariances, self._bases, self._velocities, strict=True
        ):
            overlaps = {}
            for axis, basis in bases.items():
                covariance = covariances[axis] / (tf.linalg.trace(covariances[axis]) + 1e-30)
                # A diverged fit is reported by the loss, not by the eigensolver.
                covariance = tf.where(tf.math.is_finite(covariance), covariance, 0.0)
                moved = tf.linalg.eigh(covariance)[1]
                overlaps[int(axis)] = tf.square(tf.matmul(basis, moved, transpose_a=True))
                basis.assign(moved)
            # Variances carry over to the new basis by the squared overlaps.
            velocity.assign(_rotate(velocity.value, overlaps))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "beta_1": self.beta_1, "beta_2": self.beta_2}


def _rotate(matrix: Tensor, bases: dict[int, Tensor], back: bool = False) -> Tensor:
    if 0 in bases:
        matrix = tf.matmul(bases[0], matrix, transpose_a=not back)
    if 1 in bases:
        matrix = tf.matmul(matrix, bases[1], transpose_b=back)
    return matrix
