"""What a term is."""

from __future__ import annotations

from typing import Any

import keras

from keras_shotgun.basics import Array
from keras_shotgun.problem.coefficients import Coefficient


class Term(keras.layers.Layer):
    """A part of a problem beyond its coefficients. It keeps each argument under its own name."""

    def __init__(self, **given: Any) -> None:
        super().__init__(autocast=False)
        object.__setattr__(self, "_given", tuple(given))
        for name, value in given.items():
            object.__setattr__(self, name, value)

    def _coefficients(self) -> list[Coefficient]:
        return []

    def _numbers(self) -> dict[str, Array]:
        """What else tells it from another of its kind."""
        return {}

    def _check_horizon(self, horizon: float | None) -> None:
        """Raises if the term does not fit into it."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Keras copies a layer through its config, which cannot hold functions.
        return type(self), tuple(getattr(self, name) for name in self._given)
