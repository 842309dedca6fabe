"""The tables of results/trust.md."""

from __future__ import annotations

import pandas as pd

from reporting.references import uncertain_truths
from reporting.runs import TRIVIAL, at_x0, default_fits, made_from, picked, read

_COUNTS = {
    "intervals": "Intervals",
    "reliable": "Marked reliable",
    "reliable_covering": "Of those, holding the truth",
    "off_by_a_width": "Of those, off by over a width",
}


def self_knowledge() -> pd.DataFrame:
    fits, short = default_fits(), read("defaults").query("training == 'short'")
    fits["group"] = fits["held_back"].map({False: "Default", True: "Default, held back"})
    runs = pd.concat([fits, short.assign(group="200 steps")], ignore_index=True)
    runs = runs.dropna(subset="value_error")
    ratio, poor = runs["estimated_error"] / runs["value_error"], runs["unexplained"] > 0.05
    counts = pd.DataFrame(
        {
            "Number": 1,
            "`error_` within a factor of 3": ratio.between(1 / 3, 3),
            "Too low by more": ratio < 1 / 3,
            "Over 5 % unexplained": poor,
            "Of those, warned": poor & runs["warned"],
            "Under 2.5 %, yet warned": (runs["unexplained"] < 0.025) & runs["warned"],
        }
    ).astype(int)
    return made_from(
        runs, counts.groupby(runs["group"], sort=False).sum().reset_index(names="Fits")
    )


def _counted(runs: pd.DataFrame, least: pd.Series, most: pd.Series) -> pd.DataFrame:
    """For intervals whose truth lies between `least` and `most`."""
    gap = (runs["low"] - most).combine(least - runs["high"], max) / (runs["high"] - runs["low"])
    reliable = runs["reliable"]
    return runs.assign(
        intervals=1, reliable_covering=reliable & (gap <= 0), off_by_a_width=reliable & (gap > 1)
    )


def intervals() -> pd.DataFrame:
    built_in, heston, prices = read("calibration"), read("touching_zero"), at_x0()
    for equation, truth in uncertain_truths().items():
        built_in.loc[built_in["equation"] == equation, ["truth", "truth_uncertainty"]] = truth
    truth, margin = built_in["truth"], built_in["truth_uncertainty"]
    built_in = _counted(built_in, truth - margin, truth + margin)
    unlike = read("defaults")
    groups = {
        "Built-in equations": built_in,
        "Rare payoffs, short maturities, boundaries": unlike.query("training == 'default'"),
        "Fits of 200 steps": unlike.query("training == 'short'"),
        "Decisions, dates, jumps, systems, infinite horizons": _counted(
            prices, prices["truth_low"], prices["truth_high"]
        ),
        "A variance that touches zero": _counted(heston, heston["truth"], heston["truth"]),
    }
    table = pd.DataFrame({name: runs[list(_COUNTS)].sum() for name, runs in groups.items()}).T
    table.loc["All"] = table.sum()
    table = table.astype(int).rename(columns=_COUNTS).reset_index(names="Problems")
    return made_from(pd.concat(groups.values(), ignore_index=True), table)


def derivative_intervals() -> pd.DataFrame:
    runs = read("greeks")
    runs = _counted(runs, runs["truth"], runs["truth"])
    runs["group"] = runs["wrt"].map({"x": "x", "t": "t"}).fillna("a constant or a parameter")
    runs["width"] = (runs["high"] - runs["low"]) / 2 / runs["truth"].abs()
    groups = {**dict(iter(runs.groupby("group", sort=False))), "All": runs}
    table = pd.DataFrame({name: part[list(_COUNTS)].sum() for name, part in groups.items()}).T
    table = table.astype(int).rename(columns=_COUNTS)
    table["Median half-width"] = [part["width"].median() for part in groups.values()]
    return made_from(runs, table.reset_index(names="Derivatives in"))


def gradient_errors() -> pd.DataFrame:
    runs = read("greeks").drop_duplicates("equation")
    columns = {"equation": "Problem †", "gradient_error": "Gradient"}
    columns |= {"estimated_gradient_error": "`gradient_error_`"}
    for name in ("value", "gradient"):
        columns[f"stress_{name}_error"] = f"Stressed {name}"
        columns[f"estimated_stress_{name}_error"] = f"`estimate_error`'s {name}"
    return picked(runs, **columns)


def tolerance() -> pd.DataFrame:
    runs = read("more_time").query("setting == 'tolerance'")
    columns = {"equation": "Equation", "limit": "`tolerance`", "value_error": "Error"}
    return picked(runs, **columns, estimated_error="`error_`", **TRIVIAL, fit_s="Seconds")


def estimate_cost() -> pd.DataFrame:
    return picked(
        read("estimate_cost"),
        equation="Equation",
        check_over_fit="Time for `error_`",
        estimate_over_fit="Time for `estimate`",
        network_error="Error of `predict`",
        corrected_error="Error of `estimate`",
        variance_over_plain="Cost over Monte Carlo's",
    )


TABLES = [
    self_knowledge,
    intervals,
    derivative_intervals,
    gradient_errors,
    tolerance,
    estimate_cost,
]
