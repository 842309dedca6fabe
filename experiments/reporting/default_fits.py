"""What the tables of default fits with intervals share."""

from __future__ import annotations

from types import ModuleType

import pandas as pd
from common import read

from reporting.references import resolved


def in_order(table: str, problems: ModuleType) -> pd.DataFrame:
    runs = read(table).set_index("equation")
    names = [name for name in (*problems.PROBLEMS, *problems.HELD_BACK) if name in runs.index]
    return runs.loc[names].reset_index()


def labels(runs: pd.DataFrame) -> pd.Series:
    return (runs["equation"] + runs["held_back"].map({True: " †", False: ""})).rename("Problem")


def interval(low: pd.Series, high: pd.Series) -> list[str]:
    return [f"{a:.6g}" if a == b else f"{a:.6g} to {b:.6g}" for a, b in zip(low, high, strict=True)]


def with_estimates(runs: pd.DataFrame, **further: str) -> pd.DataFrame:
    """`further` gives the titles of other columns to show."""
    meets = (runs["low"] <= runs["truth_high"]) & (runs["truth_low"] <= runs["high"])
    resolution = (runs["truth_high"] - runs["truth_low"]) / (runs["truth_high"] + runs["truth_low"])
    remarks = [
        ", ".join(["misses"] * (not met) + ["not reliable"] * (not reliable) + ["warned"] * warned)
        for met, reliable, warned in zip(meets, runs["reliable"], runs["warned"], strict=True)
    ]
    return pd.DataFrame(
        {
            "Problem": labels(runs),
            "Truth": interval(runs["truth_low"], runs["truth_high"]),
            "Our interval": interval(runs["low"], runs["high"]),
            "Width": (runs["high"] - runs["low"]) / runs["value"].abs(),
            "Network at x0": list(map(resolved, runs["x0_error"], resolution)),
            "g at x0": runs["x0_terminal_error"],
            "Value": runs["value_error"],
            "`error_`": runs["estimated_error"],
            "Constant": runs["constant_error"],
            "g": runs["terminal_error"],
            **{title: runs[column] for column, title in further.items()},
            "Fit, s": runs["fit_s"],
            "Estimate, s": runs["estimate_s"],
            "Remarks": remarks,
        }
    )
