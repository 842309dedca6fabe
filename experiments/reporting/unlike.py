"""The tables about equations that are unlike the catalogue's, and about `error_`."""

from __future__ import annotations

import pandas as pd
from catalogue import CASES
from common import read

ERRORS = {"value_error": "Value", "estimated_error": "`error_`", "unexplained": "Unexplained"}
TRIVIAL = {"constant_error": "Constant", "terminal_error": "g"}
COST = {"steps": "Steps", "seconds": "Seconds"}
HEADLINE = {
    "HJB": "`HJB`, which is radial",
    "BlackScholesBarenblatt": "`BlackScholesBarenblatt`, radial",
    "MaxCall": "`MaxCall`",
    "waves": "Heat, from a wave along each coordinate",
    "double_wells": "Controlled double wells",
    "option_book": "A book of options",
    "exchange_book": "A book of exchange options",
    "factor_bond": "A bond under a short rate of many factors",
    "long_knock_out": "A three-year knock-out call",
    "rare_geometric": "A basket option far out of the money",
}


def default_fits(kind: str, columns: dict[str, str]) -> pd.DataFrame:
    runs = read("defaults").query("training == 'default'")
    runs = runs[runs["group"].str.startswith(kind)].sort_values("group", kind="stable")
    held_back = runs["group"].str.contains("held back").map({True: " †", False: ""})
    counts = runs[["reliable_covering", "reliable", "intervals"]].fillna(0).astype(int).astype(str)
    runs = runs.assign(
        equation=runs["equation"] + held_back,
        warned=runs["warned"].map({True: "yes", False: ""}),
        counts=counts.agg(" / ".join, axis=1).where(runs["intervals"].notna(), ""),
    )
    names = {"equation": "Equation", "dim": "dim", **columns, **COST, "warned": "Warned"}
    table = runs[list(names)].rename(columns=names)
    table.attrs["runs"] = runs[["versions", "seed"]].to_dict("list")
    return table


def all_fits() -> pd.DataFrame:
    catalogue = read("accuracy").assign(group="catalogue", training="default")
    return pd.concat([read("defaults"), catalogue], ignore_index=True)


def timed_defaults() -> pd.DataFrame:
    return all_fits().query("training == 'default' and seed == 0").set_index("equation")


def headline() -> pd.DataFrame:
    """The README's table."""
    runs = timed_defaults().loc[list(HEADLINE)]
    held_back = runs["group"].str.contains("held back").map({True: " †", False: ""})
    columns = {"value_error": "Error", "unexplained": "Unexplained"}
    columns |= {"constant_error": "The best constant", "terminal_error": "g itself"}
    dims = [CASES[k].build().dim if k in CASES else int(runs["dim"][k]) for k in HEADLINE]
    table = pd.DataFrame({"Equation": pd.Series(HEADLINE) + held_back, "Dimensions": dims})
    table[list(columns.values())] = runs[list(columns)].map("{:.1e}".format)
    table["Seconds"] = runs["seconds"].round().astype(int)
    table.attrs["runs"] = runs[["versions", "seed"]].to_dict("list")
    table.attrs["files"] = ["results/accuracy.csv", "results/defaults.csv"]
    return table


def self_knowledge() -> pd.DataFrame:
    others = [
        read(k).assign(group=k, training="default") for k in ("decisions", "families", "jumps")
    ]
    runs = pd.concat([all_fits(), *others], ignore_index=True)
    runs = runs.dropna(subset=["value_error", "warned"]).astype({"warned": bool})
    ratio, poor = runs["estimated_error"] / runs["value_error"], runs["unexplained"] > 0.05
    counts = pd.DataFrame(
        {
            "Fits": 1,
            "`error_` within a factor of 3": ratio.between(1 / 3, 3),
            "Too low by more": ratio < 1 / 3,
            "Over 5 % unexplained": poor,
            "Of those, warned": poor & runs["warned"],
            "Under 2.5 %, yet warned": (runs["unexplained"] < 0.025) & runs["warned"],
            "Reliable intervals": runs["reliable"].where(runs["off_by_a_width"].notna(), 0),
            "Off by a width": runs["off_by_a_width"].fillna(0),
        }
    ).astype(int)
    table = counts.groupby(runs["group"] + ", " + runs["training"]).sum()
    table.loc["all"] = counts.sum()
    return table.rename_axis("Equations, training").reset_index()


def longer_fits(setting: str) -> pd.DataFrame:
    last = read("more_time").query("setting == @setting").groupby("equation", sort=False).tail(1)
    columns = {"equation": "Equation", "limit": f"`{setting}`", **ERRORS, **TRIVIAL, **COST}
    table = last[list(columns)].rename(columns=columns)
    if setting == "time_limit":
        before = timed_defaults().loc[last["equation"]]
        table["Time over the default's"] = last["seconds"] / before["seconds"].to_numpy()
        table["Gain"] = before["unexplained"].to_numpy() / last["unexplained"]
    return table


TABLES = {
    "headline": headline,
    "awkward": lambda: default_fits(
        "awkward",
        {"points_error": "At its points", **ERRORS, **TRIVIAL}
        | {"counts": "Intervals: reliable and covering / reliable / all"},
    ),
    "coupled": lambda: default_fits("coupled", ERRORS | TRIVIAL),
    "bounded": lambda: default_fits(
        "bounded",
        {"points_error": "At its points", "corrected_error": "Corrected", **ERRORS, **TRIVIAL}
        | {"counts": "Intervals: reliable and covering / reliable / all"},
    ),
    "self_knowledge": self_knowledge,
    "tolerance": lambda: longer_fits("tolerance"),
    "time_limit": lambda: longer_fits("time_limit"),
}
