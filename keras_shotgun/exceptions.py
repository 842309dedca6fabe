"""The warnings and errors that callers may want to catch."""

START_ONLY = (
    "Deep BSDE knows u and its gradient only at t = 0 and x = x0. For anything more, use a "
    "method that learns u(t, x), such as `ShotgunSolver`."
)


class ConvergenceWarning(UserWarning):
    """A fit or an estimate may be far from the truth."""


class ExtrapolationWarning(UserWarning):
    """A solver was asked about something that it was not trained on."""


class NotFittedError(ValueError, AttributeError):
    """A solver was used before `fit`. It has the bases of scikit-learn's error of that name."""
