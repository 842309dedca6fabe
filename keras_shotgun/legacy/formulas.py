"""Two formulas that format 8 corrected. Older files hold an equation's values under the old ones.

Before it, a "pchip" surface could overshoot, and the functions of a dated term in forward time got
their date with a rounding error.
"""

import contextlib
import contextvars
from collections.abc import Iterator

_are_old = contextvars.ContextVar("are_old", default=False)


def uses_old_formulas() -> bool:
    """Returns whether the built-in equations are being evaluated as older files knew them."""
    return _are_old.get()


@contextlib.contextmanager
def formulas_before_format_8() -> Iterator[None]:
    """Makes the built-in equations use the formulas that those files were checked with."""
    token = _are_old.set(True)
    try:
        yield
    finally:
        _are_old.reset(token)
