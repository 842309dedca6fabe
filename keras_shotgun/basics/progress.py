"""Progress: Keras's bar on a screen, and a plain line now and then in a log or a pipe."""

import sys
import time
from collections.abc import Mapping

import keras

# Often enough to show that a fit is alive, and an hour's log still fits on a few screens.
_SECONDS_BETWEEN_LINES = 15.0
_SECONDS_BETWEEN_REDRAWS = 0.5


def has_screen() -> bool:
    """Whether standard output is a terminal or a notebook, which can redraw a line."""
    is_terminal = getattr(sys.stdout, "isatty", bool)()
    return bool(is_terminal or type(sys.stdout).__module__.startswith("ipykernel"))


class Bar:
    """For work that may report the same position twice, or change its total."""

    def __init__(self, unit: str) -> None:
        self._unit, self._shown = unit, 0
        self._began = self._printed = time.monotonic()
        self._bar = (
            keras.utils.Progbar(1, interval=_SECONDS_BETWEEN_REDRAWS, unit_name=unit)
            if has_screen()
            else None
        )

    def show(self, done: int, total: int, values: Mapping[str, float] | None = None) -> None:
        if done <= self._shown:
            return
        self._shown, values, now = done, values or {}, time.monotonic()
        if self._bar is not None:
            self._bar.target = total
            self._bar.stateful_metrics.update(values)
            self._bar.update(done, list(values.items()))
        elif done >= total or now - self._printed >= _SECONDS_BETWEEN_LINES:
            self._printed = now
            parts = [f"{self._unit} {done}/{total}", f"{now - self._began:.0f} s"]
            print(*parts, *(f"{k} {v:.1e}" for k, v in values.items()), sep=", ", flush=True)


class Status:
    """One line about a fit. A screen redraws it, and a log gets it on news or now and then."""

    def __init__(self) -> None:
        self._began = self._printed = time.monotonic()
        self._redraws, self._line = has_screen(), ""

    def show(self, activity: str, *details: str, is_news: bool = False) -> None:
        now, pause = (
            time.monotonic(),
            _SECONDS_BETWEEN_REDRAWS if self._redraws else _SECONDS_BETWEEN_LINES,
        )
        if not is_news and now - self._printed < pause:
            return
        line = ", ".join([f"{now - self._began:4.0f} s  {activity}", *details])
        if self._redraws:
            print("\r" + line.ljust(len(self._line)), end="", flush=True)
        else:
            print(line, flush=True)
        self._printed, self._line = now, line

    def close(self) -> None:
        """Ends the line on a screen, so that what follows has its own."""
        if self._redraws and self._line:
            print(flush=True)
        self._line = ""
