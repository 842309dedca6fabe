"""Errors against references that are themselves uncertain."""

from __future__ import annotations

import pandas as pd
from calibration import QUOTED_UNCERTAINTY
from catalogue import CASES
from common import read


def uncertain_truths() -> dict[str, tuple[float, float]]:
    """For equations with no `exact`: u(0, x0), and how far from that the truth may be."""
    bounds, quoted = read("different_rates").iloc[0], CASES["DefaultRisk"].quoted
    middle, gap = (bounds["lower"] + bounds["upper"]) / 2, bounds["upper"] - bounds["lower"]
    return {
        "DefaultRisk": (quoted, QUOTED_UNCERTAINTY * quoted),
        "DifferentRates": (middle, gap / 2 + 2 * bounds["std_error"]),
    }


def judged(runs: pd.DataFrame) -> pd.DataFrame:
    """With `x0_error` against those, and never below their uncertainty."""
    runs = runs.copy()
    for equation, (truth, uncertainty) in uncertain_truths().items():
        rows = runs["equation"] == equation
        gaps = (runs.loc[rows, "x0_value"] - truth).abs()
        runs.loc[rows, "x0_error"] = gaps.clip(lower=uncertainty) / truth
    return runs
