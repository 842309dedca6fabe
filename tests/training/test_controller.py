"""The rule by which a fit goes on, on made-up errors. Nothing here needs TensorFlow."""

import math
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_shotgun.training.controller import Goal, Offer, Round, decide

SAME, REFINED = Offer("first", 10), Offer("first", 10, is_refined=True)
OTHER = Offer("second", 10, reach=5e-3)
OFFERS = [SAME, REFINED, OTHER]


def after(*errors, work=0.0):
    return [Round("first", work, error, error) for error in errors]


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        ([], SAME),
        ([0.1], SAME),
        ([0.1, 0.04], SAME),  # it halved
        ([0.1, 0.06], REFINED),
        ([0.1, 0.06, 0.04], REFINED),  # refining helped, though it did not halve
        ([0.1, 0.06, 0.02], SAME),
        ([0.1, 0.06, 0.055], OTHER),
        ([0.1, 0.06, 0.5], OTHER),
        ([4e-3, 3e-3, 3e-3], None),  # the other method would do no better
        ([0.1, 1e-4], None),
        ([2e3, 9e2, 4e2], OTHER),  # halving a useless error is no progress
        ([math.nan, math.inf, math.nan], OTHER),
    ],
)
def test_a_default_fit_goes_on_refines_moves_on_or_stops(errors, expected):
    assert decide(Goal(), OFFERS, after(*errors)) == expected


def test_a_tolerance_leaves_nothing_untried_and_a_time_limit_goes_on_regardless():
    stalled = after(1e-3, 1e-3, 1e-3, 1e-3)
    assert decide(Goal(1e-5), OFFERS, stalled) == REFINED
    assert decide(Goal(1e-5), [SAME], stalled) is None
    assert decide(Goal(1e-5, uses_all_time=True), [SAME], stalled) == SAME
    assert decide(Goal(1e-3), OFFERS, stalled) is None


def test_each_method_has_its_own_work_and_less_once_the_fit_is_accurate():
    assert Goal().work_left("first", after(0.1, 0.01, work=0.25)) == 0.5
    assert Goal().work_left("second", after(0.1, 0.01, work=0.25)) == 1
    assert Goal().work_left("first", after(0.1, 5e-4, work=0.25)) < 0
    assert Goal(1e-9).work_left("first", after(5e-4, work=99.0)) == math.inf


@given(st.lists(st.floats(1e-3, 10), min_size=40, max_size=40), st.sampled_from([None, 1e-6]))
def test_whatever_the_errors_a_fit_ends_and_never_returns_to_a_method(errors, tolerance):
    rounds = []
    for error in errors:
        used = [past.method for past in rounds]
        offers = [Offer(name, 1) for name in "ab" if name not in used or name == used[-1]]
        if (offer := decide(Goal(tolerance), offers, rounds)) is None:
            break
        rounds.append(Round(offer.method, 0.0, error, error))
    names = [past.method for past in rounds]
    assert len(names) < 40 and names == sorted(names) and names[-1] == "b"


def test_the_controller_imports_no_tensorflow():
    code = "import sys, keras_shotgun.training.record; sys.exit('tensorflow' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
