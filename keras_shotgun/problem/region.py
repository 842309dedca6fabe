"""The kinds of region in time and space on which an equation can hold."""

from typing import NamedTuple


class Region(NamedTuple):
    """What follows for a solver from where its equation holds.

    Attributes:
        description: Its name in messages.
        timed: Whether u depends on the time, and is given at a horizon.
        has_paths: Whether training points lie on paths from the starts, or else fill a domain.
        wanted_share: Of the time for which training paths run, the part where u is wanted.
        has_false_roots: Whether the equation has solutions besides the value of the problem, so
            that the first steps must follow the right one from a high discount rate.
    """

    description: str
    timed: bool
    has_paths: bool
    wanted_share: float = 1.0
    has_false_roots: bool = False

    @property
    def guesses_terminal(self) -> bool:
        """Whether paths end without a horizon, so that a guess for u stands in for g."""
        return self.has_paths and not self.timed


FINITE = Region("a finite `horizon`", timed=True, has_paths=True)
FINITE_ON_A_DOMAIN = Region("a `domain`", timed=True, has_paths=False)
STEADY = Region("a `domain`", timed=False, has_paths=False)
# Nothing fixes u where the paths end, and the error from there fades inwards with the discount.
DISCOUNTED = Region("an infinite `horizon`", False, True, wanted_share=0.5, has_false_roots=True)


def region_of(has_horizon: bool, has_domain: bool) -> Region:
    """Returns the kind of region on which an equation is stated."""
    if has_domain:
        return FINITE_ON_A_DOMAIN if has_horizon else STEADY
    return FINITE if has_horizon else DISCOUNTED
