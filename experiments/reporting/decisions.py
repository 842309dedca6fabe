"""The tables about early exercise and controls."""

from __future__ import annotations

import pandas as pd
from common import read
from problems.decisions import HELD_BACK, PROBLEMS


def _interval(low: pd.Series, high: pd.Series) -> list[str]:
    return [f"{a:.6g}" if a == b else f"{a:.6g} to {b:.6g}" for a, b in zip(low, high, strict=True)]


def own() -> pd.DataFrame:
    runs = read("decisions").set_index("equation").loc[[*PROBLEMS, *HELD_BACK]].reset_index()
    meets = (runs["low"] <= runs["truth_high"]) & (runs["truth_low"] <= runs["high"])
    remarks = [
        ", ".join(["misses"] * (not met) + ["not reliable"] * (not reliable) + ["warned"] * warned)
        for met, reliable, warned in zip(meets, runs["reliable"], runs["warned"], strict=True)
    ]
    return pd.DataFrame(
        {
            "Problem": runs["equation"] + runs["held_back"].map({True: " †", False: ""}),
            "Truth": _interval(runs["truth_low"], runs["truth_high"]),
            "Our interval": _interval(runs["low"], runs["high"]),
            "Width": (runs["high"] - runs["low"]) / runs["value"].abs(),
            "Network at x0": runs["x0_error"],
            "g at x0": runs["x0_terminal_error"],
            "Value": runs["value_error"],
            "`error_`": runs["estimated_error"],
            "Constant": runs["constant_error"],
            "g": runs["terminal_error"],
            "Control": runs["control_error"],
            "Fit, s": runs["fit_s"],
            "Estimate, s": runs["estimate_s"],
            "Remarks": remarks,
        }
    )


def beside_longstaff_schwartz() -> pd.DataFrame:
    theirs = read("longstaff_schwartz")
    ours = read("decisions").set_index("equation").loc[theirs["equation"]].reset_index()
    return pd.DataFrame(
        {
            "Problem": theirs["equation"],
            "Truth": _interval(ours["truth_low"], ours["truth_high"]),
            "Our policy": ours["value"].map("{:.6g}".format),
            "Our standard error": ours["std_error"],
            "Our seconds": ours["fit_s"] + ours["estimate_s"],
            "Its policy": theirs["value"].map("{:.6g}".format),
            "Its standard error": theirs["std_error"],
            "Its seconds": theirs["seconds"],
            "Its polynomials' order": theirs["order"],
        }
    )


TABLES = {"decisions": own, "longstaff_schwartz": beside_longstaff_schwartz}
