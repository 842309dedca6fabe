"""Keras's progress bar, for work that may report the same position twice."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import keras


class Bar:
    def __init__(self, total: int, **options: Any) -> None:
        self._bar, self._shown = keras.utils.Progbar(total, interval=0.5, **options), 0

    def show(self, done: int, values: Sequence[tuple[str, float]] = (), total: int = 0) -> None:
        self._bar.target = total or self._bar.target
        if done > self._shown:
            self._shown = done
            self._bar.update(done, list(values))
