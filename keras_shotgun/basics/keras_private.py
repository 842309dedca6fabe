"""The private names of Keras that we use."""

from __future__ import annotations

from typing import Any

import keras


def untrack(layer: keras.Layer, part: Any) -> None:
    """Makes `layer` forget a sublayer or a weight."""
    layer._tracker.untrack(part)
