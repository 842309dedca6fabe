"""The tables about early exercise and controls."""

from __future__ import annotations

import pandas as pd
from common import read
from problems import decisions

from reporting.default_fits import in_order, interval, with_estimates


def own() -> pd.DataFrame:
    return with_estimates(in_order("decisions", decisions), control_error="Control")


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


TABLES = {"decisions": own, "longstaff_schwartz": beside_longstaff_schwartz}
