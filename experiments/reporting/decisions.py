"""The tables of default fits with intervals, and of Longstaff and Schwartz's method."""

from __future__ import annotations

import pandas as pd
from common import read
from problems import dated, decisions, perpetual, systems

from reporting.default_fits import in_order, interval, with_estimates


def own() -> pd.DataFrame:
    return with_estimates(in_order("decisions", decisions), control_error="Control")


def with_dates() -> pd.DataFrame:
    """They have no solution away from x0."""
    unknown = dict.fromkeys(["value_error", "constant_error", "terminal_error"])
    runs = in_order("dates", dated).assign(**unknown)
    truth = (runs["truth_low"] + runs["truth_high"]) / 2
    runs["corrected"] = (runs["value"] / truth - 1).abs()
    return with_estimates(runs, corrected="Corrected").drop(columns=["Value", "Constant", "g"])


def of_systems() -> pd.DataFrame:
    runs = in_order("systems", systems)
    table = with_estimates(runs)
    table.insert(1, "Unknown", runs["unknown"])
    # The measures of the whole fit stand in its first row.
    whole = ["Problem", "Value", "`error_`", "Constant", "g", "Fit, s", "Estimate, s"]
    table[whole] = table[whole].mask(runs["equation"].duplicated(), axis=0)
    return table


def infinite_horizon() -> pd.DataFrame:
    runs = in_order("infinite_horizon", perpetual)
    return with_estimates(runs, control_error="Control").drop(columns=["g at x0", "g"])


def touching_zero() -> pd.DataFrame:
    runs = read("touching_zero")
    runs["miss"] = 2 * (runs["value"] - runs["truth"]).abs() / (runs["high"] - runs["low"])
    columns = {"Intervals": ("miss", "size"), "Reliable": ("reliable", "sum")}
    columns["Largest error, in half-widths"] = "miss", "max"
    names = ["Speed", "Volatility of the variance", "Correlation"]
    return runs.groupby(["speed", "wobble", "leverage"]).agg(**columns).reset_index(names=names)


def beside_longstaff_schwartz() -> pd.DataFrame:
    theirs = read("longstaff_schwartz")
    ours = read("decisions").set_index("equation").loc[theirs["equation"]].reset_index()
    return pd.DataFrame(
        {
            "Problem": theirs["equation"],
            "Truth": interval(ours["truth_low"], ours["truth_high"]),
            "Our policy": ours["value"].map("{:.6g}".format),
            "Our standard error": ours["std_error"],
            "Our seconds": ours["fit_s"] + ours["estimate_s"],
            "Its policy": theirs["value"].map("{:.6g}".format),
            "Its standard error": theirs["std_error"],
            "Its seconds": theirs["seconds"],
            "Its polynomials' order": theirs["order"],
        }
    )


TABLES = {
    "decisions": own,
    "dates": with_dates,
    "systems": of_systems,
    "infinite_horizon": infinite_horizon,
    "touching_zero": touching_zero,
    "longstaff_schwartz": beside_longstaff_schwartz,
}
