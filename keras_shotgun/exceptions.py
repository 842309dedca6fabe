"""The warnings and errors that callers may want to catch."""

try:
    from sklearn.exceptions import NotFittedError as _NotFitted
except ImportError:

    class _NotFitted(ValueError, AttributeError):  # type: ignore[no-redef]
        pass


START_ONLY = (
    "Deep BSDE knows u and its gradient only at t = 0 and x = x0. For anything more, use a "
    "method that learns u(t, x), such as `ShotgunSolver`."
)


class ConvergenceWarning(UserWarning):
    """A fit or an estimate may be far from the truth."""


class ExtrapolationWarning(UserWarning):
    """A solver was asked about something that it was not trained on."""


class NotFittedError(_NotFitted):
    """A solver was used before `fit`. It is scikit-learn's error too, if that is installed."""


class OtherEquationError(ValueError):
    """Stored weights were trained on another equation, which differs in these `parts`."""

    def __init__(self, parts: list[str]) -> None:
        super().__init__(parts)
        self.parts = parts

    def __str__(self) -> str:
        return (
            f"These weights were trained on another equation: it differs in "
            f"{', '.join(self.parts)}. Make the model from the original, or fit a new one."
        )
